"""Gymnasium environments for machine maintenance, each with its exact optimal policy."""

from typing import TYPE_CHECKING

from maintgym.envs.errors import InputError, TooLargeError
from maintgym.envs.lazy import lazy_names as _lazy_names
from maintgym.registration import register
from maintgym.registration import register_built_in as _register_built_in

if TYPE_CHECKING:
    from maintgym import agents, envs, exact, fit
    from maintgym.envs.scoring.simulation import Simulation, simulate
    from maintgym.plots.regret import plot_regret
    from maintgym.scenarios import load_scenario
    from maintgym.studies.comparison import Comparison, compare
    from maintgym.studies.sweeps import Sweep, sweep

__version__ = "0.1.0"

__all__ = [
    "Comparison",
    "InputError",
    "Simulation",
    "Sweep",
    "TooLargeError",
    "agents",
    "compare",
    "envs",
    "exact",
    "fit",
    "load_scenario",
    "plot_regret",
    "register",
    "simulate",
    "sweep",
]

__getattr__ = _lazy_names(
    __name__,
    {
        **{name: name for name in ("agents", "exact", "fit")},
        "Comparison": "studies.comparison",
        "compare": "studies.comparison",
        "Simulation": "envs.scoring.simulation",
        "simulate": "envs.scoring.simulation",
        "plot_regret": "plots.regret",
        "load_scenario": "scenarios",
        "Sweep": "studies.sweeps",
        "sweep": "studies.sweeps",
    },
)

_register_built_in()

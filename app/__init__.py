"""Gymnasium environments for machine maintenance, and how far any policy is from optimal.

Importing the package registers ids such as `maintgym/LotSizing-v0` for `gym.make`. `envs` holds the
models, `exact` their optima and gaps, `agents` the learners, and `fit` the fits to your records.
"""

from typing import TYPE_CHECKING

from maintgym.envs.errors import InputError, TooLargeError, UncheckedWarning
from maintgym.envs.lazy import lazy_names as _lazy_names
from maintgym.moved import register_old_modules as _register_old_modules
from maintgym.registration import parallel_env, register
from maintgym.registration import register_built_in as _register_built_in
from maintgym.version import __version__ as __version__

if TYPE_CHECKING:
    from maintgym import agents, envs, exact, fit
    from maintgym.envs.adapters.safety import failures_as_cost
    from maintgym.envs.files.scenarios import load_scenario
    from maintgym.envs.simulation.summary import Simulation
    from maintgym.envs.suites.drawing import draw_suite
    from maintgym.envs.suites.fixed import suite
    from maintgym.envs.suites.suite import Suite
    from maintgym.exact.results import Play
    from maintgym.exact.scoring.api import play, simulate
    from maintgym.exact.scoring.settings import pin
    from maintgym.exact.tabulation.api import tabulate
    from maintgym.offline.collecting import collect
    from maintgym.offline.datasets import Dataset
    from maintgym.offline.track import Target, dataset, targets
    from maintgym.plots.regret import plot_regret
    from maintgym.studies.advice.api import Advice, advise
    from maintgym.studies.benchmark.api import Benchmark, benchmark
    from maintgym.studies.comparison import Comparison, compare
    from maintgym.studies.sweeps import Sweep, sweep

__all__ = [
    "Advice",
    "Benchmark",
    "Comparison",
    "Dataset",
    "InputError",
    "Play",
    "Simulation",
    "Suite",
    "Sweep",
    "Target",
    "TooLargeError",
    "UncheckedWarning",
    "advise",
    "agents",
    "benchmark",
    "collect",
    "compare",
    "dataset",
    "draw_suite",
    "envs",
    "exact",
    "failures_as_cost",
    "fit",
    "load_scenario",
    "parallel_env",
    "pin",
    "play",
    "plot_regret",
    "register",
    "simulate",
    "suite",
    "sweep",
    "tabulate",
    "targets",
]

# Each name's module is imported when the name is first used, so that `import maintgym` is quick.
__getattr__, __dir__ = _lazy_names(
    __name__,
    {
        "agents": "agents",
        "exact": "exact",
        "fit": "fit",
        "Advice": "studies.advice.api",
        "advise": "studies.advice.api",
        "Benchmark": "studies.benchmark.api",
        "benchmark": "studies.benchmark.api",
        "Comparison": "studies.comparison",
        "compare": "studies.comparison",
        "Simulation": "envs.simulation.summary",
        "simulate": "exact.scoring.api",
        "pin": "exact.scoring.settings",
        "Play": "exact.results",
        "play": "exact.scoring.api",
        "plot_regret": "plots.regret",
        "failures_as_cost": "envs.adapters.safety",
        "collect": "offline.collecting",
        "Dataset": "offline.datasets",
        "dataset": "offline.track",
        "Target": "offline.track",
        "targets": "offline.track",
        "load_scenario": "envs.files.scenarios",
        "Suite": "envs.suites.suite",
        "suite": "envs.suites.fixed",
        "draw_suite": "envs.suites.drawing",
        "Sweep": "studies.sweeps",
        "tabulate": "exact.tabulation.api",
        "sweep": "studies.sweeps",
    },
)

_register_built_in()
_register_old_modules()

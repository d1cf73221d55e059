"""The models, and the parts for writing one of your own.

A model is a frozen set of fields: `LotSizing.preset("hard", setup_cost=50)`. Every function that
takes an environment also takes a model, and `gym.make` takes the same fields as keywords.
"""

from typing import TYPE_CHECKING

from maintgym.envs import catalog
from maintgym.envs.core.names import module_name
from maintgym.envs.lazy import lazy_names

if TYPE_CHECKING:
    from maintgym.envs.core.features import Feature
    from maintgym.envs.core.model import Model, PeriodModel
    from maintgym.envs.engine.compiling import compiled
    from maintgym.envs.engine.draws import uniform
    from maintgym.envs.models.age_rescheduling import AgeRescheduling
    from maintgym.envs.models.condition_rescheduling import ConditionRescheduling
    from maintgym.envs.models.crack_growth import CrackGrowth
    from maintgym.envs.models.fleet import Fleet
    from maintgym.envs.models.inspection_planning import InspectionPlanning
    from maintgym.envs.models.k_out_of_n import KOutOfN
    from maintgym.envs.models.lot_sizing import LotSizing
    from maintgym.envs.models.tabular import Tabular
    from maintgym.envs.models.three_state_age import ThreeStateAge

__all__ = [
    "AgeRescheduling",
    "ConditionRescheduling",
    "CrackGrowth",
    "Feature",
    "Fleet",
    "InspectionPlanning",
    "KOutOfN",
    "LotSizing",
    "Model",
    "PeriodModel",
    "Tabular",
    "ThreeStateAge",
    "compiled",
    "uniform",
]

__getattr__, __dir__ = lazy_names(
    __name__,
    {
        **{name: f"models.{module_name(name)}" for name in (*catalog.BUILT_IN, catalog.TABULAR)},
        "Feature": "core.features",
        "Model": "core.model",
        "PeriodModel": "core.model",
        "compiled": "engine.compiling",
        "uniform": "engine.draws",
    },
)

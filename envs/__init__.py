"""The models, their Gymnasium adapters, and the parts for writing a model of your own."""

from typing import TYPE_CHECKING

from maintgym.envs import catalog
from maintgym.envs.lazy import lazy_names

if TYPE_CHECKING:
    from maintgym.envs.age_rescheduling import AgeRescheduling
    from maintgym.envs.condition_rescheduling import ConditionRescheduling
    from maintgym.envs.draws import compiled, uniform
    from maintgym.envs.features import Feature
    from maintgym.envs.fleet import Fleet
    from maintgym.envs.inspection_planning import InspectionPlanning
    from maintgym.envs.lot_sizing import LotSizing
    from maintgym.envs.model import Model, PeriodModel
    from maintgym.envs.three_state_age import ThreeStateAge

__all__ = [
    "AgeRescheduling",
    "ConditionRescheduling",
    "Feature",
    "Fleet",
    "InspectionPlanning",
    "LotSizing",
    "Model",
    "PeriodModel",
    "ThreeStateAge",
    "compiled",
    "uniform",
]

__getattr__ = lazy_names(
    __name__,
    {
        **{name: catalog.module_name(name) for name in catalog.BUILT_IN},
        "Feature": "features",
        "Model": "model",
        "PeriodModel": "model",
        "compiled": "draws",
        "uniform": "draws",
    },
)

from maintgym.envs.models.condition_rescheduling import labels
from maintgym.envs.models.condition_rescheduling.model import ConditionRescheduling

__all__ = ["ConditionRescheduling", "labels"]

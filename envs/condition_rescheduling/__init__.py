from maintgym.envs.condition_rescheduling.model import ConditionRescheduling

__all__ = ["ConditionRescheduling"]

from maintgym.envs.age_rescheduling.model import AgeRescheduling

__all__ = ["AgeRescheduling"]

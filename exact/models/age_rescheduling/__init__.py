from maintgym.exact.models.age_rescheduling import solver

__all__ = ["solver"]

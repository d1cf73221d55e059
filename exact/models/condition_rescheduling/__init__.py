from maintgym.exact.models.condition_rescheduling import solver

__all__ = ["solver"]

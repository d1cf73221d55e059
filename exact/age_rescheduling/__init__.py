from maintgym.exact.age_rescheduling import solver

__all__ = ["solver"]

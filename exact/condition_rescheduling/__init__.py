from maintgym.exact.condition_rescheduling import solver

__all__ = ["solver"]

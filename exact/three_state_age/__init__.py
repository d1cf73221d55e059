from maintgym.exact.three_state_age import solver

__all__ = ["solver"]

from maintgym.exact.models.k_out_of_n import rules, solver

__all__ = ["rules", "solver"]

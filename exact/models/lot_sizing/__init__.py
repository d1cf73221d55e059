from maintgym.exact.models.lot_sizing import rules, solver

__all__ = ["rules", "solver"]

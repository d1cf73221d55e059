from maintgym.exact.lot_sizing import solver

__all__ = ["solver"]

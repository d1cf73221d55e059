from maintgym.envs.lot_sizing.model import LotSizing

__all__ = ["LotSizing"]

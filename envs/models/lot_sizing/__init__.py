from maintgym.envs.models.lot_sizing import labels
from maintgym.envs.models.lot_sizing.model import LotSizing

__all__ = ["LotSizing", "labels"]

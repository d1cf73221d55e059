from maintgym.envs.models.fleet import labels
from maintgym.envs.models.fleet.model import Fleet

__all__ = ["Fleet", "labels"]

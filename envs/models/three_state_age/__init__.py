from maintgym.envs.models.three_state_age import labels
from maintgym.envs.models.three_state_age.model import ThreeStateAge

__all__ = ["ThreeStateAge", "labels"]

"""The types of the arguments `env` and `policy`, for annotating your own code."""

from maintgym.envs.lookup import EnvLike
from maintgym.envs.simulation.policies import PolicyLike

__all__ = ["EnvLike", "PolicyLike"]

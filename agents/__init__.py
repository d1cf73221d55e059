"""Learning. `train` gives an `Agent`, which `Agent.save` writes and `load` reads.

For a Stable-Baselines3 loop of your own there are `SB3VecEnv` and `GapCallback`. Only `rollout`
and `q-learning`, and loading their agents, work without the extra `[agents]`.
"""

from typing import TYPE_CHECKING

from maintgym.envs.lazy import lazy_names

if TYPE_CHECKING:
    from maintgym.agents.agent import Agent, load
    from maintgym.agents.sb3.callback import GapCallback
    from maintgym.agents.sb3.vec_env import SB3VecEnv
    from maintgym.agents.training import train

__all__ = ["Agent", "GapCallback", "SB3VecEnv", "load", "train"]

__getattr__, __dir__ = lazy_names(
    __name__,
    {
        "Agent": "agent",
        "GapCallback": "sb3.callback",
        "SB3VecEnv": "sb3.vec_env",
        "load": "agent",
        "train": "training",
    },
    extras={"GapCallback": "agents", "SB3VecEnv": "agents"},
)

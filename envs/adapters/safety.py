"""Shows an environment as safe-RL libraries expect it, with the constraint in `info["cost"]`."""

from typing import Any, TypeVar

import gymnasium as gym
from gymnasium.vector import VectorEnv, VectorWrapper

from maintgym.envs.adapters.base import Info, ModelEnv
from maintgym.envs.core.model import counts_failures
from maintgym.envs.errors import InputError
from maintgym.envs.suites.suite import members_of

E = TypeVar("E", bound=gym.Env | VectorEnv)


def failures_as_cost(env: E) -> E:
    """Wrap an environment so that `info["cost"]` is its failures, as safe-RL libraries read it.

    What `info["cost"]` held moves to `info["objective"]`. Nothing else changes, and scoring knows
    that. The wrapper's `cost_limit` is the most that an episode's expected cost may be, discounted
    if the model is; or None if there is no `max_failures`.

    A renewal model's limit is on a rate, and its cycles vary in length. So there the cost is the
    failures less `max_failures` times the time elapsed, and `cost_limit` is 0. For the best return
    to be the optimum within that limit, give `gym.make` that optimum as its `reference_rate`.

    Args:
        env: One of our Gymnasium environments, single or vector, with any wrappers.

    Returns:
        The wrapped environment.

    Raises:
        InputError: `env` is not ours, counts no failures, or is a suite whose limits differ.

    Example:
        >>> import gymnasium as gym
        >>> import maintgym
        >>> env = maintgym.failures_as_cost(gym.make("maintgym/LotSizing-v0", max_failures=0.3))
        >>> _, info = env.reset(seed=0)
        >>> env.cost_limit, info["cost"] == info["failures"]
        (0.3, True)
    """
    wrapper = VectorFailuresAsCost if isinstance(env, VectorEnv) else FailuresAsCost
    return wrapper(env)  # type: ignore[arg-type, return-value]


class _Constraint:
    """What both wrappers do to `info`."""

    def _read_limit(self, env: Any) -> None:
        """Check the environment, and set `cost_limit` and what a unit of time allows."""
        bare = getattr(env, "unwrapped", None)
        if not isinstance(bare, ModelEnv):
            raise InputError(
                f"failures_as_cost needs one of our environments, and not {env!r:.60}. For a "
                "vector of single ones, wrap each of those."
            )
        if not counts_failures(bare.model):
            raise InputError(f"{bare.model.slug()} counts no failures, so it has no constraint.")
        limit, *others = {member.declared.max_failures for member in members_of(bare.model)}
        if others:
            raise InputError("The members' max_failures differ. Give them all the same.")
        is_rate = limit is not None and bare.model.declared.criterion.per_time
        self.cost_limit = 0.0 if is_rate else limit
        self._allowed_rate = limit if is_rate else 0.0

    def _shown(self, info: Info) -> Info:
        """Return an `info` with the constraint's cost in place of the objective's."""
        if "failures" not in info:
            return info
        cost = info["failures"] - self._allowed_rate * info["elapsed"]
        shown = info | {"cost": cost, "objective": info["cost"]}
        if "_cost" in info:  # a vector flags the rows in which each key is present
            shown["_objective"] = info["_cost"].copy()
        if "final_info" in info:
            shown["final_info"] = self._shown(info["final_info"])
        return shown


class FailuresAsCost(_Constraint, gym.Wrapper, gym.utils.RecordConstructorArgs):
    """`failures_as_cost` of a single environment."""

    def __init__(self, env: gym.Env) -> None:
        self._read_limit(env)
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, self._shown(info)

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, Info]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, reward, terminated, truncated, self._shown(info)


class VectorFailuresAsCost(_Constraint, VectorWrapper):
    """`failures_as_cost` of a vector environment."""

    def __init__(self, env: VectorEnv) -> None:
        self._read_limit(env)
        VectorWrapper.__init__(self, env)

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Any, Info]:
        observations, infos = self.env.reset(seed=seed, options=options)
        return observations, self._shown(infos)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, Info]:
        observations, rewards, terminated, truncated, infos = self.env.step(actions)
        return observations, rewards, terminated, truncated, self._shown(infos)

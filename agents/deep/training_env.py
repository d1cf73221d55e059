"""The environment that the deep learners train on, with rewards that suit any of the models."""

from typing import Any

import numpy as np

from maintgym.agents.learner import RecentRates
from maintgym.agents.sb3.vec_env import SB3VecEnv
from maintgym.envs.adapters.base import Info
from maintgym.envs.adapters.vector import MaintenanceVectorEnv
from maintgym.envs.core.model import Model
from maintgym.envs.suites.suite import Suite

PROBE_ENVS = 256
PROBE_STEPS = 40
"""Before training, `PROBE_ENVS` environments take this many random steps to measure the costs."""
PROBE_SHRINKAGE = 100
"""Their totals are divided by this, so that the agent's own cycles soon outweigh them."""
RECENT_CYCLES = 5_000
"""How many cycles the reference rate remembers."""
RECENT_CYCLES_PER_MEMBER = 100
"""In a suite, it remembers at least this many for each member."""


class TrainingEnv(SB3VecEnv):
    """What the deep learners train on. Rewards are `(rate * elapsed - cost) / unit`.

    `unit` is a step's mean cost under random actions. In a renewal model `rate` is the agent's own
    recent cost over its recent time; otherwise it is 0.
    """

    def __init__(self, model: Model, num_envs: int, seed: int) -> None:
        super().__init__(MaintenanceVectorEnv(model, num_envs))
        self.rates = RecentRates(model)
        self._probe(model, seed)

        member_count = len(self.rates.by_member)
        self._cycles_remembered = max(RECENT_CYCLES, RECENT_CYCLES_PER_MEMBER * member_count)
        self._cycle_totals = np.zeros((2, num_envs))
        """Two rows: the cost and the time so far of each environment's present cycle."""
        self._empty_infos: list[Info] = [{}] * num_envs

    def _probe(self, model: Model, seed: int) -> None:
        """Play random actions, and from their costs set `unit` and a first guess at the rates."""
        probe = MaintenanceVectorEnv(model, PROBE_ENVS)
        probe.reset(seed=seed)
        probe.action_space.seed(seed)
        infos = []
        for _step in range(PROBE_STEPS):
            *_, info = probe.step(probe.action_space.sample())
            infos.append(info)

        cost = sum(info["cost"].sum() for info in infos)
        elapsed = sum(info["elapsed"].sum() for info in infos)
        steps = sum(info["_cost"].sum() for info in infos)  # the mask leaves out resets
        size = sum(abs(info["cost"]).sum() for info in infos)  # a cost may be a profit
        self.unit = size / steps or 1.0
        self.rates.add(
            members=probe.batch.members(),
            costs=np.full(PROBE_ENVS, cost / PROBE_ENVS / PROBE_SHRINKAGE),
            elapsed=np.full(PROBE_ENVS, elapsed / PROBE_ENVS / PROBE_SHRINKAGE),
        )

    def env_method(self, method_name: str, *args: Any, **kwargs: Any) -> Any:
        """Call a method as `SB3VecEnv` does, but mask no action on a suite.

        The trained agent will not know which member it plays, and so will have no masks either.
        """
        if method_name == "action_masks" and isinstance(self.env.model, Suite):
            return self.env.model.masks(self.env.batch.observations)
        return super().env_method(method_name, *args, **kwargs)

    def step_wait(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[Info]]:
        """Step, update the rates, and return the observations, rewards, ends and infos."""
        members = self.env.batch.members()
        observations, _, terminated, truncated, batched = self.env.step(self._actions)
        cost = batched["cost"]
        elapsed = batched["elapsed"]

        # The rates count whole cycles only, since a cycle's cost may all fall at its end.
        self._cycle_totals += cost, elapsed
        self.rates.fade((1 - 1 / self._cycles_remembered) ** np.count_nonzero(terminated))
        self.rates.add(members[terminated], *self._cycle_totals[:, terminated])
        self._cycle_totals *= ~terminated

        credit = self.rates.by_member[members] * elapsed
        rewards = ((credit - cost) / self.unit).astype(np.float32)

        # The learners read infos only to bootstrap, and a dict a row would cost more than the step.
        infos = self._empty_infos.copy()
        for row in np.flatnonzero(truncated):
            infos[row] = {
                "TimeLimit.truncated": True,
                "terminal_observation": batched["final_obs"][row],
            }
        return observations, rewards, terminated | truncated, infos

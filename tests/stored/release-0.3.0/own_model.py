"""A model from outside the package: a pump whose spare must be ordered a period ahead."""

from functools import cached_property
from typing import NamedTuple

import gymnasium as gym
import numpy as np
from pydantic import Field

import maintgym
from maintgym import envs, exact

PERIOD, WEAR, SPARE = range(3)
WAIT, ORDER, REPLACE = range(3)


class Parameters(NamedTuple):
    periods: int
    failed: int
    wear_probability: float
    spare_cost: float
    holding_cost: float
    downtime_cost: float


@envs.compiled
def nearest(p, state, action):
    """The shelf holds one spare, and a replacement needs it."""
    if action[0] == (ORDER if state[SPARE] else REPLACE):
        action[0] = WAIT


@envs.compiled
def step(p, state, action, stream, costs):
    if action[0] == REPLACE:
        state[WEAR], state[SPARE] = 0, 0
    costs[0] = p.spare_cost * (action[0] == ORDER)
    costs[1] = p.holding_cost * state[SPARE]
    costs[2] = p.downtime_cost * (state[WEAR] == p.failed)
    state[SPARE] += action[0] == ORDER
    if state[WEAR] < p.failed and envs.uniform(stream) < p.wear_probability:
        state[WEAR] += 1
    state[PERIOD] += 1
    return 1.0, state[PERIOD] == p.periods


class SparePump(envs.PeriodModel):
    """A pump with room for one spare."""

    periods: int = Field(ge=1)
    failed: int = Field(ge=1)
    wear_probability: float = Field(ge=0, le=1)
    spare_cost: float = Field(ge=0)
    holding_cost: float = Field(ge=0)
    downtime_cost: float = Field(ge=0)

    presets = {"usual": Parameters(24, 4, 0.4, 100, 8, 150)._asdict()}
    cost_kinds = ("spares", "holding", "downtime")
    operations = ("wait", "order a spare", "replace the pump")
    step, nearest = staticmethod(step), staticmethod(nearest)

    @cached_property
    def parameters(self):
        return Parameters(*(getattr(self, name) for name in Parameters._fields))

    @cached_property
    def features(self):
        highs = {"period": self.periods, "wear": self.failed, "spare": 1}
        return tuple(envs.Feature(name, high) for name, high in highs.items())

    def action_space(self):
        return gym.spaces.Discrete(3)

    def start(self, rng, count):
        return np.zeros((count, 3))


def order_on_failure(solver):
    def act(observations):
        state = solver.model.read(observations)
        return np.where(state.spare, REPLACE, ORDER * (state.wear == solver.model.failed))

    return solver.scored(act)


class SparePumpSolver(exact.PeriodSolver, model=SparePump):
    rules = {"order-on-failure": order_on_failure}

    def outcomes(self, period, state, action):
        m, ordered = self.model, action == ORDER
        wear, spare = state.wear * (action != REPLACE), state.spare * (action != REPLACE)
        cost = (
            m.spare_cost * ordered + m.holding_cost * spare + m.downtime_cost * (wear == m.failed)
        )
        for probability, worn in (1 - m.wear_probability, wear), (m.wear_probability, wear + 1):
            yield probability, cost, {"wear": np.minimum(worn, m.failed), "spare": spare + ordered}


ENV_ID = maintgym.register(SparePump)

if __name__ == "__main__":
    vec = gym.make_vec(ENV_ID, num_envs=4096, downtime_cost=200)
    observations, _ = vec.reset(seed=0)
    vec.step(exact.solve(vec).policy(observations))
    print(exact.evaluate(vec, lambda observations: WAIT))
    print(maintgym.compare(vec))

"""The wrapper for safe-RL libraries."""

import gymnasium as gym
import numpy as np
import pytest

import maintgym
from maintgym import InputError, envs, exact

ID = "maintgym/LotSizing-v0"
LARGEST_LOT = envs.LotSizing.preset().max_lot


def test_the_cost_is_the_failures_and_the_rest_is_as_it_was():
    plain, wrapped = gym.make(ID), maintgym.failures_as_cost(gym.make(ID, max_failures=0.3))
    assert wrapped.cost_limit == 0.3
    costs = []
    for env in plain, wrapped:
        env.reset(seed=1)
    for _ in range(10):
        (_, reward, *_, before), (_, same, *_, info) = (
            e.step(LARGEST_LOT) for e in (plain, wrapped)
        )
        assert (same, info["objective"], info["cost"]) == (reward, -reward, before["failures"])
        costs.append(info["cost"])
    assert set(costs) == {0, 1}
    assert gym.make(wrapped.spec).cost_limit == 0.3


def test_a_rate_is_kept_to_when_the_mean_cost_is_0():
    options = {"max_failures": 0.01, "reference_rate": 0, "autoreset_mode": "SameStep"}
    env = maintgym.failures_as_cost(gym.make_vec("maintgym/AgeRescheduling-v0", 50, **options))
    env.reset(seed=0)
    *_, info = env.step(np.full(50, 5))
    assert env.cost_limit == 0
    assert info["cost"] == pytest.approx(info["failures"] - 0.01 * info["elapsed"])
    ended = info["_final_info"]
    assert ended.any()
    assert np.array_equal(info["final_info"]["cost"][ended], info["cost"][ended])


def test_scoring_knows_it():
    best = exact.solve(ID)
    for env in gym.make(ID), gym.make_vec(ID, 2):
        result = exact.evaluate(maintgym.failures_as_cost(env), best)
        assert (result.simulated, result.notes) == (False, ())


def test_it_refuses_what_has_no_failures():
    table = envs.Tabular([np.eye(2)], 1, periods=2)
    with pytest.raises(InputError, match="counts no failures"):
        maintgym.failures_as_cost(gym.make("maintgym/Tabular-v0", model=table))
    with pytest.raises(InputError, match="one of our environments"):
        maintgym.failures_as_cost(gym.make("CartPole-v1"))

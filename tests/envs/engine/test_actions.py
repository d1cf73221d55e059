"""`MultiDiscrete` actions, from the environments to the solver and the learners."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import maintgym
from maintgym import InputError, agents, exact
from support import assert_simulation_agrees
from support.valves import SolvedValves, Valves, optimum_by_recursion

MODEL = SolvedValves()


def test_each_column_has_its_own_range():
    env_id = maintgym.register(Valves)
    env, vec = gym.make(env_id).unwrapped, gym.make_vec(env_id, 2)
    check_env(env)
    env.reset(seed=0)
    vec.reset(seed=0)
    assert env.step(np.array([2, 1]))[4]["cost_work"] == 5  # the second valve has to wait
    assert vec.step([[2, 0], [1, 1]])[4]["cost_work"].tolist() == [5, 8]
    assert env.action_masks().tolist() == [True] * 5
    for bad in [3, 0], [0, 2], [-1, 0], [0.5, 0]:
        with pytest.raises(InputError, match="outside the action space"):
            env.step(np.array(bad))


def test_the_optimum_equals_a_plain_recursion():
    best = exact.solve(MODEL)
    assert best.cost == pytest.approx(optimum_by_recursion(MODEL), 1e-12)
    assert_simulation_agrees(MODEL, best, best.cost, 20_000)


def test_each_column_may_be_drawn_at_random():
    def answering(rows):
        return lambda seen: np.tile(rows, (len(seen), 1, 1))

    policy = answering([[0.6, 0.1, 0.3], [0.2, 0.8, 0]])
    assert_simulation_agrees(MODEL, policy, episodes=20_000)
    regret = exact.regret(MODEL, policy)
    assert regret.losses.sum() == pytest.approx(regret.cost - regret.optimum)
    # The first valve renewed in each of 5 periods, and the second left to fail at its second jump.
    failed = sum(1 - 0.4**t - t * 0.6 * 0.4 ** (t - 1) for t in range(5))
    certain = exact.evaluate(MODEL, answering([[0, 0, 1.0], [0.5, 0.5, 0]]))
    assert certain.cost == pytest.approx(5 * 5 + 20 * failed)
    with pytest.raises(InputError, match="must be 0 for the choices"):
        exact.evaluate(MODEL, answering([[1, 0, 0], [0, 0, 1.0]]))


@pytest.mark.slow
@pytest.mark.parametrize(("algorithm", "steps"), [("q-learning", 300_000), ("ppo", 20_000)])
def test_a_learner_beats_doing_nothing_by_far(algorithm, steps):
    agent = agents.train(MODEL, algorithm, steps, progress=False)
    idle = exact.evaluate(MODEL, lambda seen: np.zeros((len(seen), 2), int))
    assert exact.evaluate(MODEL, agent).gap < idle.gap / 10


@pytest.mark.parametrize(
    "space",
    [gym.spaces.Discrete(3, start=1), gym.spaces.MultiDiscrete([[2, 2]]), gym.spaces.Text(3)],
)
def test_a_space_that_cannot_be_played_is_refused(space):
    class Odd(Valves):
        def action_space(self):
            return space

    with pytest.raises(InputError, match="action_space is"):
        gym.make(maintgym.register(Odd))

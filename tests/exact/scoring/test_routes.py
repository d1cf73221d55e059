"""The method and the episodes that `choose_route` gives, by purpose and by kind of model."""

import gymnasium as gym
import numpy as np
import pytest

from maintgym import InputError, Suite, TooLargeError
from maintgym.envs import Fleet, KOutOfN, LotSizing
from maintgym.exact.lookup import new_solver
from maintgym.exact.scoring.routes import Method, Purpose, choose_route
from maintgym.exact.scoring.settings import setting_for
from support.wrappers import Doubled

LOTS = "maintgym/LotSizing-v0"
SOLVED = LotSizing.preset()
BRACKETED = KOutOfN.preset("1-of-2", periods=8)
BOUNDED = Fleet.preset("large", periods=3)
SUITE = Suite(SOLVED.replace(pm_cost=cost) for cost in (100, 300, 500))
MANY = 50_000
BEST = Purpose.COMPARE, Purpose.MONITOR
"""The purposes that take the best score that can be had."""


class Idle:
    """Always takes action 0, with or without carrying a state along."""

    def __init__(self, model, remembers):
        self.shape = model.action_space().shape
        self.state = np.zeros(1) if remembers else None

    def predict(self, observation, state=None, episode_start=None):
        return np.zeros((len(observation), *self.shape), int), self.state


def chosen(model, purpose, episodes=MANY, *, env=None, remembers=False):
    setting = setting_for(model if env is None else env, Idle(model, remembers))
    route = choose_route(setting, new_solver(model), purpose, episodes, seed=0)
    return route.method, route.episodes


@pytest.mark.parametrize("model", [SOLVED, BRACKETED, BOUNDED, SUITE])
def test_simulate_and_play_take_just_the_episodes_that_are_asked_for(model):
    assert chosen(model, Purpose.SIMULATE) == (Method.SIMULATION, MANY)
    assert chosen(model, Purpose.PLAY) == (Method.REGRET, MANY)


def test_play_steps_the_environment_that_it_is_given_unless_that_holds_a_suite():
    assert chosen(SOLVED, Purpose.PLAY, env=gym.make(LOTS)) == (Method.STACK, MANY)
    env = gym.make("maintgym/Suite-v0", suite=SUITE)
    assert chosen(SUITE, Purpose.PLAY, env=env) == (Method.REGRET, MANY)


@pytest.mark.parametrize("purpose", [Purpose.EVALUATE, *BEST])
def test_a_score_is_exact_where_it_can_be_and_is_sampled_in_a_bracket(purpose):
    assert chosen(SOLVED, purpose) == chosen(SUITE, purpose) == (Method.EXACT, 0)
    assert chosen(BRACKETED, purpose) == (Method.REGRET, 4_000)


@pytest.mark.parametrize("purpose", BEST)
def test_memory_is_scored_by_regret_and_a_model_without_values_by_simulation(purpose):
    assert chosen(SOLVED, purpose, remembers=True) == (Method.REGRET, 10_000)
    assert chosen(SOLVED, purpose, 10, remembers=True) == (Method.REGRET, 10)
    assert chosen(SUITE, purpose, 10, remembers=True) == (Method.REGRET, 200 * len(SUITE))
    assert chosen(BOUNDED, purpose) == (Method.SIMULATION, MANY)


def test_evaluate_refuses_what_it_cannot_score_exactly():
    with pytest.raises(InputError, match="has memory"):
        chosen(SOLVED, Purpose.EVALUATE, remembers=True)
    with pytest.raises(TooLargeError, match="too large to solve"):
        chosen(BOUNDED, Purpose.EVALUATE)


@pytest.mark.parametrize(
    ("purpose", "episodes", "from_ten_on_a_suite"),
    [
        (Purpose.SIMULATE, MANY, 10),
        (Purpose.PLAY, MANY, 10),
        (Purpose.EVALUATE, 1_000, 30 * len(SUITE)),
        (Purpose.COMPARE, 2_000, 30 * len(SUITE)),
        (Purpose.MONITOR, 2_000, 30 * len(SUITE)),
    ],
)
def test_an_unknown_wrapper_is_played_for_every_purpose(purpose, episodes, from_ten_on_a_suite):
    assert chosen(SOLVED, purpose, env=Doubled(gym.make(LOTS))) == (Method.STACK, episodes)
    env = Doubled(gym.make("maintgym/Suite-v0", suite=SUITE))
    assert chosen(SUITE, purpose, 10, env=env) == (Method.STACK, from_ten_on_a_suite)

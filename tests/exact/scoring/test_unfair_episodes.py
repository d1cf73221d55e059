"""Stacks and policies whose scores would mislead, or that need a word on how to score them."""

import itertools
import math

import gymnasium as gym
import numpy as np
import pytest
import torch

import maintgym
from maintgym import InputError, envs, exact
from maintgym.envs.adapters.single import MaintenanceEnv

LOTS = envs.LotSizing.preset()


class Seeding(gym.Wrapper):
    def __init__(self, env, seeds):
        super().__init__(env)
        self.seeds = iter(seeds)

    def reset(self, *, seed=None, options=None):
        return self.env.reset(seed=next(self.seeds), options=options)


class MaintenanceEnvWrapper(gym.ActionWrapper):
    def action(self, action):
        return 0


def least_lot(seen):
    return np.zeros(len(np.atleast_2d(seen)), int)


@pytest.mark.parametrize("seeds", [[7], [1, 2, 3]])
def test_episodes_that_repeat_a_seed_have_no_gap_and_no_interval(seeds):
    env = Seeding(gym.make("maintgym/LotSizing-v0"), itertools.cycle(seeds))
    result = maintgym.play(env, least_lot, 60)
    assert math.isnan(result.gap)
    assert math.isnan(result.stderr)
    assert f"{60 - len(seeds)} of 60 episodes repeat" in " ".join(result.notes)
    assert math.isnan(maintgym.simulate(env, least_lot, 60).interval[0])


def test_a_new_seed_at_each_reset_is_fair():
    env = Seeding(gym.make("maintgym/LotSizing-v0"), itertools.count())
    result = maintgym.play(env, least_lot, 300)
    assert abs(result.cost - exact.evaluate(LOTS, least_lot).cost) < 4 * result.stderr


def test_a_limit_short_of_a_finite_horizon_is_a_cut_however_small_the_discount():
    late = gym.make("maintgym/LotSizing-v0", discount=0.5, demand=[0] * 10 + [8] * 5)
    result = maintgym.play(gym.wrappers.TimeLimit(late, 10), least_lot, 20)
    assert math.isnan(result.gap)
    assert "cut 20 of 20 episodes short" in result.notes[0]


def test_a_wrapper_that_is_named_like_our_environment_is_played_in_workers():
    makers = [lambda: MaintenanceEnvWrapper(MaintenanceEnv(LOTS, 0))] * 2
    vector = gym.vector.AsyncVectorEnv(makers, context="fork")  # no other could import this file
    try:
        result = exact.evaluate(vector, exact.solve(LOTS))
    finally:
        vector.close()
    assert abs(result.cost - exact.evaluate(LOTS, least_lot).cost) < 4 * result.error


def test_a_torch_module_is_told_how_and_that_works():
    module = torch.nn.Linear(3, LOTS.action_space().n)
    with pytest.raises(InputError, match="lambda seen: ") as refusal:
        exact.evaluate(LOTS, module)
    advised = eval(str(refusal.value).partition("such as: ")[2], {"module": module, "torch": torch})
    assert exact.evaluate(LOTS, advised).gap > 0


@pytest.mark.peers
def test_a_policy_of_tianshous_is_told_how_and_that_works():
    from tianshou.algorithm.modelfree.dqn import DiscreteQLearningPolicy
    from tianshou.utils.net.common import Net

    space = LOTS.action_space()
    network = Net(state_shape=3, action_shape=int(space.n), hidden_sizes=[8])
    policy = DiscreteQLearningPolicy(model=network, action_space=space)
    with pytest.raises(InputError, match=r"policy\.compute_action"):
        exact.evaluate(LOTS, policy)

    def by_hand(seen):
        return network(seen)[0].argmax(-1)

    scored = exact.evaluate(LOTS, policy.eval().compute_action)
    assert scored.cost == pytest.approx(exact.evaluate(LOTS, by_hand).cost)

"""Recurrent PPO, against sb3-contrib's own handling of sequences."""

import zipfile

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib.common.recurrent.policies import RecurrentActorCriticPolicy

import maintgym
from maintgym import InputError, agents, exact
from maintgym.agents.algorithms import settings_for
from maintgym.agents.deep.learner import DeepLearner
from maintgym.agents.deep.recurrent import RecurrentPolicy
from maintgym.envs import KOutOfN, LotSizing

SIGNALS = KOutOfN.preset("1-of-2", observation="signals", periods=7)


def test_whole_stretches_give_what_single_steps_do():
    torch.manual_seed(0)
    lstm, memory = torch.nn.LSTM(3, 5), (torch.randn(1, 4, 5), torch.randn(1, 4, 5))
    arguments = torch.randn(4 * 9, 3), memory, (torch.rand(4 * 9) < 0.1).float(), lstm
    ours = RecurrentPolicy._process_sequence(*arguments)
    torch.testing.assert_close(ours, RecurrentActorCriticPolicy._process_sequence(*arguments))


@pytest.mark.parametrize("model", [SIGNALS, LotSizing.preset()], ids=["components", "one machine"])
def test_a_batch_replays_the_rollout_that_it_came_from(model):
    """With no learning, the stored probabilities must come out again, across episodes' ends."""
    given = {"steps": 8 * 16 * 2, "n_envs": 8, "batch_size": 64, "learning_rate": 0}
    learner = DeepLearner("recurrent-ppo", model, settings_for("recurrent-ppo", model, given), 0)
    learner.learn(lambda: None)
    batches = list(learner._sb3.rollout_buffer.get(64))
    assert len(batches) == 2
    for batch in batches:
        actions = batch.actions.long().squeeze(1)
        values, log_probabilities, _ = learner._sb3.policy.evaluate_actions(
            batch.observations, actions, batch.lstm_states, batch.episode_starts
        )
        torch.testing.assert_close(log_probabilities, batch.old_log_prob)
        torch.testing.assert_close(values.flatten(), batch.old_values)


def test_the_agent_is_saved_without_pickle_and_keeps_its_memory():
    agent = agents.train(SIGNALS, "recurrent-ppo", 100, progress=False)
    loaded = agents.load(agent.save("memory.agent"))
    assert {name.rpartition(".")[2] for name in zipfile.ZipFile("memory.agent").namelist()} == {
        "json",
        "npy",
    }
    assert exact.evaluate(SIGNALS, loaded) == exact.evaluate(SIGNALS, agent)
    seen, _ = gym.make("maintgym/KOutOfN-v0", scenario=SIGNALS).reset()
    _, first = loaded.predict(seen)
    assert not np.array_equal(loaded.predict(seen, first, False)[1], first)
    assert np.array_equal(loaded.predict(seen, first, True)[1], first)
    with pytest.raises(InputError, match="has memory"):
        loaded(seen)


@pytest.mark.learning
def test_ppo_needs_its_memory_on_signals():
    model = KOutOfN.preset("2-of-3", observation="signals")
    trained = (
        agents.train(model, name, 500_000, progress=False) for name in ("recurrent-ppo", "ppo")
    )
    remembering, forgetting = (maintgym.play(model, agent).gap for agent in trained)
    assert remembering < 0.1 < forgetting

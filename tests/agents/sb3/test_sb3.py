"""Stable-Baselines3 as users bring it."""

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize

from maintgym import InputError, agents, compare, exact, simulate
from support import assert_simulation_agrees, every_case

pytestmark = pytest.mark.slow

LOTS = "maintgym/LotSizing-v0"


def assert_sb3_agrees(vec, model, cost):
    """SB3's own loop, through its own wrappers, is the judge of what the model does."""
    returns, _ = evaluate_policy(model, vec, 2000, return_episode_rewards=True)
    assert abs(np.mean(returns) + cost) < 4 * np.std(returns) / 2000**0.5


@every_case
def test_the_adapter_steps_as_the_native_environment_does(case):
    native = case.make_vec(8, autoreset_mode="SameStep", max_episode_steps=4)
    adapted = agents.SB3VecEnv(case.make_vec(8, max_episode_steps=4))
    adapted.seed(1)
    native.action_space.seed(0)
    assert np.array_equal(adapted.reset(), native.reset(seed=1)[0])
    for _ in range(9):
        assert np.array_equal(np.stack(adapted.env_method("action_masks")), native.action_masks())
        actions = native.action_space.sample()
        seen, rewards, dones, infos = adapted.step(actions)
        expected, native_rewards, terminated, truncated, batched = native.step(actions)
        assert np.array_equal(seen, expected)
        assert rewards == pytest.approx(native_rewards)
        for row, info in enumerate(infos):
            assert info["cost"] == batched["cost"][row]
            assert info["TimeLimit.truncated"] == (truncated[row] and not terminated[row])
            assert (
                dones[row] == ("terminal_observation" in info) == terminated[row] | truncated[row]
            )
            if dones[row]:
                assert np.array_equal(info["terminal_observation"], batched["final_obs"][row])


def test_evaluate_policy_takes_our_policies():
    vec, best = VecMonitor(agents.SB3VecEnv(gym.make_vec(LOTS, 500))), exact.solve("lot-sizing")
    vec.seed(0)
    assert_sb3_agrees(vec, best.policy, best.cost)


def test_a_plain_model_is_scored_as_it_plays():
    model = PPO("MlpPolicy", gym.make(LOTS), n_steps=256, seed=0).learn(256)
    vec = VecMonitor(agents.SB3VecEnv(gym.make_vec(LOTS, 500)))
    vec.seed(0)
    assert_sb3_agrees(vec, model, exact.evaluate("lot-sizing", model).cost)
    model.save("plain.zip")
    with pytest.raises(InputError, match="other spaces"):
        exact.evaluate(gym.make(LOTS, production_rate=1), PPO.load("plain.zip"))


def test_a_normalised_model_is_scored_with_its_statistics():
    vec = VecNormalize(VecMonitor(agents.SB3VecEnv(gym.make_vec(LOTS, 100))))
    model = PPO("MlpPolicy", vec, n_steps=10, batch_size=500, learning_rate=3e-3, seed=0).learn(
        5000
    )
    vec.training, cost = False, exact.evaluate(gym.make(LOTS), model).cost
    assert_sb3_agrees(vec, model, cost)
    model.save("normalised.zip")
    loaded = PPO.load("normalised.zip")
    assert exact.evaluate(vec, loaded).cost == exact.evaluate(vec, model.policy).cost == cost
    with pytest.raises(InputError, match="trained under VecNormalize"):
        exact.evaluate("lot-sizing", loaded)


def test_a_model_trained_under_a_recoding_wrapper_is_refused():
    model = PPO("MlpPolicy", gym.wrappers.TransformObservation(gym.make(LOTS), np.sqrt, None))
    with pytest.raises(InputError, match="does not run wrappers"):
        exact.evaluate("lot-sizing", model)


def test_masked_and_continuous_models_are_scored():
    masked = MaskablePPO("MlpPolicy", gym.make(LOTS), n_steps=64, seed=0).learn(64)
    assert_simulation_agrees(gym.make(LOTS), masked, episodes=20_000)
    env = gym.make("maintgym/ConditionRescheduling-v0", actions="continuous")
    assert_simulation_agrees(
        env,
        SAC("MlpPolicy", env, buffer_size=10, policy_kwargs={"net_arch": [16]}, seed=0),
        episodes=20_000,
    )


def test_a_recurrent_model_is_simulated_instead():
    model = RecurrentPPO(
        "MlpLstmPolicy", gym.make(LOTS), policy_kwargs={"lstm_hidden_size": 8}, seed=0
    )
    with pytest.raises(InputError, match=r"has memory.*maintgym\.simulate"):
        exact.evaluate("lot-sizing", model)
    row = compare("lot-sizing", {"lstm": model}, episodes=200)["lstm"]
    assert (row.exact, row.cost) == (False, simulate("lot-sizing", model, 200).cost)


def test_the_callback_logs_the_exact_gap():
    callback = agents.GapCallback(every=128)
    model = PPO("MlpPolicy", make_vec_env(lambda: gym.make(LOTS), 2), n_steps=64, seed=0).learn(
        384, callback
    )
    assert [steps for steps, _ in callback.history] == [128, 256, 384]
    assert callback.history[-1][1] == exact.evaluate("lot-sizing", model).gap


def test_always_maintaining_is_not_replacing_at_once():
    """That is what a learner without masks finds first."""
    env = gym.make("maintgym/ThreeStateAge-v0")
    always = exact.evaluate(env, lambda seen: env.action_space.n - 1)
    assert always.cost == pytest.approx(exact.rule(env, "age-limit", age_limit=16).cost)

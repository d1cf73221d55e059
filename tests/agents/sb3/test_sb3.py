"""Stable-Baselines3 as users bring it."""

import copy
import csv
import threading
import warnings
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.wrappers import TransformObservation
from sb3_contrib import MaskablePPO, RecurrentPPO
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.logger import configure
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    SubprocVecEnv,
    VecEnvWrapper,
    VecFrameStack,
    VecMonitor,
    VecNormalize,
    sync_envs_normalization,
)

from maintgym import InputError, UncheckedWarning, agents, compare, exact, pin, play, simulate
from maintgym.envs import LotSizing
from maintgym.exact.scoring import routes
from support import assert_simulation_agrees, every_case
from support.wrappers import Late, played_by_hand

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


def normalised(num_envs=100):
    return VecNormalize(VecMonitor(agents.SB3VecEnv(gym.make_vec(LOTS, num_envs))))


@pytest.fixture(scope="module")
def trained():
    """A model under VecNormalize, with its stack and its cost."""
    vec = normalised()
    model = PPO("MlpPolicy", vec, n_steps=10, batch_size=500, learning_rate=3e-3, seed=0)
    model.learn(5000)
    vec.training = False
    return model, vec, exact.evaluate(gym.make(LOTS), model).cost


def test_a_normalised_model_is_scored_with_its_statistics(trained):
    model, vec, cost = trained
    assert_sb3_agrees(vec, model, cost)
    model.save("normalised.zip")
    loaded, count = PPO.load("normalised.zip"), vec.obs_rms.count
    with warnings.catch_warnings(action="error"):
        for policy in (
            loaded,
            model.policy,
            model.predict,
            lambda seen: model.predict(seen, deterministic=True)[0],
        ):
            assert exact.evaluate(vec, policy).cost == cost
    for env in vec, gym.make(LOTS), "lot-sizing":
        result = play(env, model, 100)
        assert result.cost == pytest.approx(cost, abs=4 * result.stderr)
    assert vec.obs_rms.count == count


def test_playing_leaves_a_live_normaliser_as_it_was(trained):
    model, vec, cost = trained
    vec.training = True
    before = copy.deepcopy([vars(vec.obs_rms), vars(vec.ret_rms)])
    result = play(vec, model, 300)
    np.testing.assert_equal([vars(vec.obs_rms), vars(vec.ret_rms)], before)
    assert vec.training
    vec.training = False
    assert result.cost == pytest.approx(cost, abs=4 * result.stderr)
    logged = play(Late(gym.make(LOTS)), model, 100)  # which acts only after these steps
    assert logged.cost == pytest.approx(cost, abs=4 * logged.stderr)


def test_fresh_statistics_are_not_taken_for_the_trained_ones(trained):
    model, vec, cost = trained
    model.save("normalised.zip")
    for training in True, False:
        fresh = normalised(4)
        fresh.training = training
        for policy in PPO.load("normalised.zip"), model.policy, model:
            with pytest.raises(InputError, match="does not have the statistics"):
                exact.evaluate(fresh, policy)
        with pytest.raises(InputError, match="does not have the statistics"):
            play(fresh, model)
    wrapped = VecNormalize(DummyVecEnv([lambda: Late(gym.make(LOTS))]))
    wrapped.reset()
    with pytest.raises(InputError, match="does not have the statistics"):
        play(wrapped, PPO.load("normalised.zip"))
    with pytest.warns(UncheckedWarning, match="trained without env's VecNormalize"):
        play(vec, PPO("MlpPolicy", gym.make(LOTS)), 2)
    sync_envs_normalization(vec, fresh)
    assert exact.evaluate(fresh, model).cost == cost


def test_what_cannot_be_known_of_a_loaded_model_is_said(trained):
    model, env = trained[0], gym.make(LOTS)
    model.save("normalised.zip")
    routes = [
        exact.evaluate,
        exact.regret,
        partial(play, episodes=2),
        partial(simulate, episodes=2),
        lambda env, policy: compare(env, {"mine": policy}, episodes=2),
        lambda env, policy: play(Late(env), policy, 2),
    ]
    for policy in PPO.load("normalised.zip"), PPO.load("normalised.zip", env=env), model.policy:
        for route in routes:
            with pytest.warns(UncheckedWarning, match="cannot be known.*saved apart"):
                route(env, policy)
            with warnings.catch_warnings(action="error"):
                route(env, pin(policy, env))


def test_a_model_trained_under_a_recoding_wrapper_is_played_there():
    env = gym.wrappers.TransformObservation(gym.make(LOTS), np.sqrt, None)
    model = PPO("MlpPolicy", env, seed=0)
    truth = exact.evaluate(
        "lot-sizing", lambda seen: model.predict(np.sqrt(seen), deterministic=True)
    )
    result = play("lot-sizing", model, 100)
    assert result.gap == pytest.approx(truth.gap, abs=4 * result.gap_stderr)
    assert compare("lot-sizing", {"ppo": model}, episodes=100)["ppo"].gap == result.gap
    assert "training environment" in result.notes[-1]
    with pytest.warns(UncheckedWarning, match="leaves out TransformObservation of the policy's"):
        exact.evaluate(LotSizing.preset(pm_cost=1), model)


def test_initial_states_that_were_chosen_for_training_are_not_scored():
    class Worn(gym.Wrapper):
        def reset(self, *, seed=None, options=None):
            return self.env.reset(seed=seed, options={"state": {"wear": 5}})

    model = PPO("MlpPolicy", Worn(gym.make(LOTS)), seed=0)
    truth = exact.evaluate("lot-sizing", lambda seen: model.predict(seen, deterministic=True))
    with pytest.warns(UncheckedWarning, match="leaves out Worn"):
        assert compare("lot-sizing", {"ppo": model}, episodes=10)["ppo"].cost == truth.cost


def test_a_mask_of_the_users_own_is_played():
    base = gym.make(LOTS)  # a copy's function must read the copy
    env = ActionMasker(base, lambda _: base.unwrapped.action_masks() & (np.arange(42) < 21))
    model, lots = MaskablePPO("MlpPolicy", env, seed=0), LotSizing.preset()
    model.policy.action_net.bias.data += torch.arange(42)  # it takes the last action allowed

    def masked(seen):
        masks = lots.masks(seen) & (np.arange(42) < 21)
        return model.predict(seen, deterministic=True, action_masks=masks)

    truth = exact.evaluate(lots, masked)
    for where in "lot-sizing", env:
        row = compare(where, {"ppo": model}, episodes=60)["ppo"]
        assert row.gap == pytest.approx(truth.gap, abs=4 * row.gap_stderr)
        assert (row.simulation.by_kind["pm"], "ActionMasker" in row.notes[-1]) == (0, True)


def test_a_model_keeps_its_coding_between_unknown_wrappers():
    ages = partial(gym.make, "maintgym/AgeRescheduling-v0")
    model = PPO("MlpPolicy", Late(ages()), seed=0)
    with pytest.warns(UncheckedWarning, match="taken to use the coding"):
        result = play(Late(ages(pm_cost=160)), model, 30)
    assert (
        result.cost
        == play(
            ages(pm_cost=160), pin(lambda seen: model.predict(seen, deterministic=True), ages()), 30
        ).cost
    )


def test_gymnasiums_normaliser_gets_the_exact_score():
    env = gym.wrappers.NormalizeObservation(gym.make(LOTS))
    model = PPO("MlpPolicy", env, n_steps=64, n_epochs=1, seed=0).learn(64)
    result = exact.evaluate("lot-sizing", model)
    assert (result.simulated, result) == (False, exact.evaluate(env, model))
    env.update_running_mean = False
    cost, stderr = played_by_hand(env, lambda seen: model.predict(seen, deterministic=True)[0], 150)
    assert result.cost == pytest.approx(cost, abs=4 * stderr)


def test_normalised_stacks_of_frames_are_played():
    vec = VecNormalize(VecFrameStack(VecMonitor(agents.SB3VecEnv(gym.make_vec(LOTS, 100))), 2))
    model = PPO("MlpPolicy", vec, n_steps=10, batch_size=500, seed=0).learn(1000)
    result = exact.evaluate("lot-sizing", model)
    assert (result.simulated, result.cost) == (True, exact.evaluate(vec, model).cost)
    vec.training = False
    assert_sb3_agrees(vec, model, result.cost)
    with pytest.raises(InputError, match="other spaces"):
        exact.regret("lot-sizing", model)


def test_the_callback_leaves_training_as_it_would_have_been(monkeypatch):
    class Shaky(gym.Wrapper):
        def step(self, action):
            with self.lock:
                print(action, file=self.file)
            return self.env.step(action if np.random.random() < 0.9 else 0)  # noqa: NPY002

    monkeypatch.setattr(routes, "MOST_WRAPPED", 10)
    runs, callback = [], agents.GapCallback(every=25)
    for given in None, callback:
        rng = np.random.default_rng(0)
        env = Shaky(TransformObservation(gym.make(LOTS), lambda x, r=rng: x + r.random(), None))
        with Path("log.txt").open("w") as env.file:
            env.lock, vec = threading.Lock(), VecNormalize(DummyVecEnv([lambda env=env: env]))
            model = PPO("MlpPolicy", vec, n_steps=32, batch_size=32, n_epochs=1, seed=0)
            weights = model.learn(64, given).policy.parameters_to_vector()
        runs.append([weights, vars(vec.obs_rms), Path("log.txt").read_text()])
    np.testing.assert_equal(*runs)
    assert [gap > 0 for _, gap in callback.history] == [True] * 3


def test_a_policy_that_cannot_be_scored_does_not_end_its_training():
    callback = agents.GapCallback("fleet", every=32)
    with pytest.warns(UncheckedWarning, match="no gap to log.*cannot play fleet"):
        PPO("MlpPolicy", gym.make(LOTS), n_steps=64, n_epochs=1).learn(64, callback)
    np.testing.assert_equal(callback.history, [(32, np.nan), (64, np.nan)])


def test_a_users_own_vector_wrapper_is_not_skipped():
    class Reversed(VecEnvWrapper):
        def reset(self):
            return self.venv.reset()[:, ::-1]

        def step_wait(self):
            seen, *rest = self.venv.step_wait()
            return seen[:, ::-1], *rest

    best = exact.solve("lot-sizing")
    vec, policy = (
        Reversed(make_vec_env(lambda: gym.make(LOTS), 2)),
        lambda seen: best.policy(seen[:, ::-1]),
    )
    row = compare(vec, {"mine": policy}, episodes=30)["mine"]
    assert (row.gap, "through Reversed" in row.notes[-1]) == (0, True)


def test_workers_and_monitors_are_left_as_they_were(monkeypatch):
    monkeypatch.setattr(routes, "MOST_WRAPPED", 100)
    vec = make_vec_env(
        lambda: gym.make(LOTS),
        2,
        monitor_dir="logs",
        vec_env_cls=SubprocVecEnv,
        vec_env_kwargs={"start_method": "fork"},
    )
    callback = agents.GapCallback(every=25)
    model = PPO("MlpPolicy", VecFrameStack(vec, 2), n_steps=25, batch_size=50, seed=0).learn(
        50, callback
    )
    assert vec.env_method("get_total_steps") == [25, 25]
    result = play(model.get_env(), model, 200)
    assert callback.history[-1][1] == pytest.approx(result.gap, abs=5 * result.gap_stderr)
    vec.close()
    rows = [len(log.read_text().splitlines()) - 2 for log in Path("logs").iterdir()]
    assert rows == [2 + 100] * 2


def test_the_adapter_passes_on_each_rows_options():
    vec = agents.SB3VecEnv(gym.make_vec(LOTS, 2, regret=True, action_mask=True))
    vec.set_options([{"state": {"wear": wear}} for wear in (7, 2)])
    assert vec.env.model.read(vec.reset()).wear.tolist() == [7, 2]
    info = vec.step(np.array([41, 41]))[3][1]
    assert (info["regret"] > 0, info["action_mask"].dtype) == (True, np.int8)


def test_masked_and_continuous_models_are_scored():
    masked = MaskablePPO("MlpPolicy", gym.make(LOTS), n_steps=64, seed=0).learn(64)
    assert_simulation_agrees(gym.make(LOTS), masked, episodes=20_000)
    env = gym.make("maintgym/ConditionRescheduling-v0", actions="continuous")
    assert_simulation_agrees(
        env,
        SAC("MlpPolicy", env, buffer_size=10, policy_kwargs={"net_arch": [16]}, seed=0),
        episodes=20_000,
    )


def test_a_recurrent_model_is_played_instead():
    model = RecurrentPPO(
        "MlpLstmPolicy", gym.make(LOTS), policy_kwargs={"lstm_hidden_size": 8}, seed=0
    )
    with pytest.raises(InputError, match=r"has memory.*maintgym\.play"):
        exact.evaluate("lot-sizing", model)
    row = compare("lot-sizing", {"lstm": model}, episodes=200)["lstm"]
    assert (row.exact, row.simulation) == (False, simulate("lot-sizing", model, 200))
    assert row.cost == pytest.approx(row.simulation.cost, abs=4 * row.simulation.stderr)
    alone = play(gym.make(LOTS), model, 30)
    assert alone.gap == pytest.approx(row.gap, abs=4 * np.hypot(alone.gap_stderr, row.gap_stderr))

    callback = agents.GapCallback()
    model.learn(128, callback)
    assert callback.history == [(128, play("lot-sizing", model, 2000).gap)]


def test_the_callback_logs_the_exact_gap():
    callback = agents.GapCallback(every=128)
    model = PPO(
        "MlpPolicy", make_vec_env(lambda: gym.make(LOTS), 2), n_steps=64, n_epochs=1, seed=0
    )
    model.set_logger(configure("log", ["csv"]))
    model.learn(384, callback)
    model.logger.close()

    result = exact.evaluate("lot-sizing", model)
    assert [steps for steps, _ in callback.history] == [128, 256, 384]
    assert callback.history[-1][1] == result.gap
    *_, logged = csv.DictReader(Path("log/progress.csv").read_text().splitlines())
    assert (float(logged["exact/cost"]), float(logged["exact/gap"])) == (result.cost, result.gap)


def test_always_maintaining_is_not_replacing_at_once():
    """That is what a learner without masks finds first."""
    env = gym.make("maintgym/ThreeStateAge-v0")
    always = exact.evaluate(env, lambda seen: env.action_space.n - 1)
    assert always.cost == pytest.approx(exact.rule(env, "age-limit", age_limit=16).cost)

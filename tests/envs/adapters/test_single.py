"""What Gymnasium and SB3 expect of an environment, over every registered model."""

import copy
import pickle
import warnings

import gymnasium as gym
import matplotlib
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from stable_baselines3.common.env_checker import check_env as sb3_check_env

from maintgym import InputError
from maintgym.envs.core.labels import action_label, state_label
from support import every_case


def rollout(env, steps=60, seed=3):
    env.action_space.seed(seed)
    trace = [env.reset(seed=seed)[0].tolist()]
    for _ in range(steps):
        seen, reward, terminated, truncated, info = env.step(env.action_space.sample())
        info = {key: v.tolist() if isinstance(v, np.ndarray) else v for key, v in info.items()}
        trace.append((seen.tolist(), reward, terminated, info))
        if terminated or truncated:
            trace.append(env.reset()[0].tolist())
    return trace


@every_case
def test_both_checkers_pass_without_a_warning(case):
    matplotlib.use("agg")  # the checker tries "human" too
    with warnings.catch_warnings(action="error"):
        check_env(case.make().unwrapped)
        sb3_check_env(case.make().unwrapped)


@every_case
def test_the_seed_alone_decides_a_run(case):
    env = case.make()
    assert rollout(env) == rollout(env) == rollout(case.make())
    assert rollout(env) != rollout(env, seed=4)


@every_case
def test_steps_report_their_costs_as_floats(case):
    env = case.make()
    for step in rollout(env, 300):
        if isinstance(step, tuple):
            seen, reward, _, info = step
            assert env.observation_space.contains(np.array(seen, np.float32))
            info.pop("signals", None)
            assert env.action_space.contains(np.array(info.pop("action"), env.action_space.dtype))
            assert {type(value) for value in (reward, *info.values())} == {float}
            kinds = [info[f"cost_{kind}"] for kind in case.model.cost_kinds]
            assert min(kinds) >= 0
            assert info["cost"] == pytest.approx(sum(kinds))
            assert reward == env.unwrapped.reference_rate * info["elapsed"] - info["cost"]


@every_case
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_carries_on_alike(case, clone):
    env = case.make()
    rollout(env, 3)
    twin, action = clone(env), env.action_space.sample()
    assert twin.unwrapped.model == env.unwrapped.model
    for _ in range(3):
        assert str(twin.step(action)) == str(env.step(action))
        assert np.array_equal(twin.reset()[0], env.reset()[0])


@every_case
def test_the_spec_and_the_model_round_trip(case):
    env = case.make()
    assert rollout(gym.make(EnvSpec.from_json(env.spec.to_json()))) == rollout(env)
    rebuilt = type(case.model)(**case.model.to_dict())
    assert rebuilt == case.model
    assert hash(rebuilt) == hash(case.model)


@every_case
def test_masks_follow_from_the_observation_and_say_what_is_played(case):
    env, model = case.make().unwrapped, case.model
    env.action_space.seed(0)
    seen, _ = env.reset(seed=0)
    for _ in range(40):
        mask, action = env.action_masks(), env.action_space.sample()
        assert mask.any()
        assert np.array_equal(mask, model.masks(seen))
        played = model.allowed(seen[None], np.array([action]))[0]
        if isinstance(env.action_space, gym.spaces.Discrete):
            assert mask[played]
            assert mask[action] == (played == action)
        expected = copy.deepcopy(env).step(played)
        outcome = env.step(action)
        seen = outcome[0]
        assert str(outcome) == str(expected)
        assert env.action_masks().any()
        if outcome[2]:
            seen, _ = env.reset()


@every_case
def test_named_fields_and_decisions_round_trip(case):
    model, vec = case.model, case.make_vec(64)
    vec.reset(seed=0)
    vec.action_space.seed(0)
    actions = vec.action_space.sample()
    seen, _, terminated, _, _ = vec.step(actions)
    seen = seen[~terminated]  # a failure can fall between ticks
    assert np.allclose(model.observe(**vars(model.read(seen))), seen, atol=1e-6)
    again = model.decision(model.action(**vars(model.decision(actions))))
    for name, value in vars(model.decision(actions)).items():
        expected = pytest.approx(value, 1e-3) if value.dtype == float else value
        assert np.all(getattr(again, name) == expected)


@every_case
def test_the_text_shows_the_state_the_action_and_the_cost(case):
    env = case.make(render_mode="ansi").unwrapped
    env.action_space.seed(0)
    seen, _ = env.reset(seed=0)
    assert env.render() == state_label(env.model, seen) + "\n"

    played = env.model.allowed(seen[None], np.array([env.action_space.sample()]))[0]
    seen, _, ended, _, info = env.step(played)
    state, action, outcome = env.render().splitlines()
    assert state == state_label(env.model, seen)
    assert action == f"last action: {action_label(env.model, played)}"
    assert outcome.startswith(f"cost {info['cost']:.6g}, time {info['elapsed']:.4g}")
    assert outcome.endswith("episode over") == ended


@every_case
def test_an_action_outside_the_space_is_named(case):
    env = case.make()
    env.reset(seed=0)
    good = np.asarray(env.action_space.sample())
    for bad in (good * 0 + 1000.0, good * 0 - 2.0, good * np.nan, "left", None, np.zeros(77)):
        with pytest.raises(InputError, match="action"):
            env.unwrapped.step(bad)
    env.step(good)  # a 0-d array, as SB3's predict returns


@every_case
def test_bad_fields_are_named(case):
    cost = next(name for name in type(case.model).model_fields if name.endswith("_cost"))
    for value in (-1, float("nan"), float("inf"), "costly"):
        with pytest.raises(InputError, match=cost):
            case.make(**{cost: value})
    with pytest.raises(InputError, match=f"Did you mean '{cost}'"):
        case.make(**{cost + "s": 1})
    with pytest.raises(ValueError, match="frozen"):
        setattr(case.model, cost, 1)


@pytest.mark.slow
def test_the_id_works_in_a_spawned_worker():
    vec = gym.make_vec("maintgym:maintgym/AgeRescheduling-v0", 1, "async", {"context": "spawn"})
    vec.reset(seed=0)
    assert vec.step([0])[4]["elapsed"].tolist() == [1]
    vec.close()


def test_stepping_past_the_end_is_refused():
    env = gym.make("maintgym/LotSizing-v0", demand=[3])
    env.reset(seed=0)
    assert env.step(0)[2]
    with pytest.raises(gym.error.ResetNeeded):
        env.step(0)


def test_the_reference_rate_is_optimal_unless_given():
    make = lambda **options: gym.make("maintgym/AgeRescheduling-v0", **options).unwrapped  # noqa: E731
    assert make().reference_rate == pytest.approx(18.9151, abs=1e-4)
    assert make(reference_rate=3).reference_rate == 3
    with pytest.raises(InputError, match="reference_rate"):
        make(reference_rate="best")

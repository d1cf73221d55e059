"""Starting from a named state, and copies that do not know the future."""

import copy

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from maintgym import InputError, exact
from maintgym.envs import (
    AgeRescheduling,
    ConditionRescheduling,
    Fleet,
    InspectionPlanning,
    LotSizing,
    ThreeStateAge,
)
from maintgym.envs.core.renewal import RenewalModel
from support import every_case, vector_of

AGE = "maintgym/AgeRescheduling-v0"
SHIFTING = ThreeStateAge.preset("hard")


def cost_to_come(model, state, first_action=None, count=20_000):
    """Of optimal play from a chosen state, as rewards count it: its mean and standard error."""
    best = exact.solve(model)
    vec = vector_of(
        model, count, reference_rate=best.cost if isinstance(model, RenewalModel) else None
    )
    seen, _ = vec.reset(seed=0, options={"state": state})
    initial, totals, playing, weight = seen[0], np.zeros(count), np.ones(count, bool), 1.0
    while playing.any():
        actions = best.policy(seen) if first_action is None else [first_action] * count
        seen, rewards, ended, truncated, _ = vec.step(actions)
        totals -= weight * rewards * playing
        playing, weight, first_action = playing & ~ended & ~truncated, weight * model.gamma, None
    return initial, totals.mean(), totals.std() / count**0.5


@pytest.mark.parametrize(
    ("model", "state"),
    [
        (LotSizing.preset(), {"period": 6, "wear": 3, "stock": 2}),
        (LotSizing.preset(repeat=True, discount=0.6, max_inventory=9), {"period": 9, "wear": 7}),
        (Fleet.preset(discount=0.9), {"period": 12, "wear": [0, 4, 2, 3]}),
        (InspectionPlanning.preset("hard"), {"period": 5, "known_wear": 1, "since": 3}),
        (AgeRescheduling.preset("hard"), {"age": 60, "refusals": 6}),
        (ConditionRescheduling.preset("hard"), {"wear": 150.125, "refusals": 3}),
        (ThreeStateAge.preset(), {"age": 170}),
        (SHIFTING, {"age": 90, "clean_age": 50}),
        (SHIFTING.replace(clock="age"), {"age": 90, "clean_age": 50}),
    ],
    ids=lambda value: getattr(value, "slug", str)(),
)
def test_play_from_a_chosen_state_costs_the_solvers_value(model, state):
    """The simulator draws what is hidden, and the solver integrates over it."""
    best, space = exact.solve(model), model.action_space()
    seen, cost, stderr = cost_to_come(model, state)
    assert np.allclose(
        np.hstack([getattr(model.read(seen), name) for name in state]),
        np.hstack(list(state.values())),
    )
    assert cost == pytest.approx(best.value(seen), abs=4 * stderr, rel=1e-5)

    values = best.action_values(seen)
    assert values.min() == pytest.approx(best.value(seen), rel=1e-6)
    index = len(values) // 2 + 1
    action = np.unravel_index(index, [2] * space.n) if space.shape else index
    _, cost, stderr = cost_to_come(model, state, action)
    assert cost == pytest.approx(values[index], abs=4 * stderr, rel=1e-5)


@pytest.mark.parametrize("family", ["beta", "scipy.beta"])  # the second is drawn as any law is
def test_hidden_fields_have_their_laws_given_the_visible(family):
    model = AgeRescheduling.preset(availability={"family": family, "a": 2, "b": 3})
    for refusals in 0, 7, 100_000:
        state = model.read(model.observe(age=np.full(5000, 60), refusals=refusals))
        life, probability = model.draw_hidden(np.random.default_rng(0), state).T
        assert stats.kstest((life / 50) ** 2 - 1.2**2, stats.expon.cdf).pvalue > 1e-4
        assert stats.kstest(probability, stats.beta(2, 3 + refusals).cdf).pvalue > 1e-4


def test_a_state_is_chosen_for_one_environment_or_for_some_rows():
    env = gym.make(AGE)
    model = env.unwrapped.model
    assert np.array_equal(
        env.reset(seed=0, options={"state": {"age": 20}})[0], model.observe(age=20)
    )
    assert not model.read(env.reset()[0]).age
    for mode in "sync", "vector_entry_point":
        vec = gym.make_vec(AGE, 3, mode)
        assert (
            model.read(vec.reset(seed=0, options={"state": {"age": 60}})[0]).age.tolist()
            == [60] * 3
        )
    options = {"state": {"age": [1, 2, 3]}, "reset_mask": np.array([True, False, True])}
    assert model.read(vec.reset(options=options)[0]).age.tolist() == [1, 60, 3]


@pytest.mark.parametrize("option", ["age", "member"])
def test_an_option_that_reset_cannot_use_is_ignored_with_a_warning(option):
    env = gym.make(AGE, reference_rate=1)
    with pytest.warns(UserWarning, match=f"ignores the option '{option}'"):
        seen, _ = env.reset(options={option: 60})
    assert env.unwrapped.model.read(seen).age == 0


@every_case
def test_any_state_that_was_seen_can_be_chosen(case):
    vec = case.make_vec(32, autoreset_mode="SameStep")
    vec.reset(seed=0)
    vec.action_space.seed(0)
    for _ in range(3):
        seen = vec.step(vec.action_space.sample())[0]
    again, _ = vec.reset(options={"state": vars(vec.model.read(seen))})
    assert np.allclose(again, seen, atol=1e-5)


@pytest.mark.parametrize(
    ("model", "state", "message"),
    [
        (AgeRescheduling.preset(), {"agee": 3}, "Did you mean 'age'"),
        (AgeRescheduling.preset(), {"age": 2.5}, "age must be a multiple of 1"),
        (AgeRescheduling.preset(), {"age": -1}, "age must be from 0"),
        (AgeRescheduling.preset(), {"age": "old"}, "age must be a number"),
        (AgeRescheduling.preset(), {"age": 5, "youth": 1}, "youth does not fit"),
        (AgeRescheduling.preset(availability=1), {"age": 5, "refusals": 1}, "refusals must be 0"),
        (AgeRescheduling.preset(lifetime=stats.uniform(0, 50)), {"age": 55}, "no machine lives"),
        (ConditionRescheduling.preset(), {"wear": 200}, "below failure_level"),
        (ConditionRescheduling.preset(), {"wear": 9, "new": 1}, "new does not fit"),
        (SHIFTING, {"age": 2, "clean_age": 4}, "clean_age must be at most age"),
        (
            SHIFTING.replace(
                direct_failure=stats.uniform(0, 9), failure_after_shift=stats.uniform(0, 9)
            ),
            {"age": 20},
            "next to impossible",
        ),
        (LotSizing.preset(), {"period": 10}, "period must be from 0 to 9"),
        (LotSizing.preset(), {"stock": 5}, "stock must be at most 0 when period is 0"),
        (InspectionPlanning.preset(), {"since": 2}, "since must be at most period"),
        (Fleet.preset(), {"wear": [1, 2]}, "wear must be 4 numbers"),
        (Fleet.preset(), [1, 2], "must name its fields"),
    ],
)
def test_a_state_that_cannot_occur_is_named(model, state, message):
    with pytest.raises(InputError, match=message):
        vector_of(model, 1).reset(seed=0, options={"state": state})


def futures(env, action, generators):
    """How each of several copies goes on."""
    found = set()
    for rng in generators:
        twin, path = copy.deepcopy(env), []
        if rng:
            twin.np_random = rng
        while not (path and np.any(path[-1][1])):
            _, reward, ended, _, _ = twin.step(action)
            path.append((reward, ended))
        found.add(str(path))
    return len(found)


@pytest.mark.parametrize("vector", [False, True])
@pytest.mark.parametrize(
    "name", ["AgeRescheduling", "ThreeStateAge", "ConditionRescheduling", "LotSizing"]
)
def test_a_copy_with_a_new_generator_has_a_new_future(name, vector):
    options = {"reference_rate": 1} if name != "LotSizing" else {}
    env = (gym.make_vec if vector else gym.make)(f"maintgym/{name}-v0", **options)
    action = [4] if vector else 4
    env.reset(seed=1)
    env.step(action)
    assert futures(env, action, [None] * 3) == 1
    assert futures(env, action, [np.random.default_rng(5) for _ in range(3)]) == 1
    assert futures(env, action, map(np.random.default_rng, range(12))) > 2


def test_redrawing_keeps_the_law_of_what_is_hidden():
    vec = vector_of(InspectionPlanning.preset("hard"), 20_000)
    vec.reset(seed=0)
    for _ in range(4):
        vec.step(np.zeros(20_000, int))
    twin, inspect = copy.deepcopy(vec), np.ones(20_000, int)
    twin.np_random = np.random.default_rng(1)
    real, redrawn = (vec.model.read(each.step(inspect)[0]).known_wear for each in (vec, twin))
    assert abs(np.corrcoef(real, redrawn)[0, 1]) < 4 / 20_000**0.5
    assert stats.chi2_contingency([np.bincount(real), np.bincount(redrawn)]).pvalue > 1e-4

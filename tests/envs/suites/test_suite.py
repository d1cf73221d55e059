"""A suite as a sequence and as an environment."""

import copy
import hashlib
import itertools
import json
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from scipy import stats

import maintgym
from maintgym import InputError, Suite, TooLargeError, envs, exact
from maintgym.envs import catalog
from maintgym.envs.adapters.batch import Batch
from maintgym.envs.engine.actions import to_rows
from maintgym.envs.suites import fixed
from maintgym.registration import make_env
from support import ROOT, every_model, python
from support.valves import Valves

ID = "maintgym/Suite-v0"
LOTS = envs.LotSizing.preset()
CONDITION = envs.ConditionRescheduling.preset(tick=2, max_interval=40)
VARIED = {
    "lot-sizing": [
        {"demand": [{"family": "poisson", "mean": mean}] * 4, "pm_cost": 100 * mean}
        for mean in (2, 5, 9)
    ],
    "age-rescheduling": [
        {"tick": 1, "max_interval": 32, "lifetime": {"family": "weibull", "shape": 3, "scale": s}}
        for s in (20, 50, 90)
    ],
    "condition-rescheduling": [
        {"tick": 2, "max_interval": 40, "failure_level": level, "availability": free}
        for level, free in ((100, 0.2), (150, 0.9), (200, 0.2))
    ],
    "three-state-age": [{"tick": 1, "max_interval": 32, "cm_cost": c} for c in (900, 2000, 5000)],
    "inspection-planning": [{"inspection_cost": cost} for cost in (5, 50, 400)],
    "fleet": [{"crews": crews, "setup_cost": 10 * crews} for crews in (1, 2, 3)],
    "k-out-of-n": [
        {"components": 2, "required": k, "repair_success": p, "observation": "signals"}
        for k, p in ((1, 1), (2, 0.5), (1, 0.7))
    ],
    "crack-growth": [{"periods": 6, "bins": 8, "cycles": cycles} for cycles in (1e5, 1e7, 5e7)],
}


def suite_of(name, **options):
    return Suite([catalog.find(name).preset(**fields) for fields in VARIED[name]], **options)


def costs(*values):
    return Suite([LOTS.replace(pm_cost=value) for value in values])


def assert_rows_step_as_their_members(suite, steps=12):
    """The members' own loops, from the same states and with the same draws, must agree exactly."""
    rng, space = np.random.default_rng(0), suite.action_space()
    space.seed(0)
    whole = Batch(suite, 60)
    whole.restart(rng, whole.everyone)
    members, own_at = whole.members(), suite.parameters.own_at
    assert set(members) == set(range(len(suite)))
    for _ in range(steps):
        asked = to_rows(space, np.array([space.sample() for _ in members]), len(members))
        states, streams, masks = whole._states.copy(), whole._streams.copy(), whole.masks()
        whole.advance(asked.copy(), whole.everyone)
        for number, rows, known in suite.by_member(whole.known()):
            own = Batch(suite[number], len(rows))
            own._states, own._streams = states[rows, own_at:].copy(), streams[rows]
            assert np.array_equal(own.masks(), masks[rows])
            own.advance(asked[rows], own.everyone)
            assert np.array_equal(own.report, whole.report[:, rows])
            assert np.array_equal(own.played, whole.played[rows])
            going = ~own.ended  # a last observation is capped at the member's own largest value
            assert np.allclose(own.known()[going], known[going], rtol=1e-6)
            contexts = suite.read(whole.observations[rows]).context
            assert np.allclose(contexts, suite.context_of(suite[number]), atol=1e-6)
        whole.restart(rng, whole.ended)
        members = whole.members()


@every_model
def test_each_row_steps_exactly_as_its_member_does(name):
    assert_rows_step_as_their_members(suite_of(name))


def test_a_users_own_models_make_a_suite():
    field = next(name for name, value in Valves.preset() if isinstance(value, float) and value != 1)
    value = getattr(Valves.preset(), field)
    assert_rows_step_as_their_members(
        Suite([Valves.preset(**{field: value * k}) for k in (1, 0.5)])
    )


@pytest.mark.slow
def test_a_suite_plays_the_same_without_numba(capsys):
    code = """
import gymnasium as gym, maintgym
base = maintgym.envs.LotSizing.preset()
suite = [base.replace(demand=[{"family": "poisson", "mean": m}] * 4, pm_cost=m) for m in (2, 7)]
env = gym.make_vec("maintgym/Suite-v0", 8, suite=suite)
env.reset(seed=0)
print([env.step([30] * 8)[1].round(6).tolist() for _ in range(6)])
"""
    exec(code, {})
    with_numba = capsys.readouterr().out
    assert with_numba == python(f"import os; os.environ['NUMBA_DISABLE_JIT'] = '1'\n{code}")


def test_it_is_a_sequence_whose_slices_keep_its_spaces():
    suite = costs(100, 300, 900)
    assert (len(suite), list(suite)[1], suite[-1].pm_cost) == (3, LOTS.replace(pm_cost=300), 900)
    assert suite[1] in suite
    assert suite[:2].context_of(suite[1]) == suite.context_of(suite[1]) == [0.25]
    assert suite[:1].observation_space() == suite.observation_space()


def test_it_survives_pickling_and_json():
    suite = costs(100, 300, 900)
    assert suite == costs(100, 300, 900) == pickle.loads(pickle.dumps(suite))
    assert Suite(**json.loads(json.dumps(suite.to_dict()))) == suite != costs(100, 900, 300)


@pytest.mark.parametrize("context", [True, False])
def test_it_passes_gymnasiums_checks(context):
    env = gym.make(ID, suite=costs(100, 300, 900), context=context).unwrapped
    with warnings.catch_warnings(action="error"):
        check_env(env, skip_render_check=True)
    assert env.observation_space.shape == (3 + context,)


def test_members_are_drawn_evenly_and_info_names_them():
    vec = gym.make_vec(ID, 3000, suite=costs(100, 300, 900))
    seen, info = vec.reset(seed=0)
    assert stats.chisquare(np.bincount(info["member"])).pvalue > 1e-3
    for _ in range(12):  # past the end of an episode
        assert np.array_equal(seen[:, -1], np.array([0, 0.25, 1])[info["member"]])
        seen, *_, info = vec.step(np.zeros(3000, int))


def test_reset_can_name_a_member_and_a_state():
    env = gym.make(ID, suite=suite_of("condition-rescheduling"), reference_rate=1)
    assert [env.reset(options={"member": k})[1]["member"] for k in (2, 0)] == [2, 0]
    seen, _ = env.reset(options={"member": 1, "state": {"wear": 120}})
    assert env.unwrapped.model.read(seen).wear == pytest.approx(120)
    with pytest.raises(InputError, match="wear must be at most 100 in member 0"):
        env.reset(options={"member": 0, "state": {"wear": 120}})
    for member in 3, -1, 0.5, [0, 1]:
        with pytest.raises(InputError, match="member must be a whole number from 0 to 2"):
            env.reset(options={"member": member})
    vec = gym.make_vec(ID, 3, suite=costs(1, 2, 3))
    assert vec.reset(options={"member": [2, 2, 0]})[1]["member"].tolist() == [2, 2, 0]


def test_a_new_generator_keeps_the_member():
    vec = gym.make_vec(ID, 50, suite=suite_of("condition-rescheduling"), reference_rate=1)
    members = vec.reset(seed=0)[1]["member"]
    vec.np_random = np.random.default_rng(1)
    assert np.array_equal(vec.step(np.zeros(50, int))[-1]["member"], members)


def test_each_member_is_rewarded_at_its_own_optimal_rate():
    suite = Suite([CONDITION.replace(cm_cost=cost) for cost in (300, 3000)])
    single, vec = gym.make(ID, suite=suite), copy.deepcopy(gym.make_vec(ID, 2, suite=suite))
    vec.reset(options={"member": [0, 1]})
    _, rewards, _, _, info = vec.step([0, 0])
    with warnings.catch_warnings(action="ignore"):
        optima = exact.solve(suite).details["costs"]
    assert (rewards + info["cost"]) / info["elapsed"] == pytest.approx(optima, rel=1e-3)
    single.reset(options={"member": 1})
    assert single.step(0)[1] == rewards[1]


def test_a_member_is_rendered_as_itself():
    env = gym.make(ID, suite=suite_of("lot-sizing"), render_mode="ansi")
    env.reset(options={"member": 2})
    env.step(7)
    assert env.render().startswith("member 2: period 2, wear")
    assert "last action: make 7" in env.render()


def test_a_members_picture_is_that_of_its_own_environment():
    suite = suite_of("k-out-of-n")
    pictures = []
    for model, options in (suite, {"member": 1}), (suite[1], None), (suite[0], None):
        env = make_env(model, render_mode="rgb_array")
        env.reset(seed=0, options=options)
        for action in [0, 0], [0, 0], [0, 1]:  # without an inspection, the beliefs are not random
            env.step(action)
        pictures.append(env.render())
    in_suite, alone, other_member = pictures
    assert np.array_equal(in_suite, alone)
    assert not np.array_equal(in_suite, other_member)


def test_the_context_leaves_out_what_follows_from_the_rest():
    assert suite_of("lot-sizing").context_names == ("demand[0].mean", "pm_cost")
    assert suite_of("age-rescheduling").context_names == ("lifetime.scale",)


@pytest.mark.parametrize(
    ("models", "message"),
    [
        ([], "models is empty"),
        (LOTS, "needs a list of models"),
        ("lot-sizing", "needs a list of models"),
        ([LOTS, "fleet"], "Member 1 is 'fleet'"),
        ([LOTS, CONDITION], "member 1 is condition-rescheduling where others are lot-sizing"),
        ([LOTS, LOTS.replace(discount=0.9, pm_cost=1)], "differs in discount. Give"),
        ([LOTS, LOTS.replace(demand=[5] * 3)], "horizon .* differs in demand"),
        ([LOTS, LOTS.replace(production_rate=1, cm_cost=1)], "actions.* in production_rate. Give"),
        ([LOTS, LOTS.replace(transitions=[[0.9, 0.1], [0, 1]])], "observations.* in transitions"),
        (
            [envs.ConditionRescheduling.preset(scale=scale) for scale in (3, 6)],
            "in tick and max_interval, whose default .* tick=0.5, max_interval=70",
        ),
        ([CONDITION, CONDITION.replace(availability=1)], "availability differs .* context=False"),
    ],
)
def test_what_cannot_share_a_coding_is_refused_by_its_field(models, message):
    with pytest.raises(InputError, match=message):
        Suite(models)


def test_without_a_context_fields_may_differ_in_form():
    models = [CONDITION, CONDITION.replace(availability=1)]
    hidden = gym.make(ID, suite=models, context=False, reference_rate=1).unwrapped.model
    assert hidden.observation_space() == CONDITION.observation_space()
    with pytest.raises(InputError, match="availability differs"):
        hidden.replace(context=True)


def test_an_endless_list_is_refused_at_once():
    with pytest.raises(TooLargeError, match="at most 10,000 members"):
        Suite(itertools.repeat(LOTS))
    with pytest.raises(TooLargeError, match="size must be at most 10,000"):
        maintgym.draw_suite(LOTS, {"pm_cost": (1, 2)}, 10**9)


def test_a_suite_like_another_must_fit_its_spaces():
    train = costs(100, 200)
    shifted = Suite([LOTS.replace(pm_cost=50)], like=train)
    assert train.observation_space().contains(gym.make(ID, suite=shifted).reset()[0])
    with pytest.raises(InputError, match="pm_cost lies over 100 times"):
        Suite([LOTS.replace(pm_cost=1e6)], like=train)
    with pytest.raises(InputError, match="The stock of member 0 reaches"):
        Suite([LOTS.replace(initial_inventory=500)], like=train)


def test_suites_drawn_from_one_set_of_ranges_share_their_scaling():
    ranges = {"scale": (2, 6), "availability.mean": (0.2, 0.8)}
    one, other = (maintgym.draw_suite("condition-rescheduling", ranges, 5, k) for k in (0, 1))
    assert one.like == other.like
    assert set(one).isdisjoint(other)
    assert one == maintgym.draw_suite("condition-rescheduling", ranges, 5, 0)
    assert one.context_of(one[0].replace(scale=3))[one.context_names.index("scale")] == 0.25
    fastest, slowest = (envs.ConditionRescheduling.preset(scale=scale) for scale in (6, 2))
    assert {(m.tick, m.max_interval) for m in one} == {(fastest.tick, slowest.max_interval)}


def test_whole_numbers_are_drawn_from_the_whole_range():
    drawn = maintgym.draw_suite(LOTS, {"demand": (3, 5)}, 10)
    assert {units for model in drawn for units in model.demand} == {3, 4, 5}


@pytest.mark.parametrize(
    ("ranges", "message"),
    [
        ({}, "at least one field"),
        ({"pm_cost": 5}, "pm_cost must be a pair"),
        ({"pm_cost": (9, 1)}, "pm_cost must be a pair"),
        ({"pm_cost": lambda: 1}, "must take one argument"),
        ({"pm_kost": (1, 9)}, "Did you mean 'pm_cost'"),
        ({"discount": (0.8, 0.9)}, "differs in discount"),
    ],
)
def test_bad_ranges_are_refused(ranges, message):
    with pytest.raises(InputError, match=message):
        maintgym.draw_suite(LOTS, ranges)


@pytest.mark.slow
@pytest.mark.parametrize("name", fixed.DESIGNS)
def test_the_fixed_suites_never_change(name):
    stored = json.loads((ROOT / "tests/stored/suites.json").read_text())[name]
    splits = {split: maintgym.suite(name, split) for split in fixed.SPLITS}
    for split, suite in splits.items():
        members = [
            {k: v for k, v in m.to_dict().items() if k in stored["fields"]} for m in suite[:50]
        ]
        contexts = np.array([suite.context_of(model) for model in suite])
        text = json.dumps([members, contexts.round(6).tolist()])
        assert hashlib.sha256(text.encode()).hexdigest() == stored[split]
        assert suite.observation_space() == splits["train"].observation_space()
        assert np.all((abs(contexts - 0.5) > 0.5 + 1e-9) == (split == "shifted"))
    assert [len(suite) for suite in splits.values()] == [1000, 50, 50]
    assert set(splits["test"]).isdisjoint(splits["train"])


def test_a_fixed_suite_is_named_by_its_split():
    env = gym.make(ID, suite="k-out-of-n@test", context=False)
    assert list(env.unwrapped.model) == list(maintgym.suite("k-out-of-n", "test"))
    wrong = {"fleet@test": "Unknown suite", "k-out-of-n@tset": "mean 'test'", "suite": "and split"}
    for name, message in wrong.items():
        with pytest.raises(InputError, match=message):
            exact.solve(name)

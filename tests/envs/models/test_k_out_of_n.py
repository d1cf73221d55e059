"""The simulator of hidden wear: its fields, its filter and its codings."""

import copy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import maintgym
from maintgym import InputError, TooLargeError, agents, exact
from maintgym.envs import KOutOfN, catalog
from maintgym.envs.core.names import slug
from support import vector_of
from support.systems import PUBLISHED, random_system, tree_cost

ID = "maintgym/KOutOfN-v0"


def wavy(model):
    """Uses every action, by a function of the belief."""

    def policy(seen):
        wear = model.read(seen).belief @ np.arange(max(model.states))
        return (5.3 * wear + np.arange(model.components)).astype(int) % 3

    return policy


def test_the_presets_are_the_published_instances():
    assert set(KOutOfN.presets) == set(PUBLISHED)
    for name, instance in PUBLISHED.items():
        assert KOutOfN.preset(name) == KOutOfN(**instance["fields"])


def test_its_name_has_three_hyphens_and_other_names_keep_theirs():
    assert catalog.find(ID) is catalog.find("k-out-of-n") is catalog.find("k_out_of_n") is KOutOfN
    assert slug("CBMPump") == "cbmpump"


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("true_state", [False, True])
def test_both_charges_give_the_cost_of_the_joint_chain(seed, true_state):
    model = random_system(seed, 3, periods=4, most_states=3, charge_true_state=true_state)
    run = maintgym.simulate(model, wavy(model), 40_000, seed)
    assert run.cost == pytest.approx(tree_cost(model, wavy(model)), abs=4 * run.stderr + 1e-9)


def test_the_belief_predicts_the_true_failures_over_a_long_run():
    model = KOutOfN.preset("4-of-5", charge_true_state=True, components=1, required=1)
    vec, expected, paid = vector_of(model.replace(failures_seen=False), 5000), [], []
    seen = vec.reset(seed=0)[0]
    for _ in range(49):
        expected.append(model.read(seen).belief[:, 0, -1])
        seen, *_, infos = vec.step(wavy(model)(seen))
        paid.append(infos["cost_failure"] / model.failure_cost)
    surprise, bands = np.array(paid) - expected, np.digitize(expected, [1e-9, 0.05, 0.2, 0.9])
    for band in np.unique(bands):
        by_episode = (surprise * (bands == band)).sum(axis=0)
        assert abs(by_episode.mean()) <= 4 * by_episode.std() / 5000**0.5 + 1e-6


def test_a_signal_is_reported_and_explains_the_belief():
    env = gym.make(ID, preset="2-of-3")
    assert env.reset(seed=0)[1]["signals"].tolist() == [-1, -1, -1]
    seen, reward, *_, info = env.step([0, 1, 2])
    assert (reward, info["signals"][:2].tolist()) == (-38, [-1, -1])
    ahead = np.array([0.6, 0.4, 0]) @ [[0.79, 0.21, 0], [0, 0.85, 0.15], [0, 0, 1]]
    after = (
        ahead * np.array([[0.9, 0.1, 0], [0.05, 0.9, 0.05], [0, 0.02, 0.98]])[:, info["signals"][2]]
    )
    assert env.unwrapped.model.read(seen).belief[2] == pytest.approx(after / after.sum())


def test_a_vector_reports_the_last_signals_apart_from_the_next_episodes():
    vec = gym.make_vec(ID, 3, periods=1, autoreset_mode="SameStep")
    vec.reset(seed=0)
    infos = vec.step(np.full((3, 2), 2))[4]
    assert infos["final_info"]["signals"].min() >= 0
    assert infos["signals"].max() == -1


def test_flat_actions_play_as_their_digits():
    apart, flat = (
        gym.make(ID, preset="2-of-3", actions=kind) for kind in ("multi-discrete", "discrete")
    )
    np.testing.assert_equal(apart.reset(seed=1), flat.reset(seed=1))
    for number in range(27):
        digits = np.unravel_index(number, (3, 3, 3))
        decision = vars(apart.unwrapped.model.decision(digits))
        assert flat.unwrapped.model.action(**decision) == number
        steps = apart.step(digits), flat.step(number)
        np.testing.assert_equal([info.pop("action") for *_, info in steps], [digits, number])
        np.testing.assert_equal(*steps)


def test_the_model_with_no_horizon_passes_gymnasiums_checks():
    check_env(gym.make(ID).unwrapped, skip_render_check=True)


def test_an_infinite_episode_is_only_truncated():
    env = gym.make(ID)
    env.reset(seed=0)
    assert [env.step([0, 0])[2:4] for _ in range(62)] == [(False, False)] * 61 + [(False, True)]


def test_hidden_wear_is_drawn_from_a_chosen_belief_and_again_for_a_new_generator():
    vec = gym.make_vec(ID, 4000, required=2, charge_true_state=True)
    vec.reset(seed=0, options={"state": {"belief": [[0.5, 0.2, 0.3], [1, 0, 0]]}})
    twin = copy.deepcopy(vec)
    twin.np_random = np.random.default_rng(1)
    down, again = (env.step(np.zeros((4000, 2), int))[1] < 0 for env in (vec, twin))
    assert down.mean() == pytest.approx(0.3, abs=0.03)
    assert (down & again).mean() == pytest.approx(0.09, abs=0.02)


def test_a_chosen_belief_must_sum_to_one():
    with pytest.raises(InputError, match="belief must sum to 1"):
        gym.make_vec(ID, 2).reset(options={"state": {"belief": [0.5, 0.2, 0.2]}})


def test_fewer_components_are_a_presets_first():
    assert KOutOfN.preset("1-of-3", components=2, failure_cost=240) == KOutOfN.preset("1-of-2")
    assert KOutOfN.preset("1-of-4").replace(components=1).repair_cost == (50,)


@pytest.mark.parametrize("required", [1, 20, 180, 200])
def test_200_components_simulate_as_the_closed_form_says(required):
    model = KOutOfN.preset("1-of-5", components=200, required=required, periods=20)
    for rule in ("do-nothing", "repair-on-failure"):
        found = exact.tune(model, rule)
        run = maintgym.simulate(model, found, 200)
        assert run.cost == pytest.approx(found.cost, abs=4 * run.stderr + 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algorithm", "fields"),
    [("ppo", {"components": 200, "required": 150}), ("dqn", {"actions": "discrete"})],
)
def test_it_trains_and_its_agents_are_saved(algorithm, fields):
    model = KOutOfN.preset(**fields)
    agent = agents.train(model, algorithm, 300, progress=False, n_envs=4)
    loaded = agents.load(agent.save("a.agent"))
    assert maintgym.simulate(model, loaded, 4).cost == maintgym.simulate(model, agent, 4).cost


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"required": 3}, "required is 3; give at most 2"),
        ({"components": 201}, "components: should be at most 200"),
        ({"discount": 1}, "give periods, or a discount"),
        ({"initial_belief": [0.5, 0.4, 0]}, "initial_belief: it sums to 0.9"),
        ({"initial_belief": [1, 0]}, "initial_belief has 2 entries for component 1"),
        ({"inspection": [[1], [1]]}, "inspection has 2 rows for component 1"),
        ({"inspection": [[1], [0.5, 0.5], [1]]}, "row 1 has 2 entries"),
        ({"inspection": [[1, 0], [0.5, 0.6], [0, 1]]}, "row 1 sums to 1.1"),
        ({"repair_cost": [1, 2, 3]}, "repair_cost lists 3 components"),
        ({"repair_success": 1.5}, "repair_success: should be at most 1"),
        ({"actions": "flat"}, "'multi-discrete' or 'discrete'"),
    ],
)
def test_a_bad_field_is_named(fields, message):
    with pytest.raises(InputError, match=message):
        KOutOfN.preset(**fields)


def test_what_needs_flat_actions_says_so():
    with pytest.raises(TooLargeError, match="up to 10 components"):
        KOutOfN.preset(components=11, actions="discrete")
    with pytest.raises(InputError, match='Set actions="discrete"'):
        agents.train("k-out-of-n", "dqn")

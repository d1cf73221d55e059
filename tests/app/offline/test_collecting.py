"""`collect`: its rows, and above all the probabilities of its actions."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

import maintgym
from maintgym import InputError, TooLargeError, collect, exact, tabulate
from maintgym.envs import AgeRescheduling, Fleet, KOutOfN, LotSizing
from maintgym.envs.engine import actions
from maintgym.offline import exploration
from support import every_model, random_policy, vector_of
from support.own_envs import Belt, Bottler, Kiln

LOTS = LotSizing.preset(demand=(3, 5, 2))
FLEET = Fleet.preset(machines=3, crews=2, periods=3, initial_state=2)
PAIR = KOutOfN.preset(observation="state", periods=3)


def stochastic(model):
    """Uneven probabilities, by column if the actions have several choices in each."""
    space = model.action_space()
    if not isinstance(space, spaces.MultiDiscrete):
        return random_policy(model)
    rng = np.random.default_rng(0)
    by_column = rng.dirichlet([5] * space.nvec[0], len(space.nvec))
    return lambda seen: np.tile(by_column, (len(seen), 1, 1))


def softened(policy, model, share):
    """A policy that mostly follows another, with one probability for each joint action."""
    space = model.action_space()

    def probabilities(seen):
        rows = actions.to_rows(space, policy(seen), len(seen))
        own = np.eye(actions.count(space))[actions.numbers_of(space, rows)]
        return (1 - share) * own + share / actions.count(space)

    return probabilities


def probability_played(model, policy, data):
    """By brute force: add up the probabilities of all the actions that are played as the logged."""
    space = model.action_space()
    probabilities = policy(data.observations)
    total = np.zeros(len(data))
    for number, action in enumerate(actions.every_action(space)):
        asked = np.broadcast_to(action, data.actions.shape)
        is_same = model.allowed(data.observations, asked) == data.actions
        total += probabilities[:, number] * is_same.reshape(len(data), -1).all(axis=1)
    return total


def importance_sampled(model, target, data):
    """The per-decision estimate of a policy's cost, and its standard error."""
    ratios = probability_played(model, target, data) / data.probabilities
    weights = ratios.reshape(data.episodes, -1).cumprod(axis=1)
    discounts = model.gamma ** np.arange(weights.shape[1])
    costs = -(weights * data.rewards.reshape(weights.shape)) @ discounts
    return costs.mean(), costs.std() / np.sqrt(len(costs))


@pytest.mark.parametrize("is_random", [False, True], ids=["deterministic", "stochastic"])
@pytest.mark.parametrize("model", [LOTS, FLEET, PAIR], ids=lambda model: model.slug())
def test_importance_sampling_is_unbiased(model, is_random):
    best = exact.solve(model).policy
    logging = stochastic(model) if is_random else best
    data = collect(model, logging, 60_000, explore=0.4)
    target = softened(best, model, 0.5 if is_random else 0.7)
    truth = exact.evaluate(model, target).cost

    estimate, stderr = importance_sampled(model, target, data)
    assert abs(estimate - truth) < 4 * stderr
    assert stderr < 0.04 * truth


@pytest.mark.parametrize(
    "model", [LOTS, FLEET, KOutOfN.preset("2-of-3")], ids=lambda model: model.slug()
)
def test_each_first_action_is_as_frequent_as_its_probability_says(model):
    data = collect(model, stochastic(model), 5_000, explore=0.3)
    is_first = np.roll(data.terminations | data.truncations, 1)
    played = data.actions[is_first].reshape(data.episodes, -1)
    _, places, counts = np.unique(played, axis=0, return_index=True, return_counts=True)
    stated = data.probabilities[is_first][places]

    assert len(stated) > 3
    assert stated.sum() == pytest.approx(1)
    assert (abs(counts - 5_000 * stated) < 4 * np.sqrt(5_000 * stated)).all()


@pytest.mark.parametrize("crews", [1, 2, 4])
def test_a_fleets_probabilities_by_column_are_those_of_listing_every_action(crews):
    model = Fleet.preset(machines=4, crews=crews)

    def flags(seen):
        return 0.2 + 0.6 * np.sin(seen[:, 1:] * 3 + np.arange(4)) ** 2

    def listed(seen):
        every = actions.every_action(model.action_space())
        return np.where(every, flags(seen)[:, None], 1 - flags(seen)[:, None]).prod(axis=2)

    data = collect(model, flags, 50, explore=0.25)
    allowed = (actions.every_action(model.action_space()).sum(axis=1) <= crews).sum()
    expected = 0.75 * probability_played(model, listed, data) + 0.25 / allowed
    assert data.probabilities == pytest.approx(expected, rel=1e-5)
    assert data.actions.sum(axis=1).max() == crews


def test_a_fleet_with_too_many_actions_to_list_is_explored_uniformly():
    model = Fleet.preset(machines=40, crews=2, periods=5)
    data = collect(model, lambda seen: np.zeros((len(seen), 40)), 2_000, explore=1)
    assert data.probabilities == pytest.approx(1 / (1 + 40 + 780))
    assert (data.actions.sum(axis=1) == 2).mean() == pytest.approx(780 / 821, abs=0.01)


def test_a_masked_action_is_logged_as_it_was_played():
    data = collect(LOTS, lambda seen: np.zeros(len(seen), int), 20)
    assert data.actions[0] > 0  # demand must be met
    assert data.masks[np.arange(len(data)), data.actions].all()
    assert (data.masks == LOTS.masks(data.observations)).all()
    assert (data.probabilities == 1).all()


@every_model
def test_with_no_exploring_the_episodes_are_those_of_simulate(name):
    model = maintgym.envs.catalog.find(name).preset()
    space = model.action_space()
    if isinstance(space, spaces.Box):
        model = model.replace(actions="discrete")
    action = actions.every_action(model.action_space())[1]

    def policy(seen):
        return np.broadcast_to(action, (len(seen), *action.shape))

    data = collect(model, policy, 30, seed=3)
    is_last = data.terminations | data.truncations
    assert (data.episodes, is_last[-1]) == (30, True)
    assert (data.next_observations[:-1] == data.observations[1:])[~is_last[:-1]].all()

    if model.declared.criterion.per_time:
        cost = -data.rewards.sum() / data.elapsed.sum()
    else:
        episodes = np.split(data.rewards, np.flatnonzero(is_last)[:-1] + 1)
        cost = -np.mean([rewards @ model.gamma ** np.arange(len(rewards)) for rewards in episodes])
    assert cost == pytest.approx(maintgym.simulate(model, policy, 30, seed=3).cost)


def test_a_renewal_models_rewards_are_its_costs_alone():
    model = AgeRescheduling.preset()
    data = collect(model, exact.solve(model), 500)
    assert (data.rewards <= 0).all()
    assert ((data.rewards == 0) & (data.elapsed > 0)).any()


def test_a_tabulated_model_is_logged_in_its_own_spaces():
    model = tabulate(gym.wrappers.TimeLimit(Bottler(), 4))
    data = collect(model, exact.solve(model), 300, explore=0.5)
    assert data.observations.keys() == {"stock", "worn"}
    assert data.actions.shape == (1200, 2)
    assert set(data.probabilities) == {0.5 / 8, 0.5 + 0.5 / 8}


def test_a_policy_with_memory_is_told_what_was_played():
    """The belt's age is seen, so the policy's own action is known from the observation."""
    model = tabulate(Belt())
    data = collect(model, exact.solve(model), 200, explore=0.3)
    assert set(data.probabilities.round(9)) == {0.15, 0.85}
    assert (data.probabilities > 0.5).mean() == pytest.approx(0.85, abs=0.02)
    is_own = data.probabilities > 0.5
    assert not data.actions[is_own & (data.observations[:, 0] == 0)].any()


def test_steps_of_unequal_length_are_logged_with_their_times():
    model = tabulate(Kiln(), average=True, duration="days")
    data = collect(model, exact.solve(model), 20, explore=0.1)
    assert {1, 7} <= set(data.elapsed)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"episodes": 0}, "episodes"),
        ({"explore": 1.5}, "explore must be a probability"),
        ({"explore": "0.1"}, "explore must be a probability"),
        ({"explore": np.nan}, "explore must be a probability"),
        ({"seed": -1}, "seed"),
    ],
)
def test_a_bad_argument_is_refused_by_name(arguments, message):
    with pytest.raises(InputError, match=message):
        collect(LOTS, random_policy(LOTS), **{"episodes": 5} | arguments)


def test_a_policy_that_draws_its_own_numbers_is_refused():
    rng = np.random.default_rng(0)
    with pytest.raises(InputError, match="return its action probabilities"):
        collect(LOTS, lambda seen: rng.integers(5, size=len(seen)), 5)


def test_continuous_actions_are_refused():
    model = AgeRescheduling.preset(actions="continuous")
    with pytest.raises(InputError, match='actions="discrete"'):
        collect(model, random_policy(model), 5)


def test_too_many_rows_are_refused_before_any_is_played(monkeypatch):
    monkeypatch.setattr(exploration, "_from_list", None)
    with pytest.raises(TooLargeError, match="Collect fewer at a time"):
        collect(LOTS, random_policy(LOTS), 10**9)


# The played action in `info`.


def test_info_has_the_action_that_was_played():
    env = gym.make("maintgym/LotSizing-v0", demand=(3, 5, 2))
    seen, _ = env.reset(seed=0)
    played = env.step(0)[-1]["action"]
    assert played == LOTS.allowed(seen[None], [0])[0] > 0


def test_a_vector_environments_info_has_the_actions_that_were_played():
    env = vector_of(FLEET, 4)
    env.reset(seed=0)
    played = env.step(np.ones((4, 3), np.int8))[-1]["action"]
    assert env.action_space.contains(played)
    assert (played.sum(axis=1) == 2).all()


def test_each_agents_info_has_its_own_action():
    env = maintgym.parallel_env(FLEET)
    env.reset(seed=0)
    infos = env.step(dict.fromkeys(env.agents, 1))[-1]
    assert sorted(info["action"] for info in infos.values()) == [0, 1, 1]

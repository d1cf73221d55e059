"""The solver of any finite MDP, beside brute force, QuantEcon and simulation."""

import itertools

import numpy as np
import pytest
from scipy import sparse

import maintgym
from maintgym import InputError, exact
from maintgym.envs import LotSizing, Tabular
from support import assert_simulation_agrees, command


def random_table(seed, states=4, actions=3, density=0.5):
    """Sparse enough to be periodic, or to have several classes, now and then."""
    rng = np.random.default_rng(seed)
    weights = rng.random((actions, states, states)) * (
        rng.random((actions, states, states)) < density
    )
    empty = np.nonzero(weights.sum(axis=2) == 0)
    weights[(*empty, rng.integers(states, size=len(empty[0])))] = 1
    return weights / weights.sum(axis=2, keepdims=True), rng.normal(size=(states, actions)), rng


def every_policy(transitions, costs):
    states = np.arange(len(costs))
    for actions in itertools.product(range(len(transitions)), repeat=len(states)):
        yield np.array(actions), transitions[actions, states], costs[states, actions]


def long_run_rate(matrix, costs, durations, initial):
    """A lazy chain has the same limit, and is never periodic."""
    limit = (matrix + np.eye(len(costs))) / 2
    for _ in range(45):
        limit = limit @ limit
        limit /= limit.sum(axis=1, keepdims=True)
    recurrent = limit.diagonal() > 1e-9
    return initial @ limit[:, recurrent] @ ((limit @ costs) / (limit @ durations))[recurrent]


@pytest.mark.parametrize("seed", range(12))
def test_a_discounted_optimum_is_the_best_of_every_policy(seed):
    transitions, costs, rng = random_table(seed)
    discount, initial = rng.choice([0.5, 0.95, 0.9999]), rng.dirichlet(np.ones(4))
    model = Tabular(transitions, costs, initial=initial, discount=discount)
    totals = {
        tuple(actions): initial @ np.linalg.solve(np.eye(4) - discount * matrix, paid)
        for actions, matrix, paid in every_policy(transitions, costs)
    }
    best = exact.solve(model)
    assert abs(best.cost - min(totals.values())) <= best.error + 1e-11 * abs(best.cost)
    assert best.error < 1e-8 * max(abs(best.cost), 1)
    assert totals[tuple(best.policy(np.arange(4)))] == pytest.approx(best.cost)
    other = (2, 0, 1, 1)
    assert exact.evaluate(model, lambda state: other[state]).cost == pytest.approx(totals[other])


@pytest.mark.parametrize("seed", range(40))
def test_an_average_optimum_is_the_best_of_every_policy_whatever_the_classes(seed):
    transitions, costs, rng = random_table(seed, density=0.2)
    durations, initial = rng.uniform(0.2, 5, costs.shape), rng.dirichlet(np.ones(4))
    model = Tabular(transitions, costs, initial=initial, average=True, durations=durations)
    rates = {
        tuple(actions): long_run_rate(matrix, paid, durations[range(4), actions], initial)
        for actions, matrix, paid in every_policy(transitions, costs)
    }
    best = exact.solve(model)
    assert best.cost == pytest.approx(min(rates.values()), abs=1e-9)
    assert rates[tuple(best.policy(np.arange(4)))] == pytest.approx(best.cost, abs=1e-9)
    other = (2, 0, 1, 1)
    assert exact.evaluate(model, lambda s: other[s]).cost == pytest.approx(rates[other], abs=1e-9)


@pytest.mark.parametrize("seed", range(25))
def test_a_total_until_the_end_is_the_best_of_the_policies_that_end(seed):
    transitions, costs, _ = random_table(seed, density=0.3)
    costs = abs(costs)
    totals = []
    for _, matrix, paid in every_policy(transitions, costs):
        going_on = matrix[:3, :3]
        reached = np.linalg.matrix_power(np.eye(3) + going_on, 3)[0] > 0
        kept = going_on[np.ix_(reached, reached)]
        if abs(np.linalg.eigvals(kept)).max() < 1 - 1e-9:
            totals.append(np.linalg.solve(np.eye(len(kept)) - kept, paid[:3][reached])[0])
    model = Tabular(transitions, costs, terminal=[3])
    if totals:
        assert exact.solve(model).cost == pytest.approx(min(totals))
    else:
        with pytest.raises(InputError, match="No policy is sure to end"):
            exact.solve(model)


@pytest.mark.parametrize("criterion", [{"discount": 0.97}, {"discount": 0.9, "periods": 7}])
def test_a_large_sparse_table_has_the_optimum_that_quantecon_finds(criterion):
    markov = pytest.importorskip("quantecon.markov")
    rng, states = np.random.default_rng(0), 2000
    rows = np.repeat(np.arange(states), 3)
    matrices = [
        sparse.csr_array(
            (np.full(len(rows), 1 / 3), (rows, rng.integers(states, size=len(rows)))),
            (states, states),
        )
        for _ in range(3)
    ]
    costs = rng.normal(size=(states, 3))
    model = Tabular(matrices, costs, **criterion)
    pairs = np.tile(np.arange(states), 3), np.repeat(np.arange(3), states)
    peer = markov.DiscreteDP(-costs.T.ravel(), sparse.vstack(matrices), model.discount, *pairs)
    if model.periods:
        values = markov.backward_induction(peer, model.periods)[0][0]
    else:
        values = peer.solve("modified_policy_iteration", epsilon=1e-10).v
    assert exact.solve(model).cost == pytest.approx(-values[0], 1e-9)


def test_a_slowly_mixing_chain_of_many_states_has_its_closed_form():
    """A lazy walk that is reflected at both ends is uniform in the long run."""
    states = 3000
    walk = sparse.diags_array([0.5, 0.5], offsets=[-1, 1], shape=(states, states)).tolil()
    walk[0, 0] = walk[-1, -1] = 0.5
    model = Tabular([walk], np.arange(states)[:, None], average=True)
    assert exact.solve(model).cost == pytest.approx((states - 1) / 2, 1e-8)


CRITERIA = {
    "periods": {"periods": 6},
    "discount": {"discount": 0.6},
    "total": {"terminal": [3]},
    "average": {"average": True, "durations": [[1, 2, 3]] * 4},
    "average over episodes": {"average": True, "terminal": [3]},
}
each_criterion = pytest.mark.parametrize("criterion", CRITERIA.values(), ids=list(CRITERIA))


def profitable(criterion):
    transitions, costs, _ = random_table(1, density=1)
    return Tabular(transitions, costs - 2, initial=[0.5, 0.5, 0, 0], **criterion)


UNEVEN = [np.roll([0.7, 0.2, 0.1], state) for state in range(4)]


def uneven(observation):
    return UNEVEN[np.ravel(observation)[-1]]


@each_criterion
def test_a_gap_is_the_excess_over_the_size_of_a_negative_optimum(criterion):
    model = profitable(criterion)
    result = exact.evaluate(model, uneven)
    assert result.optimum < result.cost < 0
    assert result.excess == pytest.approx(result.cost - result.optimum)
    assert result.gap == pytest.approx(result.excess / -result.optimum)
    assert_simulation_agrees(model, uneven, result.cost, episodes=1500)

    played = maintgym.play(model, uneven, episodes=600)
    assert 0 < played.gap_stderr < result.gap / 10
    assert played.gap == pytest.approx(result.gap, abs=4 * played.gap_stderr)
    assert played.gap_range[0] < played.gap < played.gap_range[1]
    assert played.excess == pytest.approx(played.gap * -result.optimum)

    regret = exact.regret(model, uneven)
    assert regret.losses.sum() == pytest.approx(result.excess)
    assert "take action" in str(regret.worst(1)[0])
    assert "excess" in str(maintgym.compare(model, {"uneven": uneven}, episodes=300))


@each_criterion
def test_the_optimum_plays_without_regret_and_has_the_values_of_its_cost(criterion):
    model = profitable(criterion)
    best = exact.solve(model)
    assert maintgym.play(model, best, episodes=50).gap == 0
    assert_simulation_agrees(model, best, best.cost, episodes=20_000)
    starts = [[0, 0], [0, 1]] if model.periods else [0, 1]
    start_value = model.episode_starts[:2] @ best.value(starts)
    assert start_value == pytest.approx(0 if model.average else best.cost, abs=1e-9)
    assert best.action_values(starts).min(axis=1) == pytest.approx(best.value(starts))
    own = exact.evaluate(model, best).action_values(starts)
    assert own == pytest.approx(best.action_values(starts), abs=1e-9)


def test_an_optimum_of_0_gives_an_infinite_gap_and_a_plain_excess():
    model = Tabular([[[1]], [[1]]], [[0, 2]], periods=3)
    result = exact.evaluate(model, lambda observation: 1)
    assert (result.optimum, result.excess, result.gap) == (0, 6, np.inf)
    assert exact.evaluate(model, exact.solve(model)).gap == 0
    assert maintgym.compare(model, {"dear": lambda _: 1}, episodes=10)["dear"].excess == 6


def loop_or_end(cost_of_looping, cost_of_ending):
    stay, leave = np.eye(2), [[0, 1], [0, 1]]
    return Tabular([stay, leave], [[cost_of_looping, cost_of_ending], [0, 0]], terminal=[1])


def test_a_policy_that_never_ends_is_refused_unless_it_costs_nothing():
    with pytest.raises(InputError, match="may never end an episode: it keeps coming back to 0"):
        exact.evaluate(loop_or_end(1, 5), lambda state: 0)
    assert exact.evaluate(loop_or_end(0, -5), lambda state: 0).gap == 1
    assert exact.solve(loop_or_end(0, 5)).cost == 0
    with pytest.raises(InputError, match="gain without end"):
        exact.solve(loop_or_end(-1, 5))


def test_a_simulation_that_never_ends_is_refused(monkeypatch):
    monkeypatch.setattr("maintgym.envs.adapters.batch.MOST_STEPS_WITH_NO_END", 500)
    for score in maintgym.simulate, maintgym.play:
        with pytest.raises(InputError, match="may never end"):
            score(loop_or_end(1, 7), lambda state: 0, episodes=2)


def test_an_absorbing_state_with_no_costs_ends_an_episode():
    model = Tabular([[[0.5, 0.5], [0, 1]]], [[3], [0]])
    assert exact.solve(model).cost == pytest.approx(6)
    assert_simulation_agrees(model, exact.solve(model), episodes=2000)


def test_where_no_state_renews_every_policy_a_sampled_rate_has_no_gap():
    wait, replace = [[0.9, 0.1], [0, 1]], [[1, 0], [1, 0]]
    model = Tabular([wait, replace], [[0, 5], [9, 5]], average=True)
    assert exact.evaluate(model, lambda state: 0).cost == pytest.approx(9)
    played = maintgym.play(model, lambda state: 0, episodes=4)
    assert np.isnan(played.gap)
    assert "first 1,000 steps" in " ".join(played.notes)
    assert maintgym.compare(model, episodes=10)["optimum"].cost == pytest.approx(5 / 11)


def test_an_action_that_is_not_allowed_is_played_as_the_first_that_is():
    stay, broken = np.eye(2), [[np.nan, 0], [0, 1]]
    allowed = [[True, False], [True, True]]
    model = Tabular([stay, broken], [[4, -np.inf], [0, 0]], allowed=allowed, periods=2)
    assert exact.solve(model).cost == exact.evaluate(model, lambda _: 1).cost == 8
    assert maintgym.simulate(model, lambda _: 1, episodes=2).cost == 8


@pytest.mark.parametrize("fields", [{"discount": 0.9}, {}], ids=["discounted", "total"])
def test_an_export_reads_back_with_its_optimum_and_its_observations(fields):
    original = LotSizing.preset(demand=[2, 3, 1, 4], **fields)
    rule = exact.tune(original, "lot-for-lot")
    model = Tabular.from_export(exact.mdp(original))
    assert exact.solve(model).cost == pytest.approx(exact.solve(original).cost, 1e-12)
    assert exact.evaluate(model, lambda seen: rule.policy(seen)).cost == pytest.approx(rule.cost)


def test_the_export_that_0_3_0_stored_reads_back():
    from support import ROOT

    path = ROOT / "tests" / "stored" / "release-0.3.0" / "inspections.npz"
    assert exact.solve(path).cost == pytest.approx(exact.solve("inspection-planning").cost, 1e-12)


@each_criterion
def test_a_table_goes_out_to_a_file_and_back(criterion, monkeypatch):
    model = profitable(criterion)
    monkeypatch.setattr("support.a_table", model, raising=False)
    assert command("export", "support:a_table", "table.npz").code == 0
    solved = command("solve", "table.npz", "--json").json
    assert solved["cost"] == pytest.approx(exact.solve(model).cost, 1e-10)

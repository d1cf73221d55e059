"""The planner against exhaustive search on tiny systems, and against KOutOfN's brackets."""

import itertools

import numpy as np
import pytest

from maintgym import InputError, TooLargeError, envs, exact
from maintgym.exact import cache, lookup
from maintgym.exact.best_response import rule, search
from maintgym.exact.models.crack_growth.solver import system_of
from maintgym.exact.models.k_out_of_n import rules, solver
from support import assert_simulation_agrees
from support.cracks import INSPECT, REPAIR, WAIT, down, tiny, tree_cost

pytestmark = pytest.mark.slow
NAME = "best-response"
THREE = envs.KOutOfN.preset("2-of-3", periods=6, setup_cost=4)


def pair_optimum(model):
    """What `tree_cost` finds for two components, with a whole level of the tree in each array."""

    def values(period, ages, beliefs):
        """Each row is a history of one component. The result is by pair of rows."""
        count = len(ages)
        if period == model.periods:
            return np.zeros((count, count))
        new = np.tile(model.initial, (count, 1))
        grown = np.einsum("rs,rst->rt", beliefs, model.chains[ages])
        chances = (grown @ model.signal_probabilities).T
        posteriors = grown * model.signal_probabilities.T[:, None] / chances[..., None]

        # The four branches are to wait, to repair, and to inspect with either signal.
        next_ages = np.concatenate([ages + 1, 0 * ages, ages + 1, ages + 1])
        later = values(period + 1, next_ages, np.vstack([grown, new, *posteriors]))
        later = later.reshape(4, count, 4, count)
        weights = np.zeros((3, 4, count))
        weights[WAIT, 0] = weights[REPAIR, 1] = 1
        weights[INSPECT, 2:] = chances

        def pair_down(first, second):
            return down(model, [first.T[:, :, None], second.T[:, None, :]])

        start = pair_down(beliefs, beliefs)
        prices = 0, model.repair_cost, model.inspection_cost
        options = []
        for action in itertools.product(range(3), repeat=2):
            mended = pair_down(*(new if each == REPAIR else beliefs for each in action))
            end = pair_down(*(new if each == REPAIR else grown for each in action))
            published = np.where(end >= start, end - start, end)
            risk = end - mended if model.risk == "onset" else published
            cost = model.failure_cost * risk + model.setup_cost * any(action)
            cost += sum(prices[each] for each in action)
            ahead = np.einsum("ar,bs,arbs->rs", *weights[list(action)], later)
            options.append(cost + model.discount * ahead)
        return np.min(options, axis=0)

    return values(0, np.zeros(1, int), model.initial[None]).item()


@pytest.mark.parametrize("risk", ["onset", "published"])
@pytest.mark.parametrize("seed", [0, 3])
def test_the_two_exhaustive_searches_of_crack_growth_agree(seed, risk):
    model = tiny(seed, periods=3, risk=risk, setup_cost=seed % 2)
    assert pair_optimum(model) == pytest.approx(tree_cost(model), rel=1e-12)


@pytest.mark.parametrize("seed", range(6))
def test_one_crack_growth_component_is_solved_exactly(seed):
    model = tiny(seed, components=1, periods=5, risk="onset", setup_cost=seed % 2)
    best, planned = tree_cost(model), exact.rule(model, NAME, caution=1)
    assert search.PlanSearch(system_of(model)).best().cost == pytest.approx(best, rel=5e-4)
    assert tree_cost(model, planned.policy) == pytest.approx(best, rel=5e-4)


@pytest.mark.parametrize("risk", ["onset", "published"])
@pytest.mark.parametrize("seed", range(6))
def test_two_crack_growth_components_beside_exhaustive_search(seed, risk):
    model = tiny(seed, risk=risk, setup_cost=seed % 2)
    best, planned = pair_optimum(model), exact.tune(model, NAME)
    cost = tree_cost(model, planned.policy)
    assert best - 1e-9 <= cost <= tree_cost(model, lambda _: [0, 0]) + 1e-9
    assert abs(planned.cost - cost) <= 4 * planned.error + 1e-9
    if risk == "onset":  # only that risk is planned for, beyond the next period
        assert cost <= 1.03 * best
        assert search.PlanSearch(system_of(model)).best().cost >= best - 1e-9


def test_the_exact_cost_of_crack_growth_controllers_is_what_they_cost_in_the_simulator():
    model = tiny(3, components=4, required=3, periods=6, risk="onset", setup_cost=0.5)
    system = system_of(model)
    found, own = search.PlanSearch(system).best(), system.kinds[0]
    controllers = [found.responses[k].controller for k in found.choices]
    branches = {
        (op, s): b for b, (op, s) in enumerate(zip(own.operations, [-1, -1, 0, 1], strict=True))
    }

    class Controllers:
        def predict(self, observation, state=None, episode_start=None, signals=None):
            plans = np.zeros((len(observation), 4), int)
            for i, each in enumerate(controllers):
                first, stop = each.spans[0, 0]
                plans[:, i] = first + (each.alphas[first:stop] @ own.initial).argmin()
                for row in np.flatnonzero(~episode_start):
                    # Rows that have no episode left to play stand still, and match no branch.
                    branch = branches.get((each.operations[state[row, i]], signals[row, i]), 0)
                    plans[row, i] = each.successors[state[row, i], branch]
            return np.column_stack(
                [c.operations[p] for c, p in zip(controllers, plans.T, strict=True)]
            ), plans

    assert found.outcomes[:, -1].sum() > 0.2 * found.cost
    assert_simulation_agrees(model, Controllers(), found.cost, episodes=10_000)


def test_a_crack_growth_plan_is_stored(monkeypatch):
    model = tiny(9, periods=5)
    monkeypatch.setattr(cache, "COSTLY_SECONDS", 0)
    first = exact.tune(model, NAME)
    lookup.forget_solvers()
    monkeypatch.setattr(rule, "PlanSearch", None)
    again = exact.tune(model, NAME)
    assert (again.cost, again.error, again.parameters) == (
        first.cost,
        first.error,
        first.parameters,
    )
    assert tree_cost(model, again.policy) == tree_cost(model, first.policy)


def test_a_k_out_of_n_plan_is_near_its_bracket():
    planned = exact.rule(THREE, NAME, caution=1)
    assert 0 <= exact.evaluate(THREE, planned).gap_range[1] < 0.02


def test_a_k_out_of_n_plan_costs_the_same_on_signals():
    signals = THREE.replace(observation="signals", actions="discrete")
    cost = exact.rule(THREE, NAME, caution=1).cost
    assert_simulation_agrees(signals, exact.rule(signals, NAME, caution=1), cost, 2000)


def test_a_k_out_of_n_plan_and_its_bracket_are_stored_side_by_side(monkeypatch):
    monkeypatch.setattr(cache, "COSTLY_SECONDS", 0)
    model = envs.KOutOfN.preset("1-of-2", periods=3, setup_cost=4)

    def results():
        both = exact.rule(model, NAME, caution=1), exact.solve(model)
        return [(each.cost, each.error) for each in both]

    first = results()
    lookup.forget_solvers()
    monkeypatch.setattr(rule, "PlanSearch", None)
    monkeypatch.setattr(solver, "bracket", None)
    assert results() == first


def test_one_k_out_of_n_component_is_inside_its_bracket():
    model = envs.KOutOfN.preset("2-of-5", components=1, required=1, periods=8)
    best, found = exact.solve(model), search.PlanSearch(rules.system_of(model)).best()
    assert best.cost - best.error <= found.cost <= best.cost * (1 + 5e-4)


@pytest.mark.long
def test_it_beats_threshold_on_a_k_out_of_n_of_fifty():
    model = envs.KOutOfN.preset("4-of-5", components=50, required=40)
    planned, threshold = exact.tune(model, NAME), exact.tune(model, "threshold")
    assert planned.cost + 3 * planned.error < threshold.cost - 3 * threshold.error


def test_k_out_of_n_is_refused_without_a_horizon():
    with pytest.raises(InputError, match="best-response needs periods"):
        exact.tune("k-out-of-n", NAME)


def test_crack_growth_is_refused_past_the_size_limit():
    long = envs.CrackGrowth.preset(periods=150)
    with pytest.raises(TooLargeError, match="too large for best-response"):
        exact.tune(long, NAME)
    assert NAME not in lookup.solver_for(long).usable_rules


@pytest.mark.parametrize("caution", ["high", True, 0, 1001, float("nan")])
def test_a_bad_caution_for_crack_growth_is_named(caution):
    with pytest.raises(InputError, match="caution must be a number above 0 and up to 1,000"):
        exact.rule("crack-growth", NAME, caution=caution)


def test_a_crack_growth_plan_refuses_a_belief_of_zeros():
    model = tiny(0)
    policy = exact.rule(model, NAME, caution=1).policy
    with pytest.raises(InputError, match="sum to 1"):
        policy(0 * model.observe())

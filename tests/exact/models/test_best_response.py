"""The planner against exhaustive search on tiny systems, and against KOutOfN's brackets."""

import numpy as np
import pytest

from maintgym import InputError, TooLargeError, envs, exact
from maintgym.exact import cache, lookup
from maintgym.exact.best_response import rule, search
from maintgym.exact.models.crack_growth.solver import system_of
from maintgym.exact.models.k_out_of_n import rules
from support import assert_simulation_agrees
from support.cracks import tiny, tree_cost

pytestmark = pytest.mark.slow
NAME = "best-response"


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
    best, planned = tree_cost(model), exact.tune(model, NAME)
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


def test_k_out_of_n_gets_it_near_its_bracket_and_keeps_both_in_the_cache(monkeypatch):
    monkeypatch.setattr(cache, "COSTLY_SECONDS", 0)
    model = envs.KOutOfN.preset("2-of-3", periods=6, setup_cost=4)
    planned = exact.rule(model, NAME, caution=1)
    assert 0 <= exact.evaluate(model, planned).gap_range[1] < 0.02
    signals = model.replace(observation="signals", actions="discrete")
    assert_simulation_agrees(signals, exact.rule(signals, NAME, caution=1), planned.cost, 2000)


def test_one_k_out_of_n_component_is_inside_its_bracket():
    model = envs.KOutOfN.preset("2-of-5", components=1, required=1, periods=8)
    best, found = exact.solve(model), search.PlanSearch(rules.system_of(model)).best()
    assert best.cost - best.error <= found.cost <= best.cost * (1 + 5e-4)


@pytest.mark.long
def test_it_beats_threshold_on_a_k_out_of_n_of_fifty():
    model = envs.KOutOfN.preset("4-of-5", components=50, required=40)
    planned, threshold = exact.tune(model, NAME), exact.tune(model, "threshold")
    assert planned.cost + 3 * planned.error < threshold.cost - 3 * threshold.error


def test_it_is_refused_without_a_horizon_or_past_its_limit():
    with pytest.raises(InputError, match="best-response needs periods"):
        exact.tune("k-out-of-n", NAME)
    long = envs.CrackGrowth.preset(periods=150)
    with pytest.raises(TooLargeError, match="too large for best-response"):
        exact.tune(long, NAME)
    assert NAME not in lookup.solver_for(long).usable_rules
    with pytest.raises(InputError, match="caution must be a number above 0"):
        exact.rule("crack-growth", NAME, caution="high")
    with pytest.raises(InputError, match="sum to 1"):
        exact.rule(model := tiny(0), NAME, caution=1).policy(0 * model.observe())

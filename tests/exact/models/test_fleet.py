import functools
import itertools

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from maintgym import TooLargeError, agents, compare, exact
from maintgym.envs import Fleet
from maintgym.exact.lookup import solver_for
from support import assert_simulation_agrees, random_policy


def random_model(seed, most=3, **fields):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(2, 5, rng.integers(1, most + 1))
    chains = [np.triu(rng.random((n, n))) + np.eye(n) for n in sizes]
    defaults = {
        "machines": len(sizes),
        "periods": rng.integers(1, 7),
        "transitions": [chain / chain.sum(axis=1, keepdims=True) for chain in chains],
        "running_cost": [np.sort(rng.exponential(40, n)) for n in sizes],
        "pm_cost": rng.uniform(0, 30, len(sizes)),
        "repair_cost": rng.uniform(10, 80, len(sizes)),
        "crews": rng.integers(0, len(sizes) + 2),
        "setup_cost": rng.uniform(0, 40),
        "initial_state": [rng.integers(n) for n in sizes],
        "discount": rng.choice([1, 0.9]),
    }
    return Fleet(**{**defaults, **fields})


def by_the_joint_matrix(m):
    states = list(itertools.product(*map(range, m.states)))
    joint, values = functools.reduce(np.kron, map(np.array, m.transitions)), np.zeros(len(states))

    def option(state, chosen):
        after = tuple(0 if c else w for w, c in zip(state, chosen, strict=True))
        work = sum(
            (m.repair_cost if state[i] == m.states[i] - 1 else m.pm_cost)[i]
            for i in np.flatnonzero(chosen)
        )
        running = sum(m.running_cost[i][w] for i, w in enumerate(after))
        return (
            work
            + m.setup_cost * any(chosen)
            + running
            + m.discount * joint[states.index(after)] @ values
        )

    sets = [c for c in itertools.product((0, 1), repeat=m.machines) if sum(c) <= m.crews]
    for _ in range(m.periods):
        values = np.array([min(option(state, chosen) for chosen in sets) for state in states])
    return values[states.index(m.initial_state)]


@settings(max_examples=30)
@given(st.integers(0, 10**6))
def test_the_optimum_equals_that_of_the_joint_matrix(seed):
    model = random_model(seed)
    best = exact.solve(model)
    assert best.cost == pytest.approx(by_the_joint_matrix(model), 1e-10)
    assert exact.evaluate(model, best).cost == pytest.approx(best.cost, 1e-10)


@pytest.mark.slow
@settings(max_examples=30)
@given(st.integers(0, 10**6))
def test_the_bound_never_exceeds_the_optimum(seed):
    model = random_model(seed, most=5)
    assert (
        exact.bound(model).cost <= exact.solve(model).cost <= exact.tune(model, "index").cost + 1e-9
    )


def test_the_bound_is_tight_when_nothing_ties_the_machines():
    model = Fleet.preset(crews=4, setup_cost=0)
    assert exact.bound(model).cost == pytest.approx(exact.solve(model).cost, 1e-9)
    assert exact.tune(model, "index").cost == pytest.approx(exact.solve(model).cost, 1e-9)


def test_the_bound_reaches_its_linear_programme():
    m = Fleet.preset(periods=8)
    chain, eye, periods = np.array(m.transitions), np.eye(5), np.eye(8)
    # Columns: for each period, one machine's probability of each state left and maintained; then
    # setups.
    moves = np.hstack([chain.T, np.tile(chain[0][:, None], 5)])
    flow = np.kron(periods, np.hstack([eye, eye])) - np.kron(np.eye(8, k=-1), moves)
    served = np.kron(periods, [0] * 5 + [1] * 5)
    best = optimize.linprog(
        [*np.tile(4 * np.array([*m.running_cost, 40, 40, 40, 40, 150]), 8), *[60] * 8],
        A_ub=np.block([[4 * served, -2 * periods], [served, -periods]]),
        b_ub=np.zeros(16),
        A_eq=np.hstack([flow, np.zeros((40, 8))]),
        b_eq=np.eye(40)[0],
        bounds=(0, 1),
    )
    assert best.fun * (1 - 1e-4) <= exact.bound(m).cost <= best.fun


@pytest.mark.parametrize("seed", range(4))
def test_simulation_agrees_for_unlike_machines(seed):
    model = random_model(seed, most=4, crews=1)
    assert_simulation_agrees(model, random_policy(model), episodes=50_000)


def test_crews_go_to_the_machines_nearest_failure_then_the_lowest_numbers():
    model = Fleet.preset(machines=5)
    seen = model.observe(wear=[[1, 3, 4, 3, 4], [2, 2, 0, 2, 4], [0, 0, 0, 0, 4]])
    asked = [[1, 1, 0, 1, 1], [1, 1, 1, 1, 0], [1, 0, 0, 0, 0]]
    assert model.allowed(seen, asked).tolist() == [
        [0, 1, 0, 0, 1],
        [1, 1, 0, 0, 0],
        [1, 0, 0, 0, 0],
    ]


@pytest.mark.slow
def test_a_large_fleet_is_bounded_and_simulated_but_not_solved():
    model = Fleet.preset("large")
    with pytest.raises(TooLargeError, match=r"about 10\^35 states"):
        exact.solve(model)
    result = compare(model, episodes=2000)
    assert 0 < result["index"].gap < result["threshold"].gap < result["run-to-failure"].gap
    assert "at most" in str(result)
    assert "by simulation" in str(result)
    assert exact.tune(model, "index").simulated


def test_multi_discrete_actions_are_the_same_problem():
    flags, choices = Fleet.preset(), Fleet.preset(actions="multi-discrete")
    envs = [gym.make("maintgym/Fleet-v0", model=model) for model in (flags, choices)]
    assert envs[1].action_space == gym.spaces.MultiDiscrete([2] * 4)
    np.testing.assert_equal(*(env.reset(seed=0) for env in envs))
    for action in np.random.default_rng(0).integers(2, size=(20, 4)):
        np.testing.assert_equal(*(env.step(action) for env in envs))
    best, dice = exact.solve(choices), random_policy(flags)
    assert best.cost == exact.solve(flags).cost
    assert envs[1].action_space.contains(best.policy(choices.observe(wear=3)))

    def by_column(seen):
        return np.stack([1 - dice(seen), dice(seen)], axis=-1)

    costs = [
        exact.evaluate(model, policy, made_for=origin).cost
        for model in (flags, choices)
        for policy, origin in ((dice, flags), (by_column, choices))
    ]
    assert costs == pytest.approx([costs[0]] * 4)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["ppo", "q-learning", "rollout"])
def test_multi_discrete_actions_are_learnt_and_stored(algorithm):
    model = Fleet.preset(actions="multi-discrete")
    agent = agents.load(agents.train(model, algorithm, 20_000, progress=False).save("a.agent"))
    assert agent.model == model
    assert exact.evaluate(model, agent).cost < exact.evaluate(model, lambda s: 0 * s[:, 1:]).cost


def test_a_bound_that_would_not_fit_in_memory_is_refused_at_once(monkeypatch):
    monkeypatch.setattr("maintgym.exact.models.fleet.solver.relax", None)
    alike = Fleet.preset("large", machines=600, periods=5000)
    unlike = alike.replace(pm_cost=np.linspace(10, 30, 600).tolist())
    for work in exact.bound, functools.partial(exact.tune, name="index"):
        with pytest.raises(TooLargeError, match="too large for a bound"):
            work(unlike)
    assert "index" in solver_for(alike).usable_rules


def test_only_the_joint_matrix_of_a_large_fleet_is_worked_on_in_small_blocks():
    """To count the failures in such blocks would make an evaluation many times slower."""
    mdp = solver_for(Fleet.preset(machines=8)).period_mdp
    states = mdp.grid.count(0)
    assert len(mdp.blocks(states)) < 100
    assert mdp.matrix_blocks(states)[0].stop * states < 5_000_000

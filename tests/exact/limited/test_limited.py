"""The optimum and the rules under `max_failures`, beside a linear programme and closed forms."""

import math
import pickle
from dataclasses import replace
from unittest import mock

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import TimeLimit
from scipy import integrate, optimize, stats

import maintgym
from maintgym import InputError, envs, exact
from maintgym.exact.limited.frontier import frontier
from maintgym.exact.lookup import new_solver, solver_for
from support import assert_simulation_agrees, every_solved_model
from support.machines import LINER, integrated_cost
from support.own_envs import Kiln, Liner, Press

LOTS = envs.LotSizing.preset(max_failures=0.3)
LIFE = stats.weibull_min(2.5, scale=100)


def always_free(**fields):
    life = {"family": "weibull", "shape": 2.5, "scale": 100}
    return envs.AgeRescheduling.preset(lifetime=life, availability=1, **fields)


def rates_at(age):
    """Barlow and Proschan's cost rate of PM at an age, and its rate of failures."""
    length = integrate.quad(LIFE.sf, 0, age)[0]
    return (200 + 800 * LIFE.cdf(age)) / length, LIFE.cdf(age) / length


@pytest.mark.parametrize(("limit", "cost"), [(0.6, 3596.447), (0.3, 3957.844), (0.2, 4309.612)])
def test_lot_sizing_has_its_known_optima(limit, cost):
    model = LOTS.replace(max_failures=limit)
    best = exact.solve(model)
    assert best.cost == pytest.approx(cost, abs=5e-4)
    assert best.failures == pytest.approx(limit, rel=1e-12)
    assert best.deterministic.failures < limit
    assert 0 < best.deterministic.cost - best.cost < 0.005 * cost
    assert exact.bound(model).cost == pytest.approx(best.cost, rel=1e-9)

    # The price is the slope of the least cost against the limit.
    looser = exact.solve(model.replace(max_failures=limit + 1e-6))
    assert (best.cost - looser.cost) / 1e-6 == pytest.approx(best.price, rel=1e-4)


def test_a_limit_that_does_not_bind_changes_nothing():
    free = exact.solve("lot-sizing")
    assert free.failures == pytest.approx(1.2381, abs=5e-5)
    best = exact.solve(LOTS.replace(max_failures=2))
    assert (best.cost, best.price, best.deterministic) == (free.cost, 0, best)
    assert best.value(LOTS.observe()) == free.cost


def test_a_limit_out_of_reach_is_refused_with_the_least_that_works():
    with pytest.raises(InputError, match=r"max_failures: .* least possible is 0\.097643;"):
        exact.solve(LOTS.replace(max_failures=0.09))
    assert exact.solve(LOTS.replace(max_failures=0.097643)).failures <= 0.097643 + 1e-12


def test_continuous_actions_meet_the_limit_with_no_coin():
    model = always_free(actions="continuous", max_failures=0.001)
    age = optimize.brentq(lambda age: rates_at(age)[1] - 0.001, 5, 50)
    assert (age, rates_at(age)[0]) == pytest.approx((21.611, 10.1118), abs=5e-4)
    best = exact.solve(model)
    assert abs(best.cost - rates_at(age)[0]) <= best.error < 2e-4
    assert model.decision(best.policy(model.observe())).wait == pytest.approx(age, abs=5e-4)
    assert exact.evaluate(model, best).feasible
    assert exact.tune(model, "retry").parameters["first_attempt"] == pytest.approx(age, abs=1e-3)


def test_cycles_of_unlike_length_are_mixed_by_their_time():
    model = always_free(tick=5, max_failures=0.001)
    (cost, failures), (later_cost, later_failures) = rates_at(20), rates_at(25)
    share = (0.001 - failures) / (later_failures - failures)
    best = exact.solve(model)
    assert best.cost == pytest.approx(cost + share * (later_cost - cost), rel=1e-7)
    assert best.deterministic.cost == pytest.approx(cost, rel=1e-7)
    assert exact.tune(model, "retry").cost == pytest.approx(cost, rel=1e-7)
    assert_simulation_agrees(model, best, episodes=50_000)


def random_table(seed, **criterion):
    rng = np.random.default_rng(seed)
    shape = 6, 3
    return envs.Tabular(
        rng.dirichlet(np.full(6, 0.4), shape[::-1]),
        costs=rng.normal(1, 2, shape),
        failures=rng.exponential(1, shape),
        durations=rng.uniform(0.5, 2, shape) if "average" in criterion else 1,
        **criterion,
    )


def linear_programme(model, objective, limit=None):
    """Minimise over the visits to each pair; by period, if there is a horizon."""
    states, actions = model.costs.shape
    leaving = np.repeat(np.eye(states), actions, axis=1)
    arriving = model.discount * np.stack([m.toarray() for m in model.transitions], 1)
    arriving = arriving.reshape(-1, states).T
    periods = model.periods or 1
    if model.average:
        flows = np.vstack([leaving - arriving, model.durations.ravel()])
        totals = np.append(np.zeros(states), 1)
    else:
        earlier = np.eye(periods, k=-1) if model.periods else np.eye(1)
        flows = np.kron(np.eye(periods), leaving) - np.kron(earlier, arriving)
        totals = np.append(model.initial, np.zeros(states * (periods - 1)))
    failures = np.tile(model.failures.ravel(), periods)
    limited = {} if limit is None else {"A_ub": [failures], "b_ub": [limit]}
    return optimize.linprog(
        np.tile(objective.ravel(), periods), A_eq=flows, b_eq=totals, **limited
    ).fun


@pytest.mark.parametrize(
    "criterion", [{"periods": 5}, {"discount": 0.8}, {"average": True}], ids=str
)
def test_a_tables_optimum_is_that_of_the_linear_programme(criterion):
    for seed in range(6):
        free = random_table(seed, **criterion)
        least = linear_programme(free, free.failures)
        limit = least + (0.1 + 0.15 * seed) * (exact.solve(free).failures - least)
        model = free.replace(max_failures=limit)
        best = exact.solve(model)
        assert best.cost == pytest.approx(linear_programme(free, free.costs, limit), abs=1e-7)
        assert best.failures == pytest.approx(limit, rel=1e-9)
        with pytest.raises(InputError, match=f"least possible is {str(least)[:4]}"):
            exact.solve(free.replace(max_failures=0.9 * least))
    if not model.average:
        assert_simulation_agrees(model, best, episodes=5000)


@pytest.mark.parametrize(
    "free",
    [
        envs.LotSizing.preset(demand=[4, 6], repeat=True, discount=0.8),
        envs.Fleet.preset(machines=2, periods=8),
        envs.InspectionPlanning.preset(failures="sampled"),
        envs.KOutOfN.preset("2-of-3", observation="state", periods=10),
        envs.AgeRescheduling.preset(repair="minimal", availability=0.7, tick=4),
        envs.ThreeStateAge.preset(tick=5),
        pytest.param(
            envs.ConditionRescheduling.preset(availability=0.7, tick=10, discount_rate=0.01),
            marks=pytest.mark.slow,
        ),
    ],
    ids=lambda model: model.slug(),
)
def test_each_model_meets_its_limit_as_simulated(free):
    unlimited = exact.solve(free)
    model = free.replace(max_failures=0.997 * unlimited.failures)
    best = exact.solve(model)
    result = exact.evaluate(model, best)
    assert (result.feasible, result.gap) == (True, pytest.approx(0, abs=1e-9))
    assert best.price * (model.max_failures - best.failures) <= best.error  # none is left unused
    assert_simulation_agrees(model, best, episodes=10_000)
    # The optimum with no limit gains by its extra failures, but no more than their price.
    most = best.price * (unlimited.failures - model.max_failures)
    assert -best.error <= best.cost - unlimited.cost <= most + best.error + unlimited.error


def test_a_mixture_plays_from_predict_and_survives_a_pickle():
    best = pickle.loads(pickle.dumps(exact.solve(LOTS)))
    with pytest.raises(InputError, match=r"episode_start.*deterministic"):
        best.policy(LOTS.observe())
    with pytest.raises(InputError, match="episode_start"):
        best.policy.predict(LOTS.observe())
    with pytest.raises(InputError, match="no limit on failures binds"):
        best.value(LOTS.observe())
    action, state = best.policy.predict(LOTS.observe(), None, episode_start=True)
    assert action == best.policy.parts[state.parts[0]](LOTS.observe())
    runs = [maintgym.simulate(LOTS, best, 500, seed).cost for seed in (0, 0, 1)]
    assert runs[0] == runs[1] != runs[2]


def test_a_rule_with_few_settings_takes_the_cheapest_within_the_limit():
    model = LOTS.replace(max_failures=0.5)
    each = [
        exact.evaluate(model, exact.rule("lot-sizing", "lot-for-lot", pm_threshold=level))
        for level in range(model.failed + 1)
    ]
    cheapest = min(result.cost for result in each if result.feasible)
    assert cheapest > min(result.cost for result in each)
    assert exact.tune(model, "lot-for-lot").cost == pytest.approx(cheapest)

    separate = exact.tune(LOTS.replace(max_failures=1.55), "separate")
    assert separate.failures <= 1.55 < exact.tune("lot-sizing", "separate").failures
    hopeless = exact.tune(envs.Fleet.preset(max_failures=1), "run-to-failure")
    assert "No setting" in hopeless.notes[-1]


@pytest.mark.slow
def test_a_rule_on_ticks_is_no_earlier_than_the_limit_needs():
    model = envs.AgeRescheduling.preset(max_failures=0.008)
    tuned = exact.tune(model, "retry")
    assert tuned.failures <= 0.008
    later = tuned.parameters | {"first_attempt": tuned.parameters["first_attempt"] + model.tick}
    assert not exact.evaluate(model, exact.rule(model, "retry", **later)).feasible


def test_a_policy_over_the_limit_has_an_infinite_gap_by_every_route():
    cheap = exact.solve("lot-sizing")
    result = exact.evaluate(LOTS, cheap)
    assert result.cost < result.optimum
    assert (result.feasible, result.excess, result.gap_range) == (False, math.inf, (math.inf,) * 2)
    wrapped = gym.Wrapper(gym.make("maintgym/LotSizing-v0", model=LOTS))
    suite = maintgym.Suite([LOTS, LOTS.replace(max_failures=2)])
    for other in (
        maintgym.play(LOTS, cheap, 50),
        maintgym.play(wrapped, cheap, 50),
        exact.evaluate(suite, cheap),
        maintgym.play(suite, cheap, 100),
    ):
        assert (other.feasible, other.gap) == (False, math.inf)
    with pytest.raises(InputError, match="limit that binds"):
        exact.regret(LOTS, cheap)


def test_played_episodes_say_when_they_cannot_tell():
    best = exact.solve(LOTS)
    at_limit = maintgym.play(LOTS, best, 2000)
    assert at_limit.feasible is None
    assert "cannot tell" in at_limit.notes[-1]
    assert abs(at_limit.cost - best.cost) < 4 * at_limit.stderr

    careful = exact.solve(LOTS.replace(max_failures=0.15)).deterministic
    within = maintgym.play(LOTS, careful, 2000)
    assert within.feasible is True
    assert abs(within.gap - exact.evaluate(LOTS, careful).gap) < 4 * within.gap_stderr


def test_a_cost_rate_is_played_against_the_limited_optimum():
    model = always_free(tick=5, max_failures=0.001)
    early = exact.rule(model, "retry", first_attempt=15, retry_interval=5)
    result = maintgym.play(model, early, 5000)
    assert abs(result.cost - rates_at(15)[0]) < 4 * result.stderr < 0.1


def test_a_suite_keeps_each_member_to_its_own_limit():
    suite = maintgym.Suite([LOTS, LOTS.replace(max_failures=0.6)])
    result = exact.evaluate(suite, exact.solve(suite))
    assert result.cost == pytest.approx((3957.844 + 3596.447) / 2, abs=1e-3)
    assert (result.feasible, result.failures) == (True, pytest.approx(0.45))


@every_solved_model
def test_a_limit_changes_no_step_and_no_reward(name):
    def steps(**fields):
        env = gym.make(f"maintgym/{envs.catalog.find(name).__name__}-v0", **fields)
        env.action_space.seed(0)
        found = [env.reset(seed=0)]
        for _ in range(20):
            found.append(env.step(env.action_space.sample()))
            if found[-1][2]:
                env.reset()
        return repr(found)

    assert steps(max_failures=0) == steps()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: envs.KOutOfN.preset(max_failures=1), "only a bracket"),
        (lambda: envs.CrackGrowth.preset(max_failures=1), "needs a model with a known optimum"),
        (lambda: exact.bound(envs.Fleet.preset("large", max_failures=1)), "needs a known optimum"),
        (lambda: LOTS.replace(max_failures=-1), "max_failures"),
        (lambda: envs.Tabular([np.eye(2)], 0, max_failures=1), "Give failures too"),
        (lambda: envs.Tabular([np.eye(2)], 0, failures=-1), "failures has no number of 0"),
        (
            lambda: maintgym.tabulate(Kiln(), discount=0.9, failures="down"),
            r"no 'down'.*\['days'\]",
        ),
        (lambda: exact.mdp(LOTS), "no place for max_failures"),
    ],
)
def test_a_limit_that_cannot_be_kept_to_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_a_second_solver_takes_the_prices_from_the_cache(monkeypatch):
    monkeypatch.setattr("maintgym.exact.cache.COSTLY_SECONDS", 0)
    model = LOTS.replace(max_failures=0.31)
    first = new_solver(model).solution
    monkeypatch.setattr(
        "maintgym.exact.limited.solver.search_corner", mock.Mock(side_effect=AssertionError)
    )
    again = new_solver(model).solution
    assert (again.cost, again.price, again.notes) == (first.cost, first.price, first.notes)


def test_each_point_of_the_frontier_is_the_optimum_at_its_failures():
    failures, costs = frontier(solver_for(LOTS))
    assert len(costs) > 5
    for limit, cost in zip(failures[::3], costs[::3], strict=True):
        assert exact.solve(LOTS.replace(max_failures=limit)).cost == pytest.approx(cost)


# A user's own environment.


class Flagged(gym.Wrapper):
    """Reports a failure in each step that costs as much as one."""

    def __init__(self, env, cost):
        super().__init__(env)
        self.cost = cost

    def step(self, action):
        observation, reward, *flags, info = self.env.step(action)
        return observation, reward, *flags, info | {"down": -reward >= self.cost}


def test_a_tabulated_press_counts_the_failures_of_its_own_code():
    class Counted(Press):
        def step(self, action):
            was_down = self.wear == 4
            *result, _ = super().step(action)
            return *result, {"down": self.wear == 4 and not was_down}

    ignore = ["history", "total_cost"]
    model = maintgym.tabulate(Counted(), ignore, failures="down", max_failures=0.1)
    policy = exact.solve(model).policy
    np.random.seed(0)  # noqa: NPY002
    env = Counted()
    policy = policy._drawing_from(np.random.default_rng(0))
    counts = np.zeros(600)
    for episode in range(len(counts)):
        observation, state = env.reset(), None
        for period in range(30):
            action, state = policy.predict(observation, state, episode_start=period == 0)
            observation, _, _, info = env.step(action)
            counts[episode] += info["down"]
    assert abs(counts.mean() - 0.1) < 4 * stats.sem(counts) < 0.06


def test_policies_that_track_a_hidden_clock_are_mixed():
    free = maintgym.tabulate(TimeLimit(Flagged(Kiln(), 300), 12), failures="down")
    model = free.replace(max_failures=exact.solve(free).failures / 2)
    best = exact.solve(model)
    assert all(part.has_memory for part in best.policy.parts)
    assert best.cost == pytest.approx(exact.evaluate(model, best).cost)
    assert_simulation_agrees(model, best, episodes=20_000)


@pytest.mark.slow
def test_a_grid_counts_failures_with_their_error():
    grid = {"wear": (0, 10)}
    env = Flagged(Liner(), 400)
    model = maintgym.tabulate(env, discount=0.97, grid=grid, tolerance=0.02, failures="down")
    result = exact.evaluate(model, lambda observation: int(observation[0] > 8))
    only_failures = replace(LINER, replacement_cost=0, failure_cost=1)
    truth = integrated_cost(only_failures, 0.8, cells=500)
    assert abs(result.failures - truth) <= result.failures_error < 0.2 * truth

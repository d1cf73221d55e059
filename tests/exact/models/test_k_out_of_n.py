"""The bracket against enumeration, the fully observed problem, simulation and the papers."""

import pickle
import re
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import maintgym
from maintgym import InputError, TooLargeError, exact
from maintgym.envs import KOutOfN
from maintgym.envs.core.fields import wear_chain
from maintgym.envs.engine import threads
from maintgym.exact.models.k_out_of_n import solver
from maintgym.exact.pomdp import bracket, point_based
from maintgym.reproduce import bhustali
from support import command, vector_of
from support.systems import PUBLISHED, observed_optimum, random_system, tree_cost, tree_optimum

PAIR = KOutOfN.preset("1-of-2")
SINGLE = PAIR.replace(components=1)


def ends(solution):
    return solution.cost - solution.error, solution.cost


@pytest.mark.parametrize(("components", "periods"), [(1, 7), (2, 4), (3, 3)])
@pytest.mark.parametrize("seed", range(6))
def test_the_bracket_holds_the_optimum_of_the_belief_tree(components, periods, seed):
    model = random_system(seed, components, periods, most_states=6 - components)
    best = exact.solve(model, tolerance=1e-4)
    lower, upper = ends(best)
    assert lower <= tree_optimum(model) <= tree_cost(model, best.policy) * (1 + 1e-12) <= upper
    assert upper <= lower * (1 + 1e-4)
    assert exact.bound(model, tolerance=1e-4).cost == pytest.approx(lower, 1e-14)


@pytest.mark.parametrize("periods", [None, 12])
@pytest.mark.parametrize("seed", range(3))
def test_with_perfect_free_information_it_meets_the_observed_problem(periods, seed):
    """Two states and seen failures leave nothing hidden, whatever is done."""
    known = {"inspection": np.eye(2), "failures_seen": True, "initial_belief": [1, 0]}
    model = random_system(seed, 3, periods, most_states=2, **known)
    lower, upper = ends(exact.solve(model, tolerance=1e-4))
    assert lower <= observed_optimum(model) <= upper <= lower * (1 + 1e-4)


@pytest.mark.parametrize("periods", [None, 12])
def test_with_free_exact_inspections_only_a_repairs_outcome_is_hidden(periods):
    """A new component here always moves to state 1, so a sure repair hides nothing either."""
    chain = [[0, 1, 0, 0], [0, 0.7, 0.2, 0.1], [0, 0, 0.6, 0.4], [0, 0, 0, 1]]
    free = {"inspection": np.eye(4), "inspection_cost": 0, "setup_cost": 0, "repair_success": 1}
    model = KOutOfN.preset(
        "2-of-3", transitions=chain, initial_belief=[1, 0, 0, 0], periods=periods, **free
    )
    lower, upper = ends(exact.solve(model, tolerance=1e-4))
    assert lower <= observed_optimum(model) <= upper <= lower * (1 + 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_the_bracket_holds_its_policys_simulated_cost(seed):
    model = random_system(seed, 2 + seed // 4, [None, None, 15][seed % 3])
    best = exact.solve(model, tolerance=0.01)
    run, played = (
        maintgym.simulate(model, best, 4000, seed),
        maintgym.play(model, best, 300, tolerance=0.01),
    )
    lower, upper = ends(best)
    assert lower - 4 * played.stderr <= played.cost <= upper + 4 * played.stderr
    assert run.cost <= upper + 4 * run.stderr
    if run.cost:  # a plain mean says nothing of failures too rare to be drawn
        assert run.cost >= lower - 4 * run.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.long] * ("of-4" in name))
        for name in PUBLISHED
        if not name.endswith("5")
    ],
)
def test_no_bracket_contradicts_sarsops(name):
    lower, upper = ends(
        exact.solve(KOutOfN.preset(name), tolerance=0.03 if "of-4" in name else None)
    )
    printed = PUBLISHED[name]["published"]
    assert lower <= printed["sarsop_upper"]
    assert upper >= printed["sarsop_lower"]
    assert upper / lower < printed["sarsop_upper"] / printed["sarsop_lower"]


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLISHED)
def test_the_published_rules_cost_what_is_printed(name, monkeypatch):
    monkeypatch.setattr(bhustali, "RULE_EPISODES", 20_000)
    printed = PUBLISHED[name]["published"]
    if short := printed.get("first_20_periods"):
        expected = [short["do_nothing"], short["inspect_and_repair"]["cost"]]
    else:
        expected = [printed["repair_on_failure"]["mean"]]
        ours = exact.tune(KOutOfN.preset(name), "repair-on-failure").cost
        assert ours == pytest.approx(PUBLISHED[name]["computed"]["repair_on_failure"], abs=0.005)
    found = [(finding.printed, finding.verdict) for finding in bhustali.rule_findings(name)]
    assert found == [(figure, "agrees") for figure in expected]


@pytest.mark.parametrize("seed", range(4))
def test_the_closed_forms_are_those_of_the_joint_chain(seed):
    model = random_system(seed, 3, periods=4, failures_seen=True)
    for name in ("do-nothing", "repair-on-failure"):
        rule = exact.tune(model, name)
        assert rule.cost == pytest.approx(tree_cost(model, rule.policy), 1e-12)


def test_inspect_and_repair_reads_the_true_signals_wherever_it_plays():
    """A failed component's belief is the same after either signal, though only one repairs it."""
    model = KOutOfN.preset(
        transitions=[[0.5, 0.5], [0, 1]],
        inspection=[[0.9, 0.1, 0], [0, 0.6, 0.4]],
        initial_belief=[0, 1],
        periods=12,
    )
    made_for = model.replace(inspection=[[1, 0, 0], [0, 0, 1]])
    rule = exact.rule(made_for, "inspect-and-repair", interval=1, inspected=1, threshold=2)
    vec, total, state = vector_of(model, 4000), 0, None
    seen, infos = vec.reset(seed=0)
    for period in range(12):
        first = model.read(seen).belief[..., -1].argmax(axis=1)
        actions = model.action(
            infos["signals"] >= 2, (np.arange(2) == first[:, None]) & (period > 0)
        )
        own, state = rule.policy.predict(seen, state, signals=infos["signals"])
        assert np.array_equal(own, actions)
        seen, rewards, *_, infos = vec.step(actions)
        total -= 0.8**period * rewards
    singles = gym.make_vec("maintgym/KOutOfN-v0", 8, "sync", scenario=model)
    for run in maintgym.simulate(model, rule, 4000), maintgym.play(singles, rule, 200):
        noise = np.hypot(run.stderr, total.std() / 4000**0.5)
        assert run.cost == pytest.approx(total.mean(), abs=4 * noise)
    for blind in rule.policy, lambda seen: rule.policy.predict(seen, state):
        with pytest.raises(InputError, match="reads signals"):
            blind(seen)


def test_a_failure_too_rare_to_be_drawn_leaves_the_gap_open():
    model = KOutOfN.preset(
        components=1,
        transitions=[[1 - 1e-8, 1e-8], [0, 1]],
        inspection=np.eye(2),
        initial_belief=[1, 0],
        failures_seen=True,
        failure_cost=1e9,
        periods=20,
    )
    result = exact.evaluate(model, exact.tune(model, "do-nothing"))
    assert result.gap_range[1] == np.inf
    assert "missed rare and costly events" in result.notes[-1]


@pytest.mark.long
@pytest.mark.parametrize("cost", [1e9, 1e12, 1e60])
def test_a_prohibitive_cost_only_forbids_its_action(cost):
    lower, upper = ends(exact.solve(PAIR.replace(inspection_cost=cost)))
    blind = ends(exact.solve(PAIR.replace(inspection=[[1]] * 3)))
    assert max(lower, blind[0]) <= min(upper, blind[1])
    assert upper <= 1.001 * lower


def test_dense_inspections_count_against_the_size_limit():
    dense = {"inspection": np.full((18, 32), 1 / 32), "initial_belief": np.eye(18)[0]}
    with pytest.raises(TooLargeError):
        exact.solve(KOutOfN.preset("1-of-3", transitions=wear_chain(18, (0.5, 0.5)), **dense))


@pytest.mark.long
def test_tuning_finds_the_published_rule_and_thresholds_near_it():
    found = exact.tune(PAIR, "inspect-and-repair").parameters
    assert found == {"interval": 1, "inspected": 1, "threshold": 2}
    rule = exact.tune(PAIR, "threshold")
    assert exact.rule(PAIR, "threshold", **rule.parameters).cost == rule.cost
    assert exact.evaluate(PAIR, rule).gap < 0.1


def test_repair_on_failure_needs_failures_to_be_seen():
    assert exact.rules(PAIR) == ("do-nothing", "inspect-and-repair", "threshold")
    with pytest.raises(InputError, match="needs failures_seen = true"):
        exact.tune(PAIR, "repair-on-failure")


@pytest.mark.parametrize("risk", ["soon", -0.1, [0.1, 0.2, 0.3]], ids=str)
def test_a_bad_threshold_is_named(risk):
    with pytest.raises(InputError, match="repair_at must be a probability"):
        exact.rule(PAIR, "threshold", repair_at=risk)


def test_regret_gives_a_known_cost_and_its_gap_as_a_range():
    model = KOutOfN.preset(periods=5, discount=1)
    rule, (lower, upper) = (
        exact.rule(model, "threshold", repair_at=0.3, inspect_at=0.1),
        ends(exact.solve(model)),
    )
    truth, result = tree_cost(model, rule.policy), exact.evaluate(model, rule)
    assert result.simulated
    assert result.cost == pytest.approx(truth, abs=4 * result.error)
    margin = 1.96 * result.error
    below = result.cost - (1 + result.gap_range[0]) * upper
    above = (1 + result.gap_range[1]) * lower - result.cost
    # Student's t widens the bottom a little. The top also allows for skew, and one more event.
    assert below == pytest.approx(margin, rel=1e-3)
    assert margin < above < 1.1 * margin
    regret = exact.regret(model, rule)
    assert regret.losses.sum() == pytest.approx(truth - upper, abs=6 * result.error)


@pytest.mark.slow
def test_a_tenth_of_a_percent_shows():
    best = exact.solve(PAIR)
    result = maintgym.play(PAIR, best)
    assert result.stderr < 1e-4 * result.cost < 0.01 * result.simulation.stderr
    assert result.gap_range[0] == 0 < result.gap_range[1] < 1e-3


def test_the_answer_is_the_same_each_time_on_any_number_of_cores(monkeypatch):
    model = KOutOfN.preset("2-of-3")
    first = exact.solve(model)  # on every core, by this test or an earlier one
    monkeypatch.setattr(threads, "MOST_THREADS", 1)
    assert ends(exact.solve(model, cache=False)) == ends(first)


def test_ctrl_c_gives_the_bracket_so_far_and_the_next_call_goes_on(monkeypatch, capsys):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    model = PAIR.replace(failure_cost=241)
    with monkeypatch.context() as patch:
        patch.setattr(bracket, "grown", interrupt)
        patch.setattr(solver, "QUIET_SECONDS", 0)
        early = exact.solve(model)
    assert "Ctrl-C keeps the bracket" in capsys.readouterr().err
    assert "interrupted" in early.notes[0]
    assert exact.bound(model).cost > ends(early)[0]
    best = exact.solve(model)
    assert ends(early)[0] < ends(best)[0] < best.cost <= early.cost
    assert best.notes == ()


@pytest.mark.long
def test_a_tolerance_below_rounding_ends_with_a_note():
    model = PAIR.replace(periods=4)
    best = exact.solve(model, tolerance=1e-12)
    assert ends(best)[0] <= tree_optimum(model) <= best.cost < (1 + 1e-5) * ends(best)[0]
    assert "rounding" in best.notes[0]


def test_the_size_limit_gives_the_bracket_so_far(monkeypatch):
    monkeypatch.setattr(bracket, "MAX_WORK", 0.02)
    best = exact.solve(KOutOfN.preset("2-of-4"), cache=False)
    assert "size limit" in best.notes[0]
    assert ends(best)[0] < 141.16 < 141.28 < best.cost


@pytest.mark.parametrize(
    "fields",
    [
        {"failure_cost": 0},
        {"failure_cost": 2.4e90, "repair_cost": [5e89, 3e89], "inspection_cost": 4e88},
        {"periods": 1},
        {"repair_success": 0},
        {"inspection": [[1]] * 3},
        {"transitions": np.eye(3)},
        {"discount": 1e-9},
    ],
    ids=str,
)
def test_odd_systems_are_bracketed(fields):
    model = PAIR.replace(**fields)
    best, idle = exact.solve(model, tolerance=0.01), exact.tune(model, "do-nothing").cost
    assert 0 <= ends(best)[0] <= idle
    assert best.error <= 0.01 * best.cost + 1e-6
    assert best.cost <= 1.01 * idle + 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("states", [10, 20])
def test_a_long_life_is_not_left_to_fail(states):
    """Closing a set of plans can lose the count-down to a repair."""
    blur = np.exp(-(np.subtract.outer(np.arange(states), np.arange(states)) ** 2) / 2)
    model = KOutOfN.preset(
        components=1,
        transitions=wear_chain(states, (0.6, 0.3, 0.1)),
        inspection=blur / blur.sum(axis=1, keepdims=True),
        initial_belief=np.eye(states)[0],
        discount=0.95,
    )
    best = exact.solve(model, tolerance=0.99)
    assert best.notes == ()
    assert best.cost < exact.tune(model, "do-nothing").cost / 5


def test_a_belief_that_is_unsure_of_a_seen_failure_has_a_value():
    model = KOutOfN.preset("2-of-5", components=2, periods=4)
    unsure = [[0.2, 0.3, 0.1, 0.4], [0, 0.5, 0.5, 0]]
    best, seen = exact.solve(model), model.observe(period=0, belief=unsure)
    optimum = tree_optimum(model.replace(initial_belief=unsure))
    assert optimum <= best.value(seen) <= 1.02 * optimum
    assert best.action_values(seen).argmin() == best.policy(seen) @ [3, 1]


def test_a_policy_moves_between_horizons_and_codings():
    best, short = pickle.loads(pickle.dumps(exact.solve(PAIR))), PAIR.replace(periods=20)
    run = maintgym.simulate(short.replace(actions="discrete"), best, 4000)
    assert run.cost == pytest.approx(bhustali.first_periods(PAIR, best, 20)[0], abs=4 * run.stderr)
    idle = exact.tune(short, "do-nothing").cost
    cost, stderr = bhustali.first_periods(PAIR, exact.tune(PAIR, "do-nothing"), 20)
    assert cost == pytest.approx(idle, abs=4 * stderr + 1e-4)
    with pytest.raises(InputError, match="reads the period"):
        maintgym.simulate(PAIR, exact.tune(short, "do-nothing"))


@pytest.mark.slow
def test_too_large_a_system_has_simulated_costs_and_says_so():
    model = KOutOfN.preset(components=9, required=7, periods=3)
    for refused in (
        exact.solve,
        exact.bound,
        lambda m: gym.make("maintgym/KOutOfN-v0", scenario=m, regret=True),
    ):
        with pytest.raises(TooLargeError, match="too large for any bound"):
            refused(model)
    idle = exact.tune(model, "do-nothing")
    result = exact.evaluate(model, idle)
    assert result.cost == pytest.approx(idle.cost)
    assert np.isnan([result.gap, *result.gap_range]).all()
    assert "too large for any bound" in result.notes[0]


@pytest.mark.parametrize("tolerance", [0, 1, -0.1, "1%", float("nan"), True])
def test_a_bad_tolerance_is_named(tolerance):
    with pytest.raises(InputError, match="tolerance must be a fraction"):
        exact.solve(PAIR, tolerance=tolerance)


@pytest.fixture
def scenario():
    """The file of a system of one component. Its solver remembers its results between tests."""
    assert command("init", "k-out-of-n", "m.toml", "--set", "components=1").code == 0
    return "m.toml"


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """The file of an agent for that system, and what the train command said of it."""
    path = tmp_path_factory.mktemp("trained") / "q.agent"
    options = "--set components=1 --algorithm q-learning --steps 20000 --setting rounds=200 --json"
    return path, command("train", "k-out-of-n", *options.split(), "--out", path).json


@pytest.mark.slow
def test_the_solve_command_gives_the_bracket_and_draws_its_policy(scenario):
    best = command("solve", scenario, "--json", "--plot", "best.png").json
    assert (best["lower_bound"], best["cost"]) == ends(exact.solve(SINGLE))
    assert Path("best.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_solve_command_tunes_inspect_and_repair(scenario):
    outcome = command("solve", scenario, "--rule", "inspect-and-repair")
    assert outcome.code == 0
    for name, value in exact.tune(SINGLE, "inspect-and-repair").parameters.items():
        assert re.search(rf"{name} {value}\b", outcome.out)


@pytest.mark.slow
def test_the_train_command_gives_the_gap_as_a_range(trained):
    _, result = trained
    least, most = result["gap_range"]
    assert 0 < least < most


@pytest.mark.slow
def test_the_regret_command_lists_and_draws_an_agents_mistakes(scenario, trained):
    agent, _ = trained
    assert command("regret", scenario, "--agent", agent, "--plot", "r.png", "--json").json["worst"]
    assert Path("r.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_compare_command_gives_each_policy_a_range_of_gaps(scenario, trained):
    agent, _ = trained
    options = "--agent", agent, "--episodes", 200, "--report", "r.html"
    printed = command("compare", scenario, *options).out
    ranged = [line for line in printed.splitlines() if re.search(r"[\d.]+% to [\d.]+%", line)]
    names = {re.split(r"\s{2,}", line.strip())[0] for line in ranged}
    assert names == {"best found", *exact.rules(SINGLE), "q.agent"}
    assert "The optimum is proven to be from 91.8" in printed
    assert "The optimum is proven to be from 91.8" in Path("r.html").read_text()


@pytest.mark.slow
def test_the_sweep_command_gives_both_ends_of_the_bracket(scenario):
    swept = command("sweep", scenario, "--set", "periods=2", "--vary", "setup_cost=2,", "--json")
    lower, upper = swept.json["rows"][:2]
    assert (lower["policy"], upper["policy"]) == ("lower bound", "best found")
    best = exact.solve(SINGLE.replace(periods=2, setup_cost=2))
    assert (lower["cost"], upper["cost"]) == pytest.approx(ends(best), rel=1e-12)


@pytest.mark.slow
def test_the_reproduce_command_agrees_with_the_paper(monkeypatch):
    monkeypatch.setattr(bhustali, "PRESETS", ("1-of-2",))
    verdicts = command("reproduce", "bhustali", "--json").json["papers"]["bhustali"]["verdicts"]
    assert verdicts["agrees"] == sum(verdicts.values()) == 4


def fitted_at(share):
    return PAIR.replace(transitions=np.eye(3) + share * (PAIR.chains - np.eye(3)))


@pytest.mark.parametrize(("share", "gap"), [(0.25, 0.77), (0.5, 0.20)])
def test_a_policy_for_slower_wear_does_not_get_the_true_beliefs(share, gap):
    result = maintgym.play(PAIR, exact.solve(fitted_at(share)), 500)
    assert result.gap == pytest.approx(gap, abs=0.005 + 4 * result.gap_stderr)


class Recorded(gym.Wrapper):
    def __init__(self, env):
        super().__init__(env)
        self.steps = []

    def step(self, action):
        seen, *_, info = outcome = self.env.step(action)
        self.steps.append((action, info["signals"], seen[[3, 6]] == 1))
        return outcome


@pytest.mark.parametrize("fields", [{}, {"failures_seen": True, "actions": "discrete"}])
def test_a_policy_for_other_wear_filters_the_signals_with_its_own_matrices(fields):
    actual = PAIR.replace(periods=12, **fields)
    fitted = fitted_at(0.3).replace(periods=12, repair_success=0.7, **fields)
    shown, env = [], Recorded(gym.make("maintgym/KOutOfN-v0", model=actual))
    env.action_space.seed(0)

    def policy(seen):
        shown.append(fitted.read(seen).belief[0].copy())
        return np.array([env.action_space.sample()])

    maintgym.play(env, policy, 10, made_for=fitted)
    for number, (belief, (action, signals, failed)) in enumerate(
        zip(shown, env.steps, strict=True)
    ):
        if number % 12 == 0:
            own = fitted.initial.copy()
        assert belief == pytest.approx(own, abs=1e-5)
        for k, repairs in enumerate(actual.decision(action).repair):
            own[k] = (0.3 * own[k] + [0.7, 0, 0] if repairs else own[k]) @ fitted.chains[k]
            if signals[k] >= 0:
                own[k] *= fitted.signal_probabilities[k, :, signals[k]]
            elif fields:
                own[k] *= [0, 0, 1] if failed[k] else [1, 1, 0]
            own[k] /= own[k].sum()


@pytest.mark.parametrize(
    ("probability", "periods"), [(1e-4, 8), pytest.param(2e-5, 30, marks=pytest.mark.long)]
)
def test_a_gaps_range_allows_for_failures_that_were_not_drawn(probability, periods):
    model = KOutOfN(
        components=1,
        required=1,
        transitions=[[1 - probability, probability], [0, 1]],
        inspection=np.eye(2),
        initial_belief=[1, 0],
        repair_cost=50,
        inspection_cost=1,
        failure_cost=1e5,
        failures_seen=True,
        periods=periods,
    )
    idle = exact.tune(model, "do-nothing")
    gap = idle.cost / exact.solve(model).cost - 1
    ranges = [maintgym.play(model, idle, seed=seed).gap_range for seed in range(100)]
    assert all(gap <= most for _, most in ranges)
    assert sum(least <= gap for least, _ in ranges) >= 93  # 97.5 are expected
    assert maintgym.play(model, exact.solve(model), 100_000).gap_range[1] < 0.001


BLIND = KOutOfN(
    components=1,
    required=1,
    transitions=[[0.95, 0.05], [0, 1]],
    inspection=[[0.5, 0.5], [0.5, 0.5]],
    initial_belief=[1, 0],
    repair_cost=40,
    inspection_cost=0,
    repair_success=0.9,
    failure_cost=100,
    discount=0.9999,
)


@pytest.mark.parametrize(("wear", "repair_cost"), [(0.05, 40), (0.02, 150)])
def test_a_slow_discount_is_bracketed_around_the_best_periodic_repair(wear, repair_cost):
    """Inspections tell nothing, so the optimum is a schedule: here, a repair every k periods."""
    model = BLIND.replace(transitions=[[1 - wear, wear], [0, 1]], repair_cost=repair_cost)

    wait = np.array([[1 - wear, wear], [0, 1]])
    repair = np.array([[1, 0], [0.9, 0.1]]) @ wait

    def periodic(k):
        """From each state, one cycle has a cost and a discounted move. Cycles then repeat."""
        cost, move = np.zeros(2), np.eye(2)
        for repairs in [False] * (k - 1) + [True]:
            cost += move @ (np.array([0, 100]) + repair_cost * repairs)
            move = 0.9999 * move @ (repair if repairs else wait)
        return np.linalg.solve(np.eye(2) - move, cost)[0]

    lower, upper = ends(exact.solve(model))
    best = min(map(periodic, range(2, 20)))
    assert lower <= best <= upper * 1.001
    assert upper < lower * 1.01


def test_the_top_of_a_bracket_is_never_above_a_rules_exact_cost():
    model = BLIND.replace(repair_cost=5000)
    idle = 100 * (1 / (1 - 0.9999) - 1 / (1 - 0.9999 * 0.95))
    assert exact.rule(model, "do-nothing").cost == pytest.approx(idle, 1e-10)
    assert idle <= exact.solve(model).cost == pytest.approx(idle, 1e-9)  # it is rounded up


def test_regret_gives_the_right_cost_where_a_rule_tops_the_bracket(monkeypatch):
    monkeypatch.setattr(point_based, "choice_allowance", lambda problem: 1.2)
    model = BLIND.replace(repair_cost=5000, discount=0.79)
    monkeypatch.setenv("MAINTGYM_CACHE", "off")
    best = exact.solve(model, tolerance=0.25)  # that allowance rules out a narrower one
    assert best.value(model.observe(belief=[[[1, 0]]])) > 1.1 * best.cost
    assert exact.evaluate(model, best, tolerance=0.25).cost == pytest.approx(best.cost, 1e-4)


@pytest.mark.parametrize(
    "name", ["2-of-2", *(pytest.param(n, marks=pytest.mark.long) for n in ("1-of-3", "3-of-3"))]
)
def test_a_fine_tolerance_gets_below_sarsops_upper_bound(name):
    upper = exact.solve(KOutOfN.preset(name), tolerance=1e-4).cost
    assert upper < PUBLISHED[name]["published"]["sarsop_upper"]

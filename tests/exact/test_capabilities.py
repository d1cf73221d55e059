"""Everything that scores works with whatever the solver declares, down to no solver at all."""

import functools
import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import maintgym
from maintgym import InputError, TooLargeError, agents, exact
from maintgym.envs import Fleet, LotSizing
from maintgym.exact.capabilities import EXACT, Capabilities
from maintgym.exact.lookup import solver_for
from maintgym.explain.presentation import explain
from support import command
from support.valves import SolvedValves, Valves, ValveSolver, when_failed

HUGE = LotSizing.preset(
    production_rate=200, demand=[0, 0, 2000, 2000], transitions=np.eye(3)[[1, 2, 2]]
)


class BracketedValves(Valves):
    """The solver knows only that the optimum is at most 10 below the rule's cost."""


class BracketSolver(ValveSolver, model=BracketedValves):
    capabilities = Capabilities.BRACKET | Capabilities.LOWER_BOUND | Capabilities.EVALUATION

    @functools.cached_property
    def solution(self):
        return replace(self.scored(when_failed), error=10.0)


def test_each_solver_declares_what_it_gives():
    assert solver_for(LotSizing.preset()).capabilities == EXACT
    assert solver_for(Fleet.preset("large")).capabilities == Capabilities.LOWER_BOUND
    assert (
        solver_for(HUGE).capabilities == solver_for(Valves()).capabilities == Capabilities.NOTHING
    )


@pytest.mark.parametrize(
    ("model", "error", "message"),
    [(Valves(), InputError, "Valves has no solver"), (HUGE, TooLargeError, "too large to solve")],
)
def test_what_is_not_given_is_refused_with_the_reason(model, error, message):
    def policy(seen):
        return np.zeros((len(seen), *model.action_space().shape), int)

    for call in (
        exact.solve,
        exact.bound,
        functools.partial(exact.evaluate, policy=policy),
        functools.partial(exact.regret, policy=policy),
    ):
        with pytest.raises(error, match=message):
            call(model)


@pytest.mark.slow
def test_without_a_solver_there_are_simulated_costs_and_no_gap():
    agent = agents.train(Valves(), "q-learning", 20_000, progress=False, curve=2)
    assert all(math.isnan(gap) for _, gap in agent.curve)
    assert agent.cost_curve[-1] == (agent.steps, maintgym.simulate(Valves(), agent, 2000).cost)

    result = maintgym.compare(Valves(), {"rule": when_failed, "agent": agent}, episodes=5000)
    row, truth = result["rule"], exact.tune(SolvedValves(), "when-failed").cost
    assert not row.exact
    assert math.isnan(row.gap)
    assert abs(row.cost - truth) < 4 * row.error
    assert "gap " not in str(result)
    assert "nan" not in f"{result} {result.verdict()}"
    page = result.report("page.html").read_text()
    assert "Learning curve of agent" in page
    assert "Valves has no solver" in page
    with pytest.raises(InputError, match="no policy to compare"):
        maintgym.compare(Valves())
    with pytest.raises(InputError, match="has no solver"):
        maintgym.sweep(Valves(), {"leak_cost": [1, 2]})


def test_sampled_sentences_are_the_exact_ones_where_no_state_is_borderline():
    sampled, solved = (
        explain(m(wear_probability=0.5), when_failed) for m in (Valves, SolvedValves)
    )
    assert sampled[:3] == solved[:3]
    assert solved[1].startswith("Period 2. First 0 to 1, second 0: take action [0 0].")


@pytest.mark.slow
def test_a_benchmark_without_a_solver_gives_costs():
    maintgym.register(Valves)
    options = "--algorithm", "q-learning", "--steps", 5000, "--seeds", "0-2", "--workers", 1
    table = command("benchmark", "valves", *options).out
    (row,) = command("benchmark", "valves", *options, "--json").json["results"]
    costs = [
        maintgym.simulate(Valves(), agents.load(p), 10_000).cost
        for p in Path("runs").glob("*.agent")
    ]
    assert (row["median_cost"], row["median_gap"]) == (np.median(costs), "nan")
    assert f"{row['median_cost']:.7g}" in table
    assert "nan" not in table
    assert Path("runs/curves.png").exists()
    assert command("list").code == 0


def test_rules_that_need_no_solver_are_still_compared():
    result = maintgym.compare(HUGE, episodes=100)
    assert [row.name for row in result.rows] == ["lot-for-lot"]
    assert result.notes[-1].endswith("separate.")
    assert exact.tune(HUGE, "lot-for-lot").simulated
    with pytest.raises(TooLargeError):
        exact.tune(HUGE, "separate")


def test_a_bracket_gives_gaps_as_upper_limits():
    model = BracketedValves()
    top = exact.solve(model).cost
    assert exact.bound(model).cost == top - 10 <= exact.solve(SolvedValves()).cost
    result = maintgym.compare(model, {"mine": when_failed}, episodes=100)
    assert [row.name for row in result.rows] == ["best found", "when-failed", "mine"]
    assert (result["mine"].exact, result["mine"].gap) == (True, pytest.approx(10 / (top - 10)))
    for row in result.rows:
        assert re.search(rf"^ *{row.name} .* 0\.00% to ", str(result), re.M), row.name
    assert "optimal policy" not in result.report("page.html").read_text()
    swept = maintgym.sweep(model, {"leak_cost": [20]})
    assert [row["policy"] for row in swept.rows] == ["lower bound", "best found", "when-failed"]
    limited = [line for line in str(swept).splitlines() if "at most" in line]
    assert [re.search("best found|when-failed", line)[0] for line in limited] == [
        "best found",
        "when-failed",
    ]

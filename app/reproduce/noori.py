"""Noori, Sadegheih and Lotfi: demand-driven inspection planning."""

import math
from collections.abc import Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from maintgym import exact
from maintgym.envs import InspectionPlanning
from maintgym.exact.scoring.api import simulate
from maintgym.plots import canvas
from maintgym.reproduce.findings import AGREES, CHEAPER, ROUNDING, Finding, judge

MODELS = ("inspection-planning",)
CITATION = (
    "R. Noori, A. Sadegheih and M. M. Lotfi, Demand-driven condition-based maintenance planning "
    "under Markovian deterioration of machine condition, accepted in 2021"
)

DEMANDS = {
    "no": (0,) * 6,
    "low": (100, 150, 200, 180, 300, 250),
    "medium": (300, 360, 432, 475, 523, 575),
    "high": (1200, 1300, 1100, 1500, 1000, 1200),
    "nominal": (600,) * 6,
}
NONZERO_DEMANDS = ("low", "medium", "high", "nominal")
PERIODS = 6
STATES = 5

# Three plans, under the paper's names. A 1 marks a period that opens with an inspection.
I1 = "100000"
I16 = "101111"
I32 = "111111"

# By demand, the best plan for each initial state.
TABLE_4 = {
    "no": [I1] * 5,
    "low": [I16] * 5,
    "medium": [I16] * 3 + [I32] * 2,
    "high": [I16] + [I32] * 4,
    "nominal": [I16] + [I32] * 4,
}


class PrintedTiming(NamedTuple):
    """When PM follows each inspection.

    A word has a digit for each state that may be found: in which period PM is done, counting the
    inspection's own as 1, or 0 for none.
    """

    first: str
    """The word for the first inspection. Each state's digit is for its own plan in Table 4."""
    later: dict[int, str]
    """The words for the later inspections, by their periods."""


_AT_ONCE_IF_WORN = "01111"
_ALWAYS_IF_WORN = dict.fromkeys(range(2, PERIODS + 1), _AT_ONCE_IF_WORN)
_NEVER = "00000"

# By demand.
TABLE_5 = {
    "no": PrintedTiming(first="00111", later={}),
    "low": PrintedTiming(
        first="22222",
        later={3: _AT_ONCE_IF_WORN, 4: _AT_ONCE_IF_WORN, 5: _AT_ONCE_IF_WORN, 6: "00011"},
    ),
    "medium": PrintedTiming(first="22211", later=_ALWAYS_IF_WORN),
    "high": PrintedTiming(first="21111", later=_ALWAYS_IF_WORN),
    "nominal": PrintedTiming(first="21111", later=_ALWAYS_IF_WORN),
}

# By initial state and plan, the cost under each demand.
TABLE_6 = {
    (0, I1): (9608, 13309, 18429, 40168, 21668),
    (0, I16): (11208, 12209, 12820, 33561, 15061),
    (1, I1): (9908, 13740, 18942, 41332, 22982),
    (1, I16): (11508, 12576, 13186, 34546, 16046),
    (1, I32): (11905, 12909, 13520, 34461, 15961),
    (2, I1): (10094, 13921, 19303, 42416, 23916),
    (2, I16): (11694, 12716, 13453, 35535, 17035),
    (2, I32): (12094, 13109, 13720, 34761, 16261),
    (3, I1): (10249, 14332, 20615, 43725, 25225),
    (3, I16): (11849, 13106, 14716, 36804, 18304),
    (3, I32): (12249, 13506, 14120, 35261, 16761),
    (4, I1): (10929, 15303, 21585, 44695, 26195),
    (4, I16): (12529, 14054, 15664, 37552, 19052),
    (4, I32): (12929, 14109, 14720, 35961, 17461),
}
# By initial state, the percentage saved under each of `NONZERO_DEMANDS`.
IMPROVEMENTS = [
    (8.3, 30.4, 16.4, 30.5),
    (8.5, 30.4, 16.6, 30.6),
    (8.7, 30.3, 18.0, 32.0),
    (8.6, 31.5, 19.4, 33.6),
    (8.2, 31.8, 19.5, 33.3),
]

BACKLOG_COSTS = (0, 0.5, 1, 1.5, 2, 3, 4, 5, 7, 10, 14, 20, 30, 40, 60, 80, 100)
"""The points along the horizontal axis of Figures 2 to 6."""
EPISODES = 100_000
"""How many are simulated, where our figure differs from the printed one."""


def findings() -> Iterator[Finding]:
    """Yield a finding for each entry of Tables 4 to 6."""
    for demand, plans in TABLE_4.items():
        for state, plan in enumerate(plans):
            yield _plan_finding(demand, state, plan)
            yield _timing_finding(demand, state, plan)
    yield from _cost_findings()
    yield from _improvement_findings()


def _model(demand: str, state: int, **fields: float) -> InspectionPlanning:
    """Return the paper's model under a named demand, and from an initial state."""
    return InspectionPlanning.preset("paper", demand=DEMANDS[demand], initial_state=state, **fields)


@cache
def _solve_plan(demand: str, state: int, plan: str | None = None) -> exact.Solution:
    """Return the best timing of PM under a fixed plan, or under the best plan if none is given."""
    return exact.rule(_model(demand, state), "fixed-plan", plan=plan)


def _plan_finding(demand: str, state: int, plan: str) -> Finding:
    """Compare the plan that Table 4 gives for a demand and an initial state with our best."""
    best = _solve_plan(demand, state)
    return _choice_finding(
        table="Table 4: best plans",
        case=f"{demand} demand, state {state}",
        printed=plan,
        ours=best.parameters["plan"],
        printed_cost=_solve_plan(demand, state, plan).cost,
        our_cost=best.cost,
    )


def _timing_finding(demand: str, state: int, plan: str) -> Finding:
    """Compare the timing of PM in Table 5 with the best timing under the same printed plan."""
    printed = TABLE_5[demand]
    later = {period: word for period, word in printed.later.items() if plan[period - 1] == "1"}
    # The first inspection can find only the initial state, so one digit of its word is shown.
    printed_words = [printed.first[state], *later.values()]

    solution = _solve_plan(demand, state, plan)
    # By period from 1, and then by the state found, the digits of a `PrintedTiming` word.
    our_timing = solution.details["pm_timing"]
    our_words = [str(our_timing[1][state])]
    our_words += ["".join(map(str, our_timing[period])) for period in later]

    return _choice_finding(
        table="Table 5: PM timing under the printed plan",
        case=f"{demand} demand, state {state}",
        printed=" ".join(printed_words),
        ours=" ".join(our_words),
        printed_cost=_timing_cost(_model(demand, state), plan, {1: printed.first, **later}),
        our_cost=solution.cost,
    )


def _timing_cost(model: InspectionPlanning, plan: str, timing: dict[int, str]) -> float:
    """Return the exact cost of a plan. `timing` has a `PrintedTiming` word for each inspection."""
    words = [timing.get(period, _NEVER) for period in range(1, PERIODS + 1)]
    pm_periods = np.array([[int(digit) for digit in word] for word in words])
    # An action orders the inspection that opens the next period.
    inspects_next = np.array([flag == "1" for flag in plan[1:] + "0"])

    def act(observations: np.ndarray) -> np.ndarray:
        state = model.read(observations)
        last_inspection = state.period - state.since
        # `since` counts the periods from the last inspection, and `known_wear` is what that found.
        # The digits count from 1, so a 0 is never due.
        is_due = pm_periods[last_inspection, state.known_wear] == state.since + 1
        return model.action(pm=is_due, inspect=inspects_next[state.period])

    return exact.evaluate(model, act).cost


def _choice_finding(
    *, table: str, case: str, printed: str, ours: str, printed_cost: float, our_cost: float
) -> Finding:
    """Return the finding on a printed choice beside ours. They agree unless ours costs less."""
    if our_cost < printed_cost * (1 - ROUNDING):
        verdict = CHEAPER
        remark = f"The printed choice costs {printed_cost:.1f}, and ours {our_cost:.1f}."
    else:
        verdict = AGREES
        remark = "" if printed == ours else "The two cost the same."
    return Finding(
        table=table, case=case, printed=printed, ours=ours, verdict=verdict, remark=remark
    )


def _cost_findings() -> Iterator[Finding]:
    """Compare the cost of each plan in Table 6 with ours."""
    reason = "Equations 6 to 9, as printed, give our figure; we could not trace the printed one."
    for (state, plan), costs in TABLE_6.items():
        for demand, printed in zip(DEMANDS, costs, strict=True):
            solution = _solve_plan(demand, state, plan)
            yield judge(
                table="Table 6: costs",
                case=f"{demand} demand, state {state}, plan {plan}",
                printed=printed,
                ours=solution.cost,
                last_digit=1,
                simulate=partial(_simulated_cost, solution),
                reason=reason,
            )


def _improvement_findings() -> Iterator[Finding]:
    """Compare Table 6's savings, of the best plan over one that ignores demand, with ours."""
    for state, savings in enumerate(IMPROVEMENTS):
        for demand, printed in zip(NONZERO_DEMANDS, savings, strict=True):
            baseline = exact.tune(_model(demand, state), "ignore-demand")
            best = _solve_plan(demand, state)
            yield judge(
                table="Table 6: improvement in %",
                case=f"{demand} demand, state {state}",
                printed=printed,
                ours=_percent_saved(best.cost, baseline.cost),
                last_digit=0.1,
                simulate=partial(_simulated_improvement, best, baseline),
                reason="It follows from the costs above.",
            )


def _percent_saved(cost: float, baseline_cost: float) -> float:
    return 100 * (1 - cost / baseline_cost)


def _simulated_cost(solution: exact.Solution, seed: int = 0) -> tuple[float, float]:
    """Simulate a solution's policy, and return its mean cost and the standard error."""
    run = simulate(solution.policy.model, solution, EPISODES, seed)
    return run.cost, run.stderr


def _simulated_improvement(best: exact.Solution, baseline: exact.Solution) -> tuple[float, float]:
    """Simulate two policies, and return the percentage that `best` saves and its standard error."""
    # The seeds differ, so the two errors are independent.
    baseline_cost, baseline_stderr = _simulated_cost(baseline)
    cost, stderr = _simulated_cost(best, seed=1)
    relative_stderr = math.hypot(stderr / cost, baseline_stderr / baseline_cost)
    return _percent_saved(cost, baseline_cost), 100 * cost / baseline_cost * relative_stderr


def figures() -> dict[str, Figure]:
    """Redraw Figures 2 to 6, of which there is one for each initial state."""
    return {f"figure-{state + 2}": _improvement_figure(state) for state in range(STATES)}


def _improvement_figure(state: int) -> Figure:
    """Plot, against the backlog cost, what the best plan saves over one that ignores demand."""
    figure, ((ax,),) = canvas.grid()
    for number, demand in enumerate(NONZERO_DEMANDS):
        savings = []
        for backlog_cost in BACKLOG_COSTS:
            model = _model(demand, state, backlog_cost=backlog_cost)
            best = exact.tune(model, "fixed-plan")
            baseline = exact.tune(model, "ignore-demand")
            savings.append(_percent_saved(best.cost, baseline.cost))
        colour = canvas.colour(number)
        ax.plot(BACKLOG_COSTS, savings, "o-", color=colour, markersize=3, label=f"{demand} demand")

    ax.set(
        title=f"Figure {state + 2}: initial state {state}",
        xlabel="backlog cost",
        ylabel="improvement in %",
    )
    ax.legend(frameon=False)
    return figure

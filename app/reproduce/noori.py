"""Noori, Sadegheih and Lotfi: demand-driven inspection planning."""

import math
from collections.abc import Iterator
from functools import cache, partial

import numpy as np
from matplotlib.figure import Figure

from maintgym import exact
from maintgym.envs import InspectionPlanning
from maintgym.exact.scoring.api import simulate
from maintgym.plots import canvas
from maintgym.reproduce.findings import AGREES, CHEAPER, Finding, judge

MODELS = ("inspection-planning",)
CITATION = (
    "R. Noori, A. Sadegheih and M. M. Lotfi, Demand-driven condition-based maintenance planning "
    "under Markovian deterioration of machine condition, Scientia Iranica, 2023"
)

DEMANDS = {
    "no": (0,) * 6,
    "low": (100, 150, 200, 180, 300, 250),
    "medium": (300, 360, 432, 475, 523, 575),
    "high": (1200, 1300, 1100, 1500, 1000, 1200),
    "nominal": (600,) * 6,
}
I1, I16, I32 = "100000", "101111", "111111"

# By demand, the best plan for each initial state.
TABLE_4 = {
    "no": [I1] * 5,
    "low": [I16] * 5,
    "medium": [I16] * 3 + [I32] * 2,
    "high": [I16] + [I32] * 4,
    "nominal": [I16] + [I32] * 4,
}

# By demand, a word for each inspection: for each state found, the period of PM, or 0 for none.
# The first word is that of each state's own plan in Table 4.
_WORN = "01111"
TABLE_5 = {
    "no": ("00111", {}),
    "low": ("22222", {3: _WORN, 4: _WORN, 5: _WORN, 6: "00011"}),
    "medium": ("22211", dict.fromkeys(range(2, 7), _WORN)),
    "high": ("21111", dict.fromkeys(range(2, 7), _WORN)),
    "nominal": ("21111", dict.fromkeys(range(2, 7), _WORN)),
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
# By initial state, the percentage saved under each demand but none.
IMPROVEMENTS = [
    (8.3, 30.4, 16.4, 30.5),
    (8.5, 30.4, 16.6, 30.6),
    (8.7, 30.3, 18.0, 32.0),
    (8.6, 31.5, 19.4, 33.6),
    (8.2, 31.8, 19.5, 33.3),
]
REASON = "Equations 6 to 9, as printed, give our figure; we could not trace the printed one."


def _model(demand: str, state: int, **fields: float) -> InspectionPlanning:
    return InspectionPlanning.preset("paper", demand=DEMANDS[demand], initial_state=state, **fields)


@cache
def _plan(demand: str, state: int, plan: str | None = None) -> exact.Solution:
    return exact.rule(_model(demand, state), "fixed-plan", plan=plan)


def _simulated(solution: exact.Solution, seed: int = 0) -> tuple[float, float]:
    run = simulate(solution.policy.model, solution, 100_000, seed)
    return run.cost, run.stderr


def _choice(
    table: str, case: str, printed: str, ours: str, printed_cost: float, cost: float
) -> Finding:
    if cost < printed_cost * (1 - 1e-9):
        remark = f"The printed choice costs {printed_cost:.1f}, and ours {cost:.1f}."
        return Finding(table, case, printed, ours, CHEAPER, remark)
    return Finding(
        table, case, printed, ours, AGREES, "" if printed == ours else "The two cost the same."
    )


def _timing_cost(model: InspectionPlanning, plan: str, timing: dict[int, str]) -> float:
    """The exact cost of a plan with PM timed as in a table."""
    offsets = np.array(
        [[int(digit) for digit in timing.get(period, "00000")] for period in range(1, 7)]
    )
    inspects = np.array([flag == "1" for flag in plan[1:] + "0"])

    def act(observations: np.ndarray) -> np.ndarray:
        state = model.read(observations)
        due = offsets[state.period - state.since, state.known_wear] == state.since + 1
        return model.action(pm=due, inspect=inspects[state.period])

    return exact.evaluate(model, act).cost


def _plans_and_timing() -> Iterator[Finding]:
    for demand, plans in TABLE_4.items():
        first, later = TABLE_5[demand]
        for state, plan in enumerate(plans):
            case = f"{demand} demand, state {state}"
            best = _plan(demand, state)
            given = _plan(demand, state, plan)
            yield _choice(
                "Table 4: best plans", case, plan, best.parameters["plan"], given.cost, best.cost
            )

            timing = {date: word for date, word in later.items() if plan[date - 1] == "1"}
            found = given.details["pm_timing"]
            printed = " ".join([first[state], *timing.values()])
            ours = " ".join(
                [str(found[1][state]), *("".join(map(str, found[date])) for date in timing)]
            )
            cost = _timing_cost(_model(demand, state), plan, {1: first, **timing})
            yield _choice(
                "Table 5: PM timing under the printed plan", case, printed, ours, cost, given.cost
            )


def _simulated_improvement(blind: exact.Solution, best: exact.Solution) -> tuple[float, float]:
    (base, base_error), (cost, error) = _simulated(blind), _simulated(best, seed=1)
    return 100 * (1 - cost / base), 100 * cost / base * math.hypot(error / cost, base_error / base)


def findings() -> Iterator[Finding]:
    yield from _plans_and_timing()
    for (state, plan), costs in TABLE_6.items():
        for demand, printed in zip(DEMANDS, costs, strict=True):
            ours, case = _plan(demand, state, plan), f"{demand} demand, state {state}, plan {plan}"
            yield judge(
                "Table 6: costs",
                case,
                printed,
                ours.cost,
                last_digit=1,
                simulate=partial(_simulated, ours),
                reason=REASON,
            )
    for state, savings in enumerate(IMPROVEMENTS):
        for demand, saving in zip(list(DEMANDS)[1:], savings, strict=True):
            blind, best = exact.tune(_model(demand, state), "ignore-demand"), _plan(demand, state)
            yield judge(
                "Table 6: improvement in %",
                f"{demand} demand, state {state}",
                saving,
                100 * (1 - best.cost / blind.cost),
                last_digit=0.1,
                simulate=partial(_simulated_improvement, blind, best),
                reason="It follows from the costs above.",
            )


def figures() -> dict[str, Figure]:
    backlog_costs, drawn = [0, 0.5, 1, 1.5, 2, 3, 4, 5, 7, 10, 14, 20, 30, 40, 60, 80, 100], {}
    for state in range(5):
        drawn[f"figure-{state + 2}"], ((ax,),) = canvas.grid()
        for number, demand in enumerate(list(DEMANDS)[1:]):
            models = (_model(demand, state, backlog_cost=cost) for cost in backlog_costs)
            saved = [
                100 * (1 - exact.tune(m, "fixed-plan").cost / exact.tune(m, "ignore-demand").cost)
                for m in models
            ]
            ax.plot(
                backlog_costs,
                saved,
                "o-",
                color=canvas.colour(number),
                markersize=3,
                label=f"{demand} demand",
            )
        ax.set(
            title=f"Figure {state + 2}: initial state {state}",
            xlabel="backlog cost",
            ylabel="improvement in %",
        )
        ax.legend(frameon=False)
    return drawn

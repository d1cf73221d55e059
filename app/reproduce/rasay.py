"""Rasay and Amiri: the three-state system."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from maintgym import exact
from maintgym.envs import ThreeStateAge
from maintgym.exact.scoring.api import simulate
from maintgym.plots import canvas
from maintgym.reproduce.findings import AGREES, CHEAPER, Finding, judge

MODELS = ("three-state-age",)
CITATION = (
    "H. Rasay and F. Amiri, Development of two mathematical models for age-based maintenance "
    "policies of production systems with different operational states, 2024"
)

EPISODES = 1_000_000
"""How many cycles are simulated, where our cost differs from the printed one."""


class PrintedExample(NamedTuple):
    """One of the paper's examples: its three lifetimes, and its results."""

    family: str
    lifetimes: Sequence[tuple[float, float]]
    """The parameters of X1, X2 and X3: the times to a shift, to failure after it, and to direct
    failure. They are a mean and a standard deviation if normal, and else a shape and a scale."""
    age_limit: float
    age_limit_cost: float
    run_to_failure_cost: float


# By table and case.
PRINTED = {
    ("Section 6", "Weibull"): PrintedExample(
        "weibull",
        [(2, 100), (2, 50), (2, 200)],
        age_limit=22,
        age_limit_cost=11.85,
        run_to_failure_cost=22.83,
    ),
    ("Table 5", "case 1"): PrintedExample(
        "normal",
        [(100, 10), (50, 10), (200, 20)],
        age_limit=77,
        age_limit_cost=10.40,
        run_to_failure_cost=23.68,
    ),
    ("Table 5", "case 2"): PrintedExample(
        "normal",
        [(150, 10), (100, 10), (300, 20)],
        age_limit=125,
        age_limit_cost=10.24,
        run_to_failure_cost=26.19,
    ),
    ("Table 5", "case 3"): PrintedExample(
        "normal",
        [(100, 20), (50, 15), (200, 30)],
        age_limit=56,
        age_limit_cost=10.56,
        run_to_failure_cost=23.66,
    ),
    ("Table 6", "case 1"): PrintedExample(
        "gamma",
        [(2, 100), (2, 50), (1, 200)],
        age_limit=29,
        age_limit_cost=11.71,
        run_to_failure_cost=21.79,
    ),
    ("Table 6", "case 2"): PrintedExample(
        "gamma",
        [(2, 150), (2, 100), (1, 300)],
        age_limit=38,
        age_limit_cost=11.31,
        run_to_failure_cost=24.12,
    ),
}


def findings() -> Iterator[Finding]:
    """Compare each example's best age limit, its cost and that of running to failure with ours."""
    for (table, case), printed in PRINTED.items():
        model = _model(printed.family, printed.lifetimes)
        best = exact.tune(model, "age-limit")
        our_limit = best.parameters["age_limit"]
        rounds_to_printed = abs(our_limit - printed.age_limit) <= 0.5
        yield Finding(
            table=table,
            case=f"{case}, age limit",
            printed=printed.age_limit,
            ours=our_limit,
            verdict=AGREES if rounds_to_printed else CHEAPER,
        )
        yield _cost_finding(table, f"{case}, its cost", printed.age_limit_cost, best)

        failing = exact.tune(model, "run-to-failure")
        yield _cost_finding(table, f"{case}, run to failure", printed.run_to_failure_cost, failing)


def _model(family: str, lifetimes: Sequence[tuple[float, float]]) -> ThreeStateAge:
    """Return the paper's model with these lifetimes, which are as in `PrintedExample`."""
    names = ("mean", "sd") if family == "normal" else ("shape", "scale")
    shift, failure_after_shift, direct_failure = (
        {"family": family, **dict(zip(names, parameters, strict=True))} for parameters in lifetimes
    )
    return ThreeStateAge.preset(
        "paper",
        shift=shift,
        failure_after_shift=failure_after_shift,
        direct_failure=direct_failure,
        actions="continuous",
    )


def _cost_finding(table: str, case: str, printed: float, solution: exact.Solution) -> Finding:
    """Return the finding on a printed cost rate beside that of our solution."""

    def simulated() -> tuple[float, float]:
        run = simulate(solution.policy.model, solution, EPISODES)
        return run.cost, run.stderr

    reason = "The paper's equations 6 and 7 give our figure; the printed one may be a slip."
    return judge(
        table, case, printed, solution.cost, last_digit=0.01, simulate=simulated, reason=reason
    )


def figures() -> dict[str, Figure]:
    """Redraw Figures 2 to 4, which vary the Weibull shape and the cost of being out of control."""
    shapes = np.linspace(1, 5, 17)
    shape_models = [
        _model("weibull", [(shape, 100), (shape, 50), (shape, 200)]) for shape in shapes
    ]
    best_by_shape = [exact.tune(model, "age-limit") for model in shape_models]
    failing_by_shape = [exact.tune(model, "run-to-failure") for model in shape_models]

    costs = np.linspace(35, 100, 14)
    cost_models = [ThreeStateAge.preset("paper", out_of_control_cost=cost) for cost in costs]
    best_by_cost = [exact.tune(model, "age-limit") for model in cost_models]

    comparison, ((ax,),) = canvas.grid()
    _plot(ax, shapes, [rule.cost for rule in best_by_shape], colour=0, label="age limit")
    _plot(ax, shapes, [rule.cost for rule in failing_by_shape], colour=1, label="run to failure")
    ax.set(title="Figure 3", xlabel="Weibull shape", ylabel="cost per unit of time")
    ax.legend(frameon=False)
    return {
        "figure-2": _sensitivity_figure("Figure 2", "Weibull shape", shapes, best_by_shape),
        "figure-3": comparison,
        "figure-4": _sensitivity_figure("Figure 4", "out-of-control cost", costs, best_by_cost),
    }


def _sensitivity_figure(
    title: str, label: str, values: np.ndarray, rules: list[exact.Solution]
) -> Figure:
    """Plot the cost and the limit of the best age-limit rule at each of a field's `values`."""
    figure, ((left, right),) = canvas.grid(1, 2, (4.4, 3.4))
    _plot(left, values, [rule.cost for rule in rules], colour=0)
    _plot(right, values, [rule.parameters["age_limit"] for rule in rules], colour=1)
    left.set(xlabel=label, ylabel="cost per unit of time")
    right.set(xlabel=label, ylabel="best age limit")
    figure.suptitle(title)
    return figure


def _plot(ax: Axes, x: np.ndarray, y: list[float], colour: int, label: str | None = None) -> None:
    """Draw a line with a dot at each point. `colour` is a place in the palette."""
    ax.plot(x, y, "o-", color=canvas.colour(colour), markersize=3, label=label)

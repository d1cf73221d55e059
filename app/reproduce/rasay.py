"""Rasay and Amiri: the three-state system."""

from collections.abc import Iterator, Sequence

import numpy as np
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

# The family; its parameters for X1, X2 and X3; then the age limit, its cost, and run-to-failure's.
PRINTED = {
    ("Section 6", "Weibull"): ("weibull", [(2, 100), (2, 50), (2, 200)], 22, 11.85, 22.83),
    ("Table 5", "case 1"): ("normal", [(100, 10), (50, 10), (200, 20)], 77, 10.40, 23.68),
    ("Table 5", "case 2"): ("normal", [(150, 10), (100, 10), (300, 20)], 125, 10.24, 26.19),
    ("Table 5", "case 3"): ("normal", [(100, 20), (50, 15), (200, 30)], 56, 10.56, 23.66),
    ("Table 6", "case 1"): ("gamma", [(2, 100), (2, 50), (1, 200)], 29, 11.71, 21.79),
    ("Table 6", "case 2"): ("gamma", [(2, 150), (2, 100), (1, 300)], 38, 11.31, 24.12),
}


def _model(family: str, laws: Sequence[tuple[float, float]], **fields: object) -> ThreeStateAge:
    names = ("mean", "sd") if family == "normal" else ("shape", "scale")
    shift, after, direct = (
        {"family": family, **dict(zip(names, law, strict=True))} for law in laws
    )
    return ThreeStateAge.preset(
        "paper",
        shift=shift,
        failure_after_shift=after,
        direct_failure=direct,
        actions="continuous",
        **fields,
    )


def _cost(table: str, case: str, printed: float, solution: exact.Solution) -> Finding:
    def simulated() -> tuple[float, float]:
        run = simulate(solution.policy.model, solution, 1_000_000)
        return run.cost, run.stderr

    reason = "The paper's equations 6 and 7 give our figure; the printed one may be a slip."
    return judge(
        table, case, printed, solution.cost, last_digit=0.01, simulate=simulated, reason=reason
    )


def findings() -> Iterator[Finding]:
    for (table, case), (family, laws, limit, cost, failing) in PRINTED.items():
        model = _model(family, laws)
        best = exact.tune(model, "age-limit")
        ours = best.parameters["age_limit"]
        yield Finding(
            table,
            f"{case}, age limit",
            limit,
            ours,
            AGREES if abs(ours - limit) <= 0.5 else CHEAPER,
        )
        yield _cost(table, f"{case}, its cost", cost, best)
        yield _cost(table, f"{case}, run to failure", failing, exact.tune(model, "run-to-failure"))


def _sensitivity(title: str, label: str, x: np.ndarray, rules: list[exact.Solution]) -> Figure:
    drawn, ((left, right),) = canvas.grid(1, 2, (4.4, 3.4))
    left.plot(x, [rule.cost for rule in rules], "o-", color=canvas.colour(0), markersize=3)
    right.plot(
        x,
        [rule.parameters["age_limit"] for rule in rules],
        "o-",
        color=canvas.colour(1),
        markersize=3,
    )
    left.set(xlabel=label, ylabel="cost per unit of time")
    right.set(xlabel=label, ylabel="best age limit")
    drawn.suptitle(title)
    return drawn


def figures() -> dict[str, Figure]:
    shapes, costs = np.linspace(1, 5, 17), np.linspace(35, 100, 14)
    models = [_model("weibull", [(shape, 100), (shape, 50), (shape, 200)]) for shape in shapes]
    by_shape = [exact.tune(model, "age-limit") for model in models]
    by_cost = [
        exact.tune(ThreeStateAge.preset("paper", out_of_control_cost=c), "age-limit") for c in costs
    ]

    versus, ((ax,),) = canvas.grid()
    failing = [exact.tune(model, "run-to-failure") for model in models]
    for number, (name, rules) in enumerate(
        {"age limit": by_shape, "run to failure": failing}.items()
    ):
        ax.plot(
            shapes,
            [rule.cost for rule in rules],
            "o-",
            color=canvas.colour(number),
            markersize=3,
            label=name,
        )
    ax.set(title="Figure 3", xlabel="Weibull shape", ylabel="cost per unit of time")
    ax.legend(frameon=False)
    return {
        "figure-2": _sensitivity("Figure 2", "Weibull shape", shapes, by_shape),
        "figure-3": versus,
        "figure-4": _sensitivity("Figure 4", "out-of-control cost", costs, by_cost),
    }

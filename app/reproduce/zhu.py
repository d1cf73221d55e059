"""Zhu, Xiang, Li, Zhu and Schneider: maintenance with rescheduling."""

from collections.abc import Iterator
from functools import cache

from matplotlib.figure import Figure

from maintgym.envs import AgeRescheduling, ConditionRescheduling, Model
from maintgym.exact.lookup import solver_for
from maintgym.exact.scoring.api import simulate
from maintgym.explain import text
from maintgym.reproduce.findings import Finding, judge

MODELS = ("age-rescheduling", "condition-rescheduling")
CITATION = (
    "Z. Zhu, Y. Xiang, M. Li, W. Zhu and K. Schneider, Preventive Maintenance Subject to Equipment "
    "Unavailability, IEEE Transactions on Reliability, 2019, doi:10.1109/TR.2019.2913331"
)

# The model, the rule and its parameters, in the order in which they are printed.
POLICIES: dict[str, tuple[type[Model], str, tuple[str, ...]]] = {
    "P1": (AgeRescheduling, "retry", ("first_attempt", "retry_interval")),
    "P2": (AgeRescheduling, "retry-then-force", ("first_attempt", "force_age", "retry_interval")),
    "P3": (AgeRescheduling, "retry", ("first_attempt",)),
    "P4": (ConditionRescheduling, "retry", ("threshold", "inspection_interval", "retry_interval")),
    "P5": (
        ConditionRescheduling,
        "retry-then-force",
        ("threshold", "inspection_interval", "retry_interval", "force_level"),
    ),
    "P6": (ConditionRescheduling, "retry", ("threshold", "inspection_interval")),
}

# The table, the changed field and its value; then each policy's parameters and cost rate.
# A policy that a table repeats unchanged is listed where it first appears.
PRINTED: list[tuple[str, str, float | None, dict[str, tuple[float, ...]]]] = [
    (
        "Example 1",
        "",
        None,
        {"P1": (30.24, 2.65, 18.98), "P2": (29.94, 50.94, 0.05, 18.38), "P3": (25.53, 16.34)},
    ),
    (
        "Example 2",
        "availability",
        0.2,
        {"P1": (32.14, 3.16, 19.75), "P2": (29.87, 69.93, 0.07, 19.08)},
    ),
    (
        "Table I",
        "reschedule_cost",
        4,
        {"P1": (26.66, 0.05, 16.78), "P2": (25.81, 53.32, 0.03, 17.03)},
    ),
    (
        "Table I",
        "reschedule_cost",
        20,
        {"P1": (27.25, 0.11, 17.87), "P2": (27.19, 51.39, 0.04, 17.66)},
    ),
    (
        "Table I",
        "reschedule_cost",
        100,
        {"P1": (35.82, 8.04, 20.53), "P2": (36.15, 50.73, 5.26, 20.28)},
    ),
    (
        "Table II",
        "cm_cost",
        400,
        {"P1": (70.25, 20.23, 8.98), "P2": (70.11, 383.84, 20.21, 8.98), "P3": (54.54, 8.73)},
    ),
    (
        "Table II",
        "cm_cost",
        2000,
        {"P1": (17.47, 0.04, 29.16), "P2": (16.88, 31.17, 0.01, 27.85), "P3": (16.82, 24.22)},
    ),
    ("Table III", "shutdown_cost", 100, {"P2": (29.90, 32.48, 1.44, 18.20)}),
    ("Table III", "shutdown_cost", 700, {"P2": (31.14, 87.57, 0.04, 18.41)}),
    (
        "Example 3",
        "",
        None,
        {
            "P4": (87.03, 26.32, 1.07, 6.53),
            "P5": (75.36, 26.65, 1.02, 195.14, 7.11),
            "P6": (104.41, 26.20, 4.93),
        },
    ),
    (
        "Example 4",
        "",
        None,
        {"P4": (85.47, 52.80, 1.5, 6.74), "P5": (88.09, 26.57, 2.15, 197.4, 7.18)},
    ),
    (
        "Table IV",
        "reschedule_cost",
        4,
        {"P4": (99.98, 23.63, 1.08, 4.96), "P5": (82.93, 23.06, 1.08, 187.54, 5.37)},
    ),
    (
        "Table IV",
        "reschedule_cost",
        20,
        {"P4": (85.62, 24.38, 1.03, 5.80), "P5": (78.93, 24.48, 1.01, 193.75, 6.15)},
    ),
    (
        "Table IV",
        "reschedule_cost",
        100,
        {"P4": (62.22, 54.29, 1.08, 7.29), "P5": (59.47, 48.81, 1.02, 198.48, 6.84)},
    ),
    (
        "Table V",
        "cm_cost",
        400,
        {
            "P4": (99.92, 55.53, 69.98, 4.06),
            "P5": (86.19, 27.70, 69.98, 172.49, 5.01),
            "P6": (117.13, 28.64, 4.55),
        },
    ),
    (
        "Table V",
        "cm_cost",
        2000,
        {
            "P4": (84.94, 24.78, 1.03, 6.75),
            "P5": (71.98, 23.24, 1.02, 198.86, 7.24),
            "P6": (99.89, 25.15, 5.12),
        },
    ),
    ("Table VI", "shutdown_cost", 100, {"P5": (103.65, 27.01, 5.77, 171.42, 5.74)}),
    ("Table VI", "shutdown_cost", 700, {"P5": (72.56, 20.95, 1.24, 199.61, 7.23)}),
]
EPISODES = 400_000


@cache
def _model(policy: str, field: str, value: object) -> Model:
    if field == "availability":
        value = {"family": "normal", "mean": value, "sd": 0.5}
    changes = {field: value} if field else {}
    always_free = {"availability": 1} if policy in ("P3", "P6") else {}
    return POLICIES[policy][0].preset("paper", actions="continuous", **changes, **always_free)


def _reason(parameters: dict[str, float], printed_lower: bool) -> str:
    rapid_retries = "first_attempt" in parameters and parameters.get("retry_interval", 1) < 1
    if not (printed_lower and rapid_retries):
        return "Ours is the printed policy's cost; we could not trace the printed figure."
    return (
        "With retries this close together the number of attempts has a heavy tail, which we sum in "
        "full. A series cut short gives lower figures, like the printed one."
    )


def _finding(
    table: str, field: str, value: object, policy: str, figures: tuple[float, ...]
) -> Finding:
    model, (_, rule, names) = _model(policy, field, value), POLICIES[policy]
    parameters = dict(zip(names, figures[:-1], strict=True))
    printed_policy, best = solver_for(model).rule(rule, **parameters), solver_for(model).rule(rule)

    def simulated() -> tuple[float, float]:
        run = simulate(model, printed_policy, EPISODES)
        return run.cost, run.stderr

    return judge(
        table,
        f"{policy}, {field} {value}" if field else policy,
        figures[-1],
        printed_policy.cost,
        last_digit=0.01,
        simulate=simulated,
        reason=_reason(parameters, figures[-1] < printed_policy.cost),
        best=best.cost,
        best_policy=text.parameters({name: best.parameters[name] for name in names}),
    )


def findings() -> Iterator[Finding]:
    for table, field, value, policies in PRINTED:
        for policy, figures in policies.items():
            yield _finding(table, field, value, policy, figures)


def figures() -> dict[str, Figure]:
    """The paper's figures are illustrations, and hold no results."""
    return {}

"""Zhu, Xiang, Li, Zhu and Schneider: maintenance with rescheduling."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

from matplotlib.figure import Figure

from maintgym.envs import AgeRescheduling, ConditionRescheduling, Model
from maintgym.exact.lookup import solver_for
from maintgym.exact.scoring.api import simulate
from maintgym.explain import text
from maintgym.reproduce.findings import Finding, judge

MODELS = ("age-rescheduling", "condition-rescheduling")
CITATION = (
    "Z. Zhu, Y. Xiang, M. Li, W. Zhu and K. Schneider, Preventive Maintenance Subject to Equipment "
    "Unavailability, 2019, doi:10.1109/TR.2019.2913331"
)

EPISODES = 400_000
"""How many cycles are simulated, where our cost differs from the printed one."""


class PaperPolicy(NamedTuple):
    """One of the paper's families of policies, as a rule of one of our models."""

    model_class: type[Model]
    rule: str
    parameters: tuple[str, ...]
    """The rule's parameters, in the order in which they are printed."""
    always_available: bool = False
    """Whether the machine is always free for maintenance, so that nothing is rescheduled."""


POLICIES = {
    "P1": PaperPolicy(AgeRescheduling, "retry", ("first_attempt", "retry_interval")),
    "P2": PaperPolicy(
        AgeRescheduling, "retry-then-force", ("first_attempt", "force_age", "retry_interval")
    ),
    "P3": PaperPolicy(AgeRescheduling, "retry", ("first_attempt",), always_available=True),
    "P4": PaperPolicy(
        ConditionRescheduling, "retry", ("threshold", "inspection_interval", "retry_interval")
    ),
    "P5": PaperPolicy(
        ConditionRescheduling,
        "retry-then-force",
        ("threshold", "inspection_interval", "retry_interval", "force_level"),
    ),
    "P6": PaperPolicy(
        ConditionRescheduling, "retry", ("threshold", "inspection_interval"), always_available=True
    ),
}


class PrintedCase(NamedTuple):
    """An example, or a part of a table in which one field of the paper's model is changed."""

    table: str
    results: dict[str, tuple[float, ...]]
    """By policy, its parameters and then its cost rate."""
    field: str = ""
    value: float | None = None
    """The changed field's value. For `availability`, it is the mean of a normal distribution."""


# A policy that a table repeats unchanged is listed where it first appears.
PRINTED = [
    PrintedCase(
        table="Example 1",
        results={
            "P1": (30.24, 2.65, 18.98),
            "P2": (29.94, 50.94, 0.05, 18.38),
            "P3": (25.53, 16.34),
        },
    ),
    PrintedCase(
        table="Example 2",
        field="availability",
        value=0.2,
        results={"P1": (32.14, 3.16, 19.75), "P2": (29.87, 69.93, 0.07, 19.08)},
    ),
    PrintedCase(
        table="Table I",
        field="reschedule_cost",
        value=4,
        results={"P1": (26.66, 0.05, 16.78), "P2": (25.81, 53.32, 0.03, 17.03)},
    ),
    PrintedCase(
        table="Table I",
        field="reschedule_cost",
        value=20,
        results={"P1": (27.25, 0.11, 17.87), "P2": (27.19, 51.39, 0.04, 17.66)},
    ),
    PrintedCase(
        table="Table I",
        field="reschedule_cost",
        value=100,
        results={"P1": (35.82, 8.04, 20.53), "P2": (36.15, 50.73, 5.26, 20.28)},
    ),
    PrintedCase(
        table="Table II",
        field="cm_cost",
        value=400,
        results={
            "P1": (70.25, 20.23, 8.98),
            "P2": (70.11, 383.84, 20.21, 8.98),
            "P3": (54.54, 8.73),
        },
    ),
    PrintedCase(
        table="Table II",
        field="cm_cost",
        value=2000,
        results={
            "P1": (17.47, 0.04, 29.16),
            "P2": (16.88, 31.17, 0.01, 27.85),
            "P3": (16.82, 24.22),
        },
    ),
    PrintedCase(
        table="Table III",
        field="shutdown_cost",
        value=100,
        results={"P2": (29.90, 32.48, 1.44, 18.20)},
    ),
    PrintedCase(
        table="Table III",
        field="shutdown_cost",
        value=700,
        results={"P2": (31.14, 87.57, 0.04, 18.41)},
    ),
    PrintedCase(
        table="Example 3",
        results={
            "P4": (87.03, 26.32, 1.07, 6.53),
            "P5": (75.36, 26.65, 1.02, 195.14, 7.11),
            "P6": (104.41, 26.20, 4.93),
        },
    ),
    PrintedCase(
        table="Example 4",
        results={"P4": (85.47, 52.80, 1.50, 6.74), "P5": (88.09, 26.57, 2.15, 197.40, 7.18)},
    ),
    PrintedCase(
        table="Table IV",
        field="reschedule_cost",
        value=4,
        results={"P4": (99.98, 23.63, 1.08, 4.96), "P5": (82.93, 23.06, 1.08, 187.54, 5.37)},
    ),
    PrintedCase(
        table="Table IV",
        field="reschedule_cost",
        value=20,
        results={"P4": (85.62, 24.38, 1.03, 5.80), "P5": (78.93, 24.48, 1.01, 193.75, 6.15)},
    ),
    PrintedCase(
        table="Table IV",
        field="reschedule_cost",
        value=100,
        results={"P4": (62.22, 54.29, 1.08, 7.29), "P5": (59.47, 48.81, 1.02, 198.48, 6.84)},
    ),
    PrintedCase(
        table="Table V",
        field="cm_cost",
        value=400,
        results={
            "P4": (99.92, 55.53, 69.98, 4.06),
            "P5": (86.19, 27.70, 69.98, 172.49, 5.01),
            "P6": (117.13, 28.64, 4.55),
        },
    ),
    PrintedCase(
        table="Table V",
        field="cm_cost",
        value=2000,
        results={
            "P4": (84.94, 24.78, 1.03, 6.75),
            "P5": (71.98, 23.24, 1.02, 198.86, 7.24),
            "P6": (99.89, 25.15, 5.12),
        },
    ),
    PrintedCase(
        table="Table VI",
        field="shutdown_cost",
        value=100,
        results={"P5": (103.65, 27.01, 5.77, 171.42, 5.74)},
    ),
    PrintedCase(
        table="Table VI",
        field="shutdown_cost",
        value=700,
        results={"P5": (72.56, 20.95, 1.24, 199.61, 7.23)},
    ),
]


def findings() -> Iterator[Finding]:
    """Yield a finding for the cost of each printed policy."""
    for case in PRINTED:
        for policy_name in case.results:
            yield _finding(case, policy_name)


def figures() -> dict[str, Figure]:
    """Return no plots, since the paper's figures are illustrations and hold no results."""
    return {}


def _finding(case: PrintedCase, policy_name: str) -> Finding:
    """Compare a policy's printed cost with ours at the printed parameters, and at tuned ones."""
    policy = POLICIES[policy_name]
    *printed_values, printed_cost = case.results[policy_name]
    parameters = dict(zip(policy.parameters, printed_values, strict=True))

    model = _model(policy, case.field, case.value)
    as_printed = solver_for(model).rule(policy.rule, **parameters)
    tuned = solver_for(model).rule(policy.rule)

    def simulated() -> tuple[float, float]:
        run = simulate(model, as_printed, EPISODES)
        return run.cost, run.stderr

    return judge(
        table=case.table,
        case=f"{policy_name}, {case.field} {case.value}" if case.field else policy_name,
        printed=printed_cost,
        ours=as_printed.cost,
        last_digit=0.01,
        simulate=simulated,
        reason=_reason(parameters, printed_is_lower=printed_cost < as_printed.cost),
        best=tuned.cost,
        best_policy=text.parameters({name: tuned.parameters[name] for name in policy.parameters}),
    )


@cache
def _model(policy: PaperPolicy, field: str, value: float | None) -> Model:
    """Return the paper's model for a policy, with one field changed unless `field` is empty."""
    changes: dict[str, object] = {}
    if field == "availability":
        changes[field] = {"family": "normal", "mean": value, "sd": 0.5}
    elif field:
        changes[field] = value
    if policy.always_available:
        changes["availability"] = 1
    return policy.model_class.preset("paper", actions="continuous", **changes)


def _reason(parameters: dict[str, float], printed_is_lower: bool) -> str:
    """Return our best explanation of why a printed cost differs from ours."""
    is_age_based = "first_attempt" in parameters
    retries_rapidly = parameters.get("retry_interval", 1) < 1
    if printed_is_lower and is_age_based and retries_rapidly:
        return (
            "With retries this close together the number of attempts has a heavy tail, which we "
            "sum in full. A series cut short gives lower figures, like the printed one."
        )
    return "Ours is the printed policy's cost; we could not trace the printed figure."

"""Bhustali and others: k-out-of-n systems with hidden wear.

Their bounds are for the infinite horizon, but their simulated costs stop after 20 periods.

SARSOP is the point-based POMDP solver that gave those bounds. Our bracket on the optimum runs from
a solution's `cost - error` up to its `cost`.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from maintgym import exact
from maintgym.envs import KOutOfN
from maintgym.envs.simulation.actor import Actor
from maintgym.envs.simulation.episodes import trace
from maintgym.envs.simulation.policies import PolicyLike
from maintgym.exact.lookup import solver_for
from maintgym.exact.results import MARGIN_STDERRS, rounded_outwards
from maintgym.exact.scoring.api import simulate
from maintgym.exact.scoring.routes import MOST_BRACKETED
from maintgym.exact.scoring.scores import score
from maintgym.exact.values import OptimalValues
from maintgym.plots import canvas
from maintgym.reproduce.findings import AGREES, DIFFERS, Finding, verdict_on_costs

MODELS = ("k-out-of-n",)
CITATION = (
    "Bhustali, Morato, Papakonstantinou and Andriotis, The price of decentralization in managing "
    "engineering systems through multi-agent reinforcement learning, Reliability Engineering & "
    "System Safety, 2026; Bhustali and Andriotis, Assessing the Optimality of Decentralized "
    "Inspection and Maintenance Policies for Stochastically Degrading Engineering Systems, "
    "Artificial Intelligence and Machine Learning, Springer, 2025"
)
PRESETS = tuple(KOutOfN.presets)
SHORT = 20
"""The periods after which their simulations of an infinite horizon stop."""
RULE_EPISODES = 100_000
NOISE = 0.006
"""Taken as the relative standard error of a simulated figure that is printed without one. It is the
largest among those printed with one."""
ASSUMED_NOISE = f"The printed figure is simulated; we take its standard error as {NOISE:.1%}."
STANDARD_ERRORS = 3
"""Two costs of the same rule agree if they are within this many."""
LAST_DIGIT = 0.01
"""The cost of doing nothing is exact, so it must agree to its last printed digit."""


class InfiniteHorizon(NamedTuple):
    """The printed results for a system with no horizon.

    All but SARSOP's bounds are costs over the first 20 periods.
    """

    sarsop_bounds: tuple[float, float]
    sarsop_policy: float
    do_nothing: float
    rule: float
    """The cost of inspect-and-repair."""
    rule_margin: float
    """Half the width of its 95% interval."""
    rule_parameters: tuple[int, int, int]
    """`interval`, `inspected` and `threshold`."""


# By preset, as a table whose columns are the fields above.
INFINITE_HORIZON = {
    "1-of-4": InfiniteHorizon((43.6696, 51.8249), 50.41, 222.23, 70.1877, 0.0660, (3, 1, 1)),
    "2-of-4": InfiniteHorizon((113.191, 141.758), 138.59, 640.79, 159.3193, 0.3133, (1, 2, 2)),
    "3-of-4": InfiniteHorizon((272.843, 309.061), 303.93, 1231.83, 358.5056, 1.0690, (1, 4, 2)),
    "4-of-4": InfiniteHorizon((727.363, 755.521), 747.54, 2039.27, 913.0309, 1.6692, (1, 4, 1)),
    "1-of-4-light": InfiniteHorizon((28.5191, 34.7065), 33.55, 111.12, 46.884, 0.0409, (4, 1, 1)),
    "2-of-4-light": InfiniteHorizon((81.2397, 102.426), 99.86, 320.4, 120.6755, 0.2507, (2, 2, 2)),
    "3-of-4-light": InfiniteHorizon(
        (203.119, 233.279), 228.44, 615.92, 252.0383, 0.5828, (1, 3, 2)
    ),
    "4-of-4-light": InfiniteHorizon(
        (510.539, 560.997), 554.07, 1019.64, 612.7271, 0.9102, (1, 4, 1)
    ),
    "1-of-3": InfiniteHorizon((40.4709, 46.7027), 45.62, 180.0, 57.8787, 0.1112, (2, 1, 2)),
    "2-of-3": InfiniteHorizon((127.23, 145.059), 142.46, 551.32, 160.3139, 0.4624, (1, 2, 2)),
    "3-of-3": InfiniteHorizon((410.911, 424.166), 419.04, 1136.45, 492.8395, 1.0258, (1, 3, 1)),
    "1-of-2": InfiniteHorizon((53.3987, 53.7203), 52.71, 156.6, 56.1942, 0.1325, (1, 1, 2)),
    "2-of-2": InfiniteHorizon((193.398, 193.466), 191.19, 487.12, 218.9945, 0.4917, (1, 2, 1)),
}

REPAIR_ON_FAILURE = {
    "1-of-5": (1503.9, 4.3),
    "2-of-5": (1502.8, 4.4),
    "3-of-5": (1658, 7.2),
    "4-of-5": (4040.2, 22.2),
    "5-of-5": (23825.1, 50.3),
}
"""By preset with 50 periods, the mean cost of repairing on failure, and its standard error."""

LEARNERS = {
    "1-of-4": ("DDQN", 50.81),
    "2-of-4": ("DDQN", 141.7),
    "3-of-4": ("QMIX-PS", 309.16),
    "4-of-4": ("VDN-PS", 746.64),
    "1-of-5": ("IACC-PS", 285.64),
    "2-of-5": ("DDMAC", 732.62),
    "3-of-5": ("IACC-PS", 1578.24),
    "4-of-5": ("DDMAC", 3384.11),
    "5-of-5": ("DCMAC", 12509.88),
}
"""By preset, the best algorithm, and the cost of the best checkpoint of its best seed of ten."""


def findings() -> Iterator[Finding]:
    """Yield the findings on every preset's rules, and then those on its optimum."""
    for name in PRESETS:
        yield from rule_findings(name)
    for name in PRESETS:
        yield from solver_findings(name)


def rule_findings(name: str) -> Iterator[Finding]:
    """Compare the printed costs of a preset's classical rules with our costs of the same rules."""
    model = KOutOfN.preset(name)
    if name in REPAIR_ON_FAILURE:
        printed_cost, stderr = REPAIR_ON_FAILURE[name]
        cost = exact.tune(model, "repair-on-failure").cost
        table = "Repair on failure, 50 periods"
        yield _compare_rule(table, name, printed_cost, cost, STANDARD_ERRORS * stderr)
        return

    printed = INFINITE_HORIZON[name]
    short = model.replace(periods=SHORT)
    idle_cost = exact.tune(short, "do-nothing").cost
    yield _compare_rule("Do nothing, 20 periods", name, printed.do_nothing, idle_cost, LAST_DIGIT)

    interval, inspected, threshold = printed.rule_parameters
    rule = exact.rule(
        short, "inspect-and-repair", interval=interval, inspected=inspected, threshold=threshold
    )
    run = simulate(short, rule, RULE_EPISODES)
    stderr = math.hypot(run.stderr, printed.rule_margin / MARGIN_STDERRS)
    table = "Inspect and repair at the printed parameters, 20 periods"
    yield _compare_rule(table, name, printed.rule, run.cost, STANDARD_ERRORS * stderr)


def solver_findings(name: str) -> Iterator[Finding]:
    """Compare our bracket and our policy for a preset with SARSOP's and with the best learner."""
    model = KOutOfN.preset(name)
    best = exact.solve(model)
    our_lower = best.cost - best.error
    our_bracket = " to ".join(rounded_outwards(our_lower, best.cost, digits=6))

    if name not in INFINITE_HORIZON:
        algorithm, learner_cost = LEARNERS[name]
        played = score(model, best)
        yield _compare_policies(
            table="The best learner beside our policy, 50 periods",
            case=f"{name}, {algorithm}",
            printed=learner_cost,
            ours=played.cost,
            stderr=played.error,
            remark=(
                f"{name}: the optimum is from {our_bracket}. No bound is published. {ASSUMED_NOISE}"
            ),
        )
        return

    printed = INFINITE_HORIZON[name]
    lower, upper = printed.sarsop_bounds
    brackets_overlap = our_lower <= upper and lower <= best.cost
    yield Finding(
        table="SARSOP's bounds beside ours, infinite horizon",
        case=name,
        printed=f"{lower:g} to {upper:g}",
        ours=our_bracket,
        verdict=AGREES if brackets_overlap else DIFFERS,
    )

    cost, stderr = first_periods(model, best, SHORT)
    table = "SARSOP's policy beside ours, 20 periods"
    yield _compare_policies(table, name, printed.sarsop_policy, cost, stderr)
    if name in LEARNERS:
        algorithm, learner_cost = LEARNERS[name]
        table = "The best learner beside our policy, 20 periods"
        yield _compare_policies(table, f"{name}, {algorithm}", learner_cost, cost, stderr)


def first_periods(model: KOutOfN, policy: PolicyLike, periods: int) -> tuple[float, float]:
    """Estimate what a policy for the infinite horizon costs in its first periods.

    It is the initial value, plus the regrets, less the discounted value at which the periods end.

    Returns:
        The mean cost, and its standard error.
    """
    solver = solver_for(model)
    values = OptimalValues.of(solver)
    # There is an entry for each episode. A regret is an action's expected cost above the best's.
    totals = np.full(MOST_BRACKETED, solver.solution.cost)

    frames = trace(Actor(model, policy), MOST_BRACKETED, seed=0)
    for period, frame in enumerate(itertools.islice(frames, periods)):
        totals += model.discount**period * values.regrets(frame.observations, frame.actions)
    final_observations = next(frames).observations
    totals -= model.discount**periods * values.value(final_observations)

    stderr = float(totals.std(ddof=1)) / len(totals) ** 0.5
    return float(totals.mean()), stderr


def _compare_rule(table: str, case: str, printed: float, ours: float, margin: float) -> Finding:
    """Return the finding on two costs of the same rule, which agree if they are within `margin`."""
    verdict = AGREES if abs(ours - printed) <= margin else DIFFERS
    return Finding(table=table, case=case, printed=printed, ours=ours, verdict=verdict)


def _compare_policies(
    table: str, case: str, printed: float, ours: float, stderr: float, remark: str = ASSUMED_NOISE
) -> Finding:
    """Return the finding on a published policy's cost beside that of ours. Both are simulated.

    `stderr` is that of our cost. That of the printed one is taken from `NOISE`.
    """
    margin = MARGIN_STDERRS * math.hypot(NOISE * printed, stderr)
    return Finding(
        table=table,
        case=case,
        printed=printed,
        ours=ours,
        verdict=verdict_on_costs(excess=ours - printed, margin=margin),
        remark=remark,
        simulated=(ours, stderr),
        backed=True,
    )


def figures() -> dict[str, Figure]:
    """Plot, for each preset, the width of our bracket on the optimum beside that of SARSOP's."""
    solutions = [exact.solve(KOutOfN.preset(name)) for name in PRESETS]
    widths_by_solver = {
        "SARSOP": [_sarsop_width(name) for name in PRESETS],
        "maintgym": [best.error / (best.cost - best.error) for best in solutions],
    }

    figure, ((ax,),) = canvas.grid(size=(7, 1.4 + 0.25 * len(PRESETS)))
    ax.hlines(PRESETS, *widths_by_solver.values(), color="#cccccc", zorder=1)
    for number, (label, widths) in enumerate(widths_by_solver.items()):
        ax.scatter(widths, PRESETS, color=canvas.colour(1 - number), label=label)
    ax.set(xscale="log", xlabel="width of the proven bracket around the optimum")
    ax.xaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}%"))
    ax.invert_yaxis()
    ax.grid(axis="x", alpha=0.25)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return {"brackets": figure}


def _sarsop_width(name: str) -> float:
    """Return the width of SARSOP's bracket as a share of its lower end; NaN if none is printed."""
    if name not in INFINITE_HORIZON:
        return math.nan
    lower, upper = INFINITE_HORIZON[name].sarsop_bounds
    return upper / lower - 1

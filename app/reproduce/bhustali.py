"""Bhustali and others: k-out-of-n systems with hidden wear.

Their bounds are for the infinite horizon, but their simulated costs stop after 20 periods.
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
from maintgym.reproduce.findings import AGREES, CHEAPER, DIFFERS, Finding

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
RULE_EPISODES = 100_000
NOISE = 0.006
"""Taken as the relative standard error of a simulated figure that is printed without one. It is the
largest among those printed with one."""
ASSUMED_NOISE = f"The printed figure is simulated; we take its standard error as {NOISE:.1%}."
STANDARD_ERRORS = 3


def findings() -> Iterator[Finding]:
    for name in PRESETS:
        yield from rule_findings(name)
    for name in PRESETS:
        yield from solver_findings(name)


def rule_findings(name: str) -> Iterator[Finding]:
    model = KOutOfN.preset(name)
    if name in REPAIR_ON_FAILURE:
        (printed, stderr), ours = REPAIR_ON_FAILURE[name], exact.tune(model, "repair-on-failure")
        yield _beside("Repair on failure, 50 periods", name, printed, ours.cost, stderr)
        return
    printed_here, short = INFINITE_HORIZON[name], model.replace(periods=SHORT)
    idle = exact.tune(short, "do-nothing").cost
    yield _beside(
        "Do nothing, 20 periods", name, printed_here.do_nothing, idle, 0.01 / STANDARD_ERRORS
    )
    given = zip(("interval", "inspected", "threshold"), printed_here.rule_parameters, strict=True)
    run = simulate(short, exact.rule(short, "inspect-and-repair", **dict(given)), RULE_EPISODES)
    stderr = math.hypot(run.stderr, printed_here.rule_margin / MARGIN_STDERRS)
    table = "Inspect and repair at the printed parameters, 20 periods"
    yield _beside(table, name, printed_here.rule, run.cost, stderr)


def solver_findings(name: str) -> Iterator[Finding]:
    model = KOutOfN.preset(name)
    best = exact.solve(model)
    ours = " to ".join(rounded_outwards(best.cost - best.error, best.cost, digits=6))
    if name not in INFINITE_HORIZON:
        (algorithm, printed), played = LEARNERS[name], score(model, best)
        table, case = "The best learner beside our policy, 50 periods", f"{name}, {algorithm}"
        remark = f"{name}: the optimum is from {ours}. No bound is published. {ASSUMED_NOISE}"
        yield _policy_beside(table, case, printed, played.cost, played.error, remark)
        return
    lower, upper = INFINITE_HORIZON[name].sarsop_bounds
    overlap = best.cost - best.error <= upper and lower <= best.cost
    table = "SARSOP's bounds beside ours, infinite horizon"
    printed_bounds = f"{lower:g} to {upper:g}"
    yield Finding(table, name, printed_bounds, ours, AGREES if overlap else DIFFERS)
    cost, stderr = first_periods(model, best, SHORT)
    table = "SARSOP's policy beside ours, 20 periods"
    yield _policy_beside(table, name, INFINITE_HORIZON[name].sarsop_policy, cost, stderr)
    if name in LEARNERS:
        table = "The best learner beside our policy, 20 periods"
        (algorithm, printed) = LEARNERS[name]
        yield _policy_beside(table, f"{name}, {algorithm}", printed, cost, stderr)


def first_periods(model: KOutOfN, policy: PolicyLike, periods: int) -> tuple[float, float]:
    """What a policy for the infinite horizon costs in its first periods, and the standard error.

    It is the initial value, plus the regrets, less the discounted value at which the periods end.
    """
    solver = solver_for(model)
    values, totals = OptimalValues.of(solver), np.full(MOST_BRACKETED, solver.solution.cost)
    frames = trace(Actor(model, policy), MOST_BRACKETED, seed=0)
    for period, frame in enumerate(itertools.islice(frames, periods)):
        totals += model.discount**period * values.regrets(frame.observations, frame.actions)
    totals -= model.discount**periods * values.value(next(frames).observations)
    return float(totals.mean()), float(totals.std(ddof=1)) / len(totals) ** 0.5


def _beside(table: str, case: str, printed: float, ours: float, stderr: float) -> Finding:
    close = abs(ours - printed) <= STANDARD_ERRORS * stderr
    return Finding(table, case, printed, ours, AGREES if close else DIFFERS)


def _policy_beside(
    table: str, case: str, printed: float, ours: float, stderr: float, remark: str = ASSUMED_NOISE
) -> Finding:
    margin = MARGIN_STDERRS * math.hypot(NOISE * printed, stderr)
    verdict = AGREES if abs(ours - printed) <= margin else CHEAPER if ours < printed else DIFFERS
    return Finding(table, case, printed, ours, verdict, remark, (ours, stderr), backed=True)


def figures() -> dict[str, Figure]:
    drawn, ((ax,),) = canvas.grid(size=(7, 1.4 + 0.25 * len(PRESETS)))
    ours = [exact.solve(KOutOfN.preset(name)) for name in PRESETS]
    printed = [
        INFINITE_HORIZON[name].sarsop_bounds if name in INFINITE_HORIZON else None
        for name in PRESETS
    ]
    widths = {
        "SARSOP": [ends[1] / ends[0] - 1 if ends else math.nan for ends in printed],
        "maintgym": [best.error / (best.cost - best.error) for best in ours],
    }
    ax.hlines(PRESETS, *widths.values(), color="#cccccc", zorder=1)
    for number, (label, width) in enumerate(widths.items()):
        ax.scatter(width, PRESETS, color=canvas.colour(1 - number), label=label)
    ax.set(xscale="log", xlabel="width of the proven bracket around the optimum")
    ax.xaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}%"))
    ax.invert_yaxis()
    ax.grid(axis="x", alpha=0.25)
    drawn.legend(loc="outside upper center", ncols=2, frameon=False)
    return {"brackets": drawn}


class InfiniteHorizon(NamedTuple):
    """All but SARSOP's bounds are costs over the first 20 periods."""

    sarsop_bounds: tuple[float, float]
    sarsop_policy: float
    do_nothing: float
    rule: float
    rule_margin: float
    """Half the width of its 95% interval."""
    rule_parameters: tuple[int, int, int]
    """`interval`, `inspected` and `threshold`."""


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
"""The mean cost, and its standard error."""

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
"""The best algorithm, and the cost of the best checkpoint of its best seed of ten."""

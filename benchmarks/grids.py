"""`tabulate` on a grid: whether its error covers the truth, and its processor time."""

import contextlib
import runpy
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from measure import Result

import maintgym
from maintgym import exact

SUPPORT = Path(__file__).parents[1] / "tests/support"
MACHINES = runpy.run_path(str(SUPPORT / "machines.py"))
OWN_ENVS = runpy.run_path(str(SUPPORT / "own_envs.py"))
SEEDS = range(3000, 3203)
"""The error's formula was chosen without these."""
BUDGET, OWN_STEPS = 3_000_000, 30_000


def budget_of(env: object) -> float:
    """Return how long three million of an environment's own steps take."""
    env.reset()
    start = time.process_time()
    for _ in range(OWN_STEPS):
        env.step(0)
    return (time.process_time() - start) * BUDGET / OWN_STEPS


def on_machine(seed: int) -> tuple[float, ...]:
    """Return the miss over the error, and the error's share, of the optimum and then of a rule.

    Then come the time taken, as a share of the budget, and what the optimal policy really costs
    above the true optimum, over the optimum's error.
    """
    design = MACHINES["random_design"](seed)
    env = MACHINES["Machine"](design)
    start = time.process_time()
    grid = {"wear": (0, design.top)}
    model = maintgym.tabulate(env, grid=grid, **design.criterion)
    best = exact.solve(model)
    taken = time.process_time() - start

    threshold = np.random.default_rng(seed).integers(50, 475) / 500
    rule = exact.evaluate(model, lambda observation: int(observation[0] > threshold))
    optimum, of_rule, of_policy = (
        MACHINES["integrated_cost"](design, given, cells=1000)
        for given in (None, threshold, MACHINES["threshold_of"](best.policy))
    )
    figures = []
    for result, truth in (best, optimum), (rule, of_rule):
        figures += [abs(result.cost - truth) / result.error, result.error / result.cost]
    return *figures, taken / budget_of(env), (of_policy - optimum) / best.error


def coverage() -> Iterator[Result]:
    rows = []
    for seed in SEEDS:
        with contextlib.suppress(maintgym.TooLargeError):
            rows.append(on_machine(seed))
    refused = len(SEEDS) - len(rows)
    yield Result("machines that are refused", f"{refused} of {len(SEEDS)}", "0", not refused)
    misses, errors, rule_misses, rule_errors, times, losses = np.array(rows).T
    for name, ratios, shares in ("optimum", misses, errors), ("rule", rule_misses, rule_errors):
        figure = (
            f"{(ratios <= 1).sum()} of {len(rows)}; the worst miss is {ratios.max():.2f} of the "
            f"error, whose median is {np.median(shares):.2%} and most {shares.max():.2%}"
        )
        yield Result(f"errors that cover the true {name}", figure, "all", ratios.max() <= 1)
    figure = f"{(losses <= 1).sum()} within; most {losses.max():.2f}x"
    yield Result("the policy's real loss / the error", figure, "1x", losses.max() <= 1)
    figure = f"{(times <= 1).sum()} within; median {np.median(times):.2f}x, most {times.max():.2f}x"
    yield Result("a machine's grids / three million steps", figure, "1x", times.max() <= 1)


def on_pair() -> Iterator[Result]:
    """Time two components that share a setup, and compare with a separate dynamic programme."""
    pair = OWN_ENVS["Pair"]()
    truth = MACHINES["pair_cost"](MACHINES["LINER"], pair.setup_cost)
    start = time.process_time()
    model = maintgym.tabulate(pair, discount=0.97, grid={"wear": (0, 10)}, tolerance=0.02)
    best = exact.solve(model)
    figure = f"{best.cost:.2f} ± {best.error:.2f} on {model} in {time.process_time() - start:.0f} s"
    is_covered = abs(best.cost - truth) <= best.error
    yield Result("two components, to 2%", figure, f"covers {truth:.2f}", is_covered)


def results() -> Iterator[Result]:
    liner = OWN_ENVS["Liner"]()
    for _ in range(2):  # the first compiles
        start = time.process_time()
        exact.solve(maintgym.tabulate(liner, discount=0.97, grid={"wear": (0, 10)}))
        taken = time.process_time() - start
    ratio = taken / budget_of(liner)
    yield Result("Liner / three million steps", f"{ratio:.2f}x ({taken:.1f} s)", "1x", ratio <= 1)
    yield from coverage()
    yield from on_pair()

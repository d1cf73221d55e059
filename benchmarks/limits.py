"""A limit on failures: the time to solve under one, and the example's Lagrangian learner."""

import runpy
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from measure import Result, fastest

from maintgym import envs, exact

EXAMPLE = Path(__file__).parents[1] / "examples/lagrangian.py"
SEEDS = range(5)
MOST_RATIO = 50
SHARES = 0.99, 0.5, 0.25
"""The limits, as shares of the failures with no limit."""
MODELS = [
    envs.LotSizing.preset(),
    envs.Fleet.preset(),
    envs.InspectionPlanning.preset(),
    envs.KOutOfN.preset("3-of-4", observation="state"),
    envs.AgeRescheduling.preset(),
    envs.ThreeStateAge.preset(),
    envs.ConditionRescheduling.preset(),
]


def solve_or_refuse(model: envs.Model) -> None:
    try:
        exact.solve(model, cache=False, progress=False)
    except ValueError as error:
        if "least possible" not in str(error):
            raise


def results() -> Iterator[Result]:
    warnings.simplefilter("ignore", exact.BoundWarning)
    for model in MODELS:
        failures = exact.solve(model).failures
        limited = [model.replace(max_failures=share * failures) for share in SHARES]
        free, *times = fastest(
            *(partial(solve_or_refuse, each) for each in (model, *limited)), repeats=1
        )
        ratio = max(times) / free
        figure = f"{min(times) / free:.0f}x to {ratio:.0f}x ({max(times):.2g} s)"
        yield Result(
            f"{model.slug()}: a solve with a limit / without", figure, "50x", ratio <= MOST_RATIO
        )

    example = runpy.run_path(str(EXAMPLE))
    model = envs.LotSizing.preset(max_failures=example["LIMIT"])
    for seed in SEEDS:
        result = exact.evaluate(model, example["train"](seed))
        figure = f"cost {result.cost:.1f}, gap {result.gap:.2%}, failures {result.failures:.4f}"
        yield Result(f"the Lagrangian example, seed {seed}", figure, "feasible", result.feasible)

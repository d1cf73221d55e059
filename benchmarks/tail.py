"""How much slower than the preset the worst of 100 random condition models is to solve."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
from measure import Result, fastest, seconds

from maintgym import exact
from maintgym.envs import ConditionRescheduling

MODELS = 100


def random_model(seed: int) -> ConditionRescheduling:
    """Wear shapes over a life from 3 to 200, cost ratios to 100, and every kind of availability."""
    rng = np.random.default_rng(seed)

    def spread(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    shape, life, cm_cost = spread(3, 200), spread(10, 1000), spread(150, 10_000)
    availabilities = [
        1,
        rng.uniform(0.05, 1),
        {"family": "beta", "a": spread(0.3, 8), "b": spread(0.3, 8)},
        {"family": "normal", "mean": rng.uniform(0.1, 0.9), "sd": spread(0.05, 0.6)},
        {"family": "uniform", "low": 0, "high": rng.uniform(0.3, 1)},
    ]
    return ConditionRescheduling(
        shape_rate=shape / life,
        scale=100 / shape,
        failure_level=100,
        pm_cost=100,
        cm_cost=cm_cost,
        availability=availabilities[rng.integers(len(availabilities))],
        inspection_cost=spread(0.5, 30),
        reschedule_cost=spread(0.5, 50),
        shutdown_cost=spread(20, 2000),
        downtime_cost=cm_cost / life * spread(0.1, 10) * (rng.random() < 0.7),
        actions=["discrete", "continuous"][rng.integers(2)],
    )


def results() -> Iterator[Result]:
    errors = []

    def solve(model: ConditionRescheduling) -> None:
        with warnings.catch_warnings(action="ignore", category=exact.BoundWarning):
            best = exact.solve(model, cache=False, progress=False)
        errors.append(best.error / best.cost)

    (preset,) = fastest(partial(solve, ConditionRescheduling.preset()), repeats=3)
    worst = max(seconds(partial(solve, random_model(seed))) for seed in range(MODELS))
    figure = f"{worst / preset:.1f} times the preset's {preset:.2f} s"
    yield Result(f"slowest of {MODELS} random condition models", figure, "5", worst < 5 * preset)
    yield Result("their largest error", f"{max(errors):.3%}", "0.05%", max(errors) < 5e-4)

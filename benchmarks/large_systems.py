"""Hidden wear in large systems: how wide the brackets get, and what the planner costs."""

import time
import warnings
from collections.abc import Iterator

import numpy as np
from measure import Result

from maintgym import exact
from maintgym.envs import KOutOfN
from maintgym.envs.core.fields import wear_chain


def one_long_life(states: int = 20) -> KOutOfN:
    """Return one component that wears by 0, 1 or 2 states a period, and whose signal is blurred."""
    levels = np.arange(states)
    blur = np.exp(-(np.subtract.outer(levels, levels) ** 2) / 2)
    return KOutOfN.preset(
        components=1,
        transitions=wear_chain(states, (0.6, 0.3, 0.1)),
        inspection=blur / blur.sum(axis=1, keepdims=True),
        initial_belief=np.eye(states)[0],
        discount=0.95,
    )


def width(name: str, model: KOutOfN) -> Result:
    """Time a bracket. It meets its target if it is as narrow as `solve` aims to make it."""
    start = time.perf_counter()
    best = exact.solve(model, progress=False)
    taken = time.perf_counter() - start
    share = best.error / (best.cost - best.error)
    return Result(f"bracket of {name}", f"{share:.2%} in {taken:.0f} s", "1%", share <= 0.01)


def planner_gap(preset: str) -> Result:
    """Score `best-response`, to the top of its gap's range."""
    model = KOutOfN.preset(preset)
    _, most = exact.evaluate(model, exact.tune(model, "best-response")).gap_range
    return Result(f"best-response on {preset}", f"at most {most:.2%}", "10%", most <= 0.1)


def planner_at_scale() -> Result:
    """Compare `best-response` with the tuned `threshold`, where there is no bracket."""
    model = KOutOfN.preset("4-of-5", components=50, required=40)
    planned = exact.tune(model, "best-response")
    rule = exact.tune(model, "threshold")
    return Result(
        "best-response on 40 of 50",
        f"{planned.cost:,.0f} ± {planned.error:.0f}",
        f"under threshold's {rule.cost:,.0f} ± {rule.error:.0f}",
        planned.cost < rule.cost,
    )


def results() -> Iterator[Result]:
    warnings.simplefilter("ignore", exact.BoundWarning)
    exact.solve(KOutOfN.preset(periods=3))  # compiles
    yield width("one component of 20 states", one_long_life())
    yield width("5 of 6", KOutOfN.preset("3-of-4", components=6, required=5))
    yield width("6 of 8", KOutOfN.preset("3-of-4", components=8, required=6))
    for required in range(1, 6):
        yield planner_gap(f"{required}-of-5")
    yield planner_at_scale()

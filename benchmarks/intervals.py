"""How often a fit's 95% intervals hold the truth, on records from the tests' generators."""

import itertools
import runpy
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from measure import Result
from scipy.linalg import expm

from maintgym import fit

TESTS = Path(__file__).parents[1] / "tests"
DRAWS = 400
UNLIKE_DRAWS = 60
"""A fit of unlike units is much slower."""


class Trial(NamedTuple):
    held: list[bool]
    """Whether each parameter's interval held the truth."""
    warned: bool


Design = Callable[[np.random.Generator], Trial]


def generators(name: str) -> dict:
    """Return what a file of the fits' tests defines."""
    sys.path.append(str(TESTS))
    return runpy.run_path(str(TESTS / "app" / "fit" / f"test_{name}.py"))


def trial(intervals: dict, truth: list[float], warnings: tuple[str, ...]) -> Trial:
    pairs = zip(intervals.values(), truth, strict=True)
    held = [low <= value <= high for (low, high), value in pairs]
    return Trial(held=held, warned=bool(warnings))


def lifetimes() -> Iterator[tuple[str, Design]]:
    """Yield a design for each way of observing Weibull lives, whose shape is 2."""
    for name, draw in generators("lifetimes")["DESIGNS"].items():

        def design(rng: np.random.Generator, draw: Callable = draw) -> Trial:
            rows = draw(rng)
            scale = rows.pop("scale")
            result = fit.lifetimes(rows, "weibull")
            return trial(result.chosen.intervals, [2, scale], result.warnings)

        yield f"lifetimes, {name}", design


def wear() -> Iterator[tuple[str, Design]]:
    """Yield a design for each gauge, with 10 units of 30 readings from a gamma process."""
    tests = generators("wear")
    for name, gauge in tests["GAUGES"].items():

        def design(rng: np.random.Generator, gauge: dict = gauge) -> Trial:
            result = fit.wear(tests["gauged"](rng, 10, 30, **gauge))
            return trial(result.intervals, [0.9, 0.03], result.warnings)

        yield f"wear, {name}", design


def states() -> Iterator[tuple[str, Design]]:
    """Yield a design for each kind of Markov chain that is fitted, with 80 units."""
    tests = generators("states")
    for kind in "rates", "probabilities", "exact failures":

        def design(rng: np.random.Generator, kind: str = kind) -> Trial:
            if kind == "exact failures":
                result = fit.states(tests["logged"](rng, 80), exact_failures=True)
            else:
                result = fit.states(tests["inspections"](rng, np.full((80, 10), 6.0)), kind, step=6)
            truth = expm(6 * tests["RATES"]) if kind == "probabilities" else tests["RATES"]
            return trial(result.intervals, truth[np.triu_indices(4, 1)], result.warnings)

        yield f"states, {kind}", design


def coverage(name: str, shares: np.ndarray, draws: int, remark: str = "") -> Result:
    """Return a design's row. It meets its target if no share is three standard errors short."""
    least = 0.95 - 3 * np.sqrt(0.95 * 0.05 / draws)
    figure = " ".join(f"{share:.1%}" for share in shares) + remark
    return Result(f"coverage: {name}", figure, "95%", shares.min() >= least)


def results() -> Iterator[Result]:
    for name, design in itertools.chain(lifetimes(), wear(), states()):
        trials = [design(np.random.default_rng(seed)) for seed in range(DRAWS)]
        shares = np.mean([each.held for each in trials], axis=0)
        warned = np.mean([each.warned for each in trials])
        yield coverage(name, shares, DRAWS, f"; false alarms {warned:.1%}")
    tests = generators("unlike_units")
    for name in tests["GAUGES"]:
        shares = tests["covered"](name, UNLIKE_DRAWS) / UNLIKE_DRAWS
        yield coverage(f"unlike units, {name}", shares, UNLIKE_DRAWS)

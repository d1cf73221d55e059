"""The fixed suites, on which results can be compared.

Their members must never change: `tests/stored/` holds a digest of each split. Every drawn number is
rounded, so that the last digit of a processor's `exp` or `pow` has no say.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from maintgym.envs import catalog
from maintgym.envs.core.fields import wear_chain
from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError, unknown
from maintgym.envs.suites.drawing import Range, Sampler, Uniform, draw_suite
from maintgym.envs.suites.suite import Suite

SPLITS = {"train": (1000, 1), "test": (50, 2), "shifted": (50, 3)}
"""The size and the seed of each."""
SHIFT = 0.25
"""In `shifted`, every number lies outside its range, by up to this share of the range."""

Draw = Callable[[Uniform, float, float], float]
"""Draws one number, from a source of uniform draws and the ends of its training range."""

MOST_DEMAND = 30
"""No Poisson demand in these suites has a millionth of its mass beyond this."""


class _SuiteDesign(NamedTuple):
    """What `draw_suite` needs to draw one of the fixed suites."""

    base: Model
    ranges: Mapping[str, Range]


def _within(uniform: Uniform, low: float, high: float) -> float:
    """Draw a number uniformly from its training range, to four figures."""
    return float(f"{low + (high - low) * uniform():.4g}")


def _outside(uniform: Uniform, low: float, high: float) -> float:
    """Draw a number above or below its training range, with even odds, to four figures.

    A number below keeps at least half of `low`.
    """
    share = 0.1 + 0.9 * uniform()  # of the reach, and never so little as to round into the range
    is_above = uniform() < 0.5
    reach = SHIFT * (high - low)
    number = high + share * reach if is_above else low - share * min(reach, low / 2)
    return float(f"{number:.4g}")


def _samplers(draw: Draw, **ranges: tuple[float, float]) -> dict[str, Sampler]:
    """Return a sampler for each field that is one number, from the ends of its training range."""

    def sampler(low: float, high: float) -> Sampler:
        return lambda uniform: draw(uniform, low, high)

    return {name: sampler(low, high) for name, (low, high) in ranges.items()}


@functools.cache
def _poisson(mean: float) -> dict[str, list[float]]:
    """Return a Poisson demand as a table, with its probabilities rounded to millionths."""
    values = range(MOST_DEMAND + 1)
    millionths = [round(1e6 * math.exp(-mean) * mean**k / math.factorial(k)) for k in values]
    total = sum(millionths)
    return {"values": list(values), "probabilities": [share / total for share in millionths]}


def _lot_sizing(draw: Draw) -> _SuiteDesign:
    """Return the design of `lot-sizing`.

    Demand and wear come in hundredths of the paper's, so members share their large tables.
    """

    def demand(uniform: Uniform) -> list[object]:
        level = round(draw(uniform, 0.5, 1.1), 2)
        # These means are the demands of the preset `paper`.
        return [_poisson(level * mean) for mean in (5, 8, 4, 3, 3, 5, 9, 8, 6, 2)]

    def transitions(uniform: Uniform) -> list[list[float]]:
        speed = round(draw(uniform, 0.5, 1.5), 2)
        # The preset's probabilities of rising by 1, 2 and 3 of its 8 states.
        jumps = [speed * probability for probability in (0.29, 0.035, 0.015)]
        return wear_chain(8, (1 - math.fsum(jumps), *jumps))

    costs = _samplers(
        draw,
        setup_cost=(50, 400),
        holding_cost=(0.5, 3),
        lost_sale_cost=(100, 600),
        pm_cost=(100, 700),
        cm_cost=(700, 2000),
    )
    base = catalog.find("lot-sizing").preset("paper", max_inventory=40)
    return _SuiteDesign(base=base, ranges={"demand": demand, "transitions": transitions, **costs})


def _condition_rescheduling(draw: Draw) -> _SuiteDesign:
    """Return the design of `condition-rescheduling`."""
    base = catalog.find("condition-rescheduling").preset("paper", tick=1, max_interval=50)
    ranges = _samplers(
        draw,
        shape_rate=(0.6, 1.4),
        scale=(3, 7),
        inspection_cost=(10, 50),
        downtime_cost=(20, 100),
        pm_cost=(100, 400),
        cm_cost=(600, 2500),
        shutdown_cost=(100, 600),
    )
    return _SuiteDesign(base=base, ranges=ranges)


def _k_out_of_n(draw: Draw) -> _SuiteDesign:
    """Return the design of `k-out-of-n`, whose numbers are multiples of those of `2-of-3`."""

    def transitions(uniform: Uniform) -> list[object]:
        chains: list[object] = []
        # By component, the probabilities of becoming worn and then of failing.
        for usual_wearing, usual_failing in (0.18, 0.13), (0.28, 0.22), (0.21, 0.15):
            speed = draw(uniform, 0.5, 1.5)
            wearing = round(speed * usual_wearing, 6)
            failing = round(speed * usual_failing, 6)
            chains.append([[1 - wearing, wearing, 0], [0, 1 - failing, failing], [0, 0, 1]])
        return chains

    def scaled(usual: tuple[float, ...], low: float, high: float) -> Sampler:
        """Return a sampler that multiplies every component's usual cost by one factor."""

        def costs(uniform: Uniform) -> list[float]:
            factor = draw(uniform, low, high)
            return [round(factor * cost, 6) for cost in usual]

        return costs

    ranges = {
        "transitions": transitions,
        "repair_cost": scaled((50, 30, 80), 0.4, 2.5),
        "inspection_cost": scaled((5, 3, 8), 0.4, 3),
        **_samplers(draw, failure_cost=(100, 1500)),
    }
    return _SuiteDesign(base=catalog.find("k-out-of-n").preset("2-of-3"), ranges=ranges)


DESIGNS = {
    "lot-sizing": _lot_sizing,
    "condition-rescheduling": _condition_rescheduling,
    "k-out-of-n": _k_out_of_n,
}


def suite(name: str, split: str = "train") -> Suite:
    """Get a fixed suite. Its members vary in wear, demand and costs, and never change.

    Wherever a model's name is taken, `lot-sizing@test` stands for `suite("lot-sizing", "test")`.

    Each number is drawn uniformly. In `shifted` it lies outside its range, by up to a quarter of
    it.

    - `lot-sizing` is the preset `paper`, with at most 40 in stock. Wear is 0.5 to 1.5 times as
      fast. Demand is Poisson, with 0.5 to 1.1 times the preset's as its mean. A setup costs 50 to
      400, holding 0.5 to 3, a lost sale 100 to 600, PM 100 to 700, and a repair 700 to 2,000.
    - `condition-rescheduling` is `paper`, with waits of up to 50. `shape_rate` is 0.6 to 1.4, and
      `scale` 3 to 7. An inspection costs 10 to 50, downtime 20 to 100, PM 100 to 400, a repair 600
      to 2,500, and a shutdown 100 to 600.
    - `k-out-of-n` is `2-of-3`. Each component wears 0.5 to 1.5 times as fast. Repairs cost 0.4 to
      2.5 times the preset's, and inspections 0.4 to 3 times. Failure costs 100 to 1,500.

    Args:
        name: `lot-sizing`, `condition-rescheduling` or `k-out-of-n`, which has three components.
        split: `train` has 1,000 members, `test` 50 others from the same ranges, and `shifted` 50
            from outside those ranges. All three have the same spaces.

    Returns:
        The suite. No member is solved until it is scored.

    Raises:
        InputError: The name or the split is unknown.

    Example:
        >>> import maintgym
        >>> maintgym.suite("lot-sizing", "test")
        Suite(lot-sizing@test, 50 lot-sizing models)
    """
    for what, given, known in ("suite", name, DESIGNS), ("split", split, SPLITS):
        if not isinstance(given, str) or given not in known:
            raise unknown(what, given, known)
    return _drawn(name, split)


@functools.cache
def _drawn(name: str, split: str) -> Suite:
    """Draw one split of a fixed suite, with the spaces and the scaling of its training ranges."""
    training = DESIGNS[name](_within)
    # The spaces follow from the ranges and not from the members, so one member is enough.
    like = draw_suite(training.base, training.ranges, size=1)

    design = DESIGNS[name](_outside) if split == "shifted" else training
    size, seed = SPLITS[split]
    drawn = draw_suite(design.base, design.ranges, size, seed, like=like)
    return drawn.replace(name=f"{name}@{split}")


def training_suite(model: Model) -> Model:
    """Return what a benchmark trains on, to be scored on `model`.

    For a fixed suite that is its `train` split. For anything else it is `model` itself.
    """
    if not isinstance(model, Suite):
        return model
    name, _, split = (model.name or "").partition("@")
    if name not in DESIGNS or split.startswith("train"):
        return model
    if split not in SPLITS:  # such as "test (altered)"
        raise InputError(
            f"{model.name} must not be trained on. Alter the train split likewise, and give the "
            "task as a pair: [(train, test)]."
        )
    return suite(name, "train").replace(context=model.context)

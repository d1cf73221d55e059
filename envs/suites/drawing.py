"""Draws a suite from ranges of fields.

The draws come from Python's `random.Random.random`, whose sequence for a seed is promised never to
change. NumPy promises that for none of its distributions.
"""

from __future__ import annotations

import inspect
import math
import random
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral, Real

from maintgym.envs import catalog
from maintgym.envs.core.fields import plain
from maintgym.envs.core.model import Model, changed
from maintgym.envs.errors import InputError, whole_number
from maintgym.envs.suites.coding import common_defaults
from maintgym.envs.suites.suite import MAX_MEMBERS, Suite, require_single

Uniform = Callable[[], float]
Range = Sequence[float] | Callable[[Uniform], object]

PROBES = 64
"""Draws that are the same for every seed, and that settle the spaces along with the two ends."""
TOP = 1 - 2**-53


def draw_suite(
    model: Model | str,
    ranges: Mapping[str, Range],
    size: int = 100,
    seed: int = 0,
    *,
    context: bool = True,
    like: Suite | None = None,
) -> Suite:
    """Draw a suite of variants of one model. Suites from the same ranges have the same spaces.

    Args:
        model: The model, or its name, whose other fields all members keep. A `tick` or a
            `max_interval` that it leaves to its default gets one value that suits every member.
        ranges: By field, a pair `(low, high)` to draw from uniformly: whole numbers for a field of
            those, and each entry by itself for a list. A name may reach into a distribution, as
            `lifetime.scale` does. For any other law, give a function that returns the field's
            value; its one argument returns a new uniform number from 0 to 1 at each call.
        size: How many members to draw.
        seed: Decides the members, on any machine and under any version of NumPy.
        context: Whether observations end with the fields that vary, scaled by `ranges`.
        like: A suite whose spaces and scaling to take instead, for ranges that were shifted.

    Returns:
        The suite.

    Raises:
        InputError: A field is unknown or cannot vary within a suite, or a range is not valid.

    Example:
        >>> import maintgym
        >>> ranges = {"pm_cost": (100, 900), "demand": (2, 9)}
        >>> train = maintgym.draw_suite("lot-sizing", ranges, 200, seed=0)
        >>> test = maintgym.draw_suite("lot-sizing", ranges, 20, seed=1)
        >>> test.observation_space() == train.observation_space(), test[0].demand
        (True, (8, 8, 4, 5, 5, 7, 8, 2, 2, 8))
    """
    base = catalog.find(model).preset() if isinstance(model, str) else model
    if not isinstance(base, Model):
        raise InputError(f"model must be a model or its name, not {model!r:.60}.")
    require_single(base, "draw_suite")
    size, seed = whole_number("size", size, 1, MAX_MEMBERS), whole_number("seed", seed, 0)
    if not isinstance(ranges, Mapping) or not ranges:
        raise InputError('ranges must give at least one field, as in {"pm_cost": (100, 900)}.')
    if not isinstance(like, Suite | None):
        raise InputError(f"like must be a suite, not {like!r:.60}.")
    laws = {name: _law(base, name, given) for name, given in ranges.items()}

    def drawn(uniform: Uniform, count: int, **fixed: float) -> list[Model]:
        values = ({name: law(uniform) for name, law in laws.items()} for _ in range(count))
        return [changed(base, fixed | each) for each in values]

    def probes(**fixed: float) -> list[Model]:
        ends = [drawn(lambda end=end: end, 1, **fixed)[0] for end in (0.0, TOP)]  # type: ignore[misc]
        return ends + drawn(random.Random(2**64).random, PROBES, **fixed)

    defaults = common_defaults(probes() if like is None else like)
    fixed = {name: value for name, value in defaults.items() if name not in base.model_fields_set}
    like = Suite(probes(**fixed), context=context) if like is None else like
    return Suite(drawn(random.Random(seed).random, size, **fixed), context=context, like=like)


def _law(base: Model, name: str, given: Range) -> Callable[[Uniform], object]:
    if callable(given):
        try:
            inspect.signature(given).bind(random.random)
        except (TypeError, ValueError):
            raise InputError(
                f"ranges: the function for {name} must take one argument, as in "
                "lambda uniform: 100 * 9 ** uniform()."
            ) from None
        return given
    ends = plain(name, given)
    numbers = isinstance(ends, tuple) and all(isinstance(end, Real) for end in ends)
    if not (numbers and len(given) == 2 and -math.inf < given[0] <= given[1] < math.inf):
        raise InputError(
            f"ranges: {name} must be a pair (low, high) or a function; not {given!r:.60}."
        )
    low, high = given

    def draw(present: object, uniform: Uniform) -> object:
        if isinstance(present, tuple):
            return tuple(draw(entry, uniform) for entry in present)
        whole = isinstance(low, Integral) if present is None else isinstance(present, Integral)
        if whole and low % 1 == high % 1 == 0:
            return int(min(low + math.floor(uniform() * (high - low + 1)), high))
        return float(f"{low + uniform() * (high - low):.12g}")

    return lambda uniform: draw(getattr(base, name, None), uniform)

"""Draws a suite from ranges of fields.

The draws come from Python's `random.Random.random`, whose sequence for a seed is promised never to
change. NumPy promises that for none of its distributions.

A suite's context is the numbers in which its members differ, which are observed after the state.
Its spaces and its scaling come from probes: variants that span the ranges, whatever the seed.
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
"""Gives a new uniform number from 0 to 1 at each call."""
Sampler = Callable[[Uniform], object]
"""Draws one field's value."""
Range = Sequence[float] | Sampler

PROBES = 64
"""Draws that are the same for every seed, and that settle the spaces along with the two ends."""
PROBE_SEED = 2**64
"""It is above any seed that a user may give."""
TOP = 1 - 2**-53
"""The largest uniform number."""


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
    size = whole_number("size", size, 1, MAX_MEMBERS)
    seed = whole_number("seed", seed, 0)
    if not isinstance(ranges, Mapping) or not ranges:
        raise InputError('ranges must give at least one field, as in {"pm_cost": (100, 900)}.')
    if not isinstance(like, Suite | None):
        raise InputError(f"like must be a suite, not {like!r:.60}.")
    samplers = {name: _sampler(base, name, given) for name, given in ranges.items()}

    # Defaults that follow from the drawn fields would differ, and give the members unlike actions.
    defaults = common_defaults(_probes(base, samplers, {}) if like is None else like)
    fixed = {name: value for name, value in defaults.items() if name not in base.model_fields_set}
    if like is None:
        like = Suite(_probes(base, samplers, fixed), context=context)

    uniform = random.Random(seed).random
    members = [_variant(base, samplers, fixed, uniform) for _ in range(size)]
    return Suite(members, context=context, like=like)


def _variant(
    base: Model, samplers: Mapping[str, Sampler], fixed: Mapping[str, float], uniform: Uniform
) -> Model:
    """Return `base` with the `fixed` fields set, and with a draw from each field's sampler."""
    drawn = {name: sampler(uniform) for name, sampler in samplers.items()}
    return changed(base, {**fixed, **drawn})


def _probes(
    base: Model, samplers: Mapping[str, Sampler], fixed: Mapping[str, float]
) -> list[Model]:
    """Return variants that span the ranges: the lowest, the highest, and `PROBES` between."""
    lowest = _variant(base, samplers, fixed, lambda: 0.0)
    highest = _variant(base, samplers, fixed, lambda: TOP)
    uniform = random.Random(PROBE_SEED).random
    between = [_variant(base, samplers, fixed, uniform) for _ in range(PROBES)]
    return [lowest, highest, *between]


def _sampler(base: Model, name: str, given: Range) -> Sampler:
    """Check the range that was given for a field, and return the function that draws from it."""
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
    are_numbers = isinstance(ends, tuple) and all(isinstance(end, Real) for end in ends)
    if not (are_numbers and len(given) == 2 and -math.inf < given[0] <= given[1] < math.inf):
        raise InputError(
            f"ranges: {name} must be a pair (low, high) or a function; not {given!r:.60}."
        )
    low, high = given

    def draw(present: object, uniform: Uniform) -> object:
        """Draw a value of the same form as the `present` one, which is None if that is unknown."""
        if isinstance(present, tuple):
            return tuple(draw(entry, uniform) for entry in present)
        is_whole = isinstance(low if present is None else present, Integral)
        if is_whole and low % 1 == high % 1 == 0:
            return int(min(low + math.floor(uniform() * (high - low + 1)), high))
        return float(f"{low + uniform() * (high - low):.12g}")

    return lambda uniform: draw(getattr(base, name, None), uniform)

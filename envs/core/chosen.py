"""States that a caller chooses by name.

The visible fields are checked. The hidden ones are drawn from their conditional distribution.
"""

import functools
from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from maintgym.envs.core import features
from maintgym.envs.core.features import Feature
from maintgym.envs.core.model import Model, known_features
from maintgym.envs.engine.compiling import jit
from maintgym.envs.errors import InputError, unknown

if TYPE_CHECKING:  # it loads scipy.stats, which the period models do without
    from maintgym.envs.core.distributions import Distribution

ROWS_AT_ONCE = 16_384  # a model may use some hundred numbers a row to draw what is hidden

MOST_TRIES = 10_000


def require(holds: ArrayLike, rule: str) -> None:
    """For a model's `complete_state`."""
    if not np.all(holds):
        raise InputError(f"state cannot occur in this model: {rule}.")


def known_states(model: Model, given: object, initial_states: np.ndarray) -> np.ndarray:
    """The known columns of `initial_states`, with the `given` fields in their place."""
    if not isinstance(given, Mapping):
        raise InputError(f'state must name its fields, as in {{"wear": 2}}; not {given!r:.60}.')
    known = known_features(model)
    by_name = {feature.name: feature for feature in known}
    for name in given.keys() - by_name.keys():
        raise unknown("state field", name, by_name)
    chosen = {
        name: _checked(by_name[name], value, len(initial_states)) for name, value in given.items()
    }
    fields = features.join(known, features.split(known, initial_states) | chosen)
    state = SimpleNamespace(**features.split(known, fields))
    model.complete_state(state)
    for name, value in chosen.items():
        # The tolerance admits a state that was read from a float32 observation.
        follows = np.isclose(getattr(state, name), value, 1e-5, 1e-5 * by_name[name].unit)
        require(follows, f"{name} does not fit the other fields, so leave it out")
    return features.join(known, vars(state))


def _checked(feature: Feature, given: ArrayLike, count: int) -> np.ndarray:
    shape = (count, *feature.shape)
    try:
        values = np.broadcast_to(np.asarray(given, float), shape)
    except (TypeError, ValueError):
        each = f"{' by '.join(map(str, feature.shape))} numbers" if feature.size else "a number"
        rows = f", or that for each of the {count} environments" if count > 1 else ""
        raise InputError(
            f"state: {feature.name} must be {each}{rows}; not {given!r:.60}."
        ) from None
    top = feature.high - (feature.name == "period")  # the horizon itself is the end
    slack = 1e-6 * feature.unit * (not feature.whole)
    within = (values >= feature.low) & (values <= top + slack)
    require(within, f"{feature.name} must be from {feature.low:g} to {top:g}")
    if not feature.whole:
        return values
    grains = np.rint(values / feature.grain)
    on_grid = abs(values / feature.grain - grains) < 1e-6
    require(on_grid, f"{feature.name} must be a multiple of {feature.grain:g}")
    return grains * feature.grain


def with_hidden(model: Model, known: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Whole states. They are too narrow if the model has hidden columns and no `draw_hidden`."""
    parts = np.split(known, range(ROWS_AT_ONCE, len(known), ROWS_AT_ONCE))
    states = (SimpleNamespace(**features.split(known_features(model), part)) for part in parts)
    return np.hstack([known, np.vstack([model.draw_hidden(rng, state) for state in states])])


def beyond(law: "Distribution", ages: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draws from `law`, each conditioned on exceeding an age."""
    level = law.logsf(ages) - rng.standard_exponential(len(ages))
    draws = law.isf(np.exp(level))
    # exp(-600) is near the smallest float.
    deep = (level < -600) | ~np.isfinite(draws)  # too far out for the inverse, so bisect
    if deep.any():
        low, high = ages[deep], 2 * ages[deep]
        for _ in range(50):
            middle = (low + high) / 2
            short = law.logsf(middle) > level[deep]
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        draws[deep] = low
    return np.maximum(draws, ages)


@functools.partial(jit, nogil=True)
def _intervals(sums: np.ndarray, cases: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """For each case, the interval in which its running sum passes a share of its total."""
    found = np.zeros(len(cases), np.int64)
    for i, case in enumerate(cases):
        for total in sums[case]:
            found[i] += total <= shares[i] * sums[case, -1]
    return found


def weighted(
    edges: np.ndarray,
    log_ceilings: np.ndarray,
    log_weight: Callable[[np.ndarray, np.ndarray], np.ndarray],
    cases: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """For each of `cases`, a point between its `edges`, with a density in proportion to a weight.

    A case is a row of `edges`, and of `log_ceilings`, which has an entry for each interval.
    `log_weight(cases, points)` must not exceed that. An interval is proposed by its width times its
    ceiling, so rejection makes the draw exact.
    """
    widths = np.diff(edges)
    with np.errstate(divide="ignore", invalid="ignore"):
        proposal = np.log(abs(widths)) + log_ceilings
        sums = np.exp(proposal - proposal.max(axis=1, keepdims=True)).cumsum(axis=1)
    points, rows = np.empty(len(cases)), np.arange(len(cases))
    for _ in range(MOST_TRIES if np.isfinite(sums).all() else 0):
        case = cases[rows]
        part = _intervals(sums, case, rng.random(len(rows)))
        points[rows] = edges[case, part] + widths[case, part] * rng.random(len(rows))
        excess = log_ceilings[case, part] - log_weight(case, points[rows])
        rows = rows[~(rng.standard_exponential(len(rows)) >= excess)]
        if not len(rows):
            return points
    raise InputError("state is next to impossible in this model. Choose another.")

"""States that a caller chooses by name.

The visible fields are checked. The hidden ones are drawn from their conditional distribution.

A row of state has the known columns first. They are the observed features, and then any that only
the optimum knows. The hidden columns follow.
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
"""Rounds of rejection sampling, after which a state counts as impossible."""
LEAST_LOG_SURVIVAL = -600
"""exp(-600) is near the smallest float, so a survival function cannot be inverted below it."""
BISECTIONS = 50
"""Enough to narrow an interval to the precision of a float."""


def require(holds: ArrayLike, rule: str) -> None:
    """Refuse a chosen state unless `holds` is true in every row. `rule` says what must hold."""
    if not np.all(holds):
        raise InputError(f"state cannot occur in this model: {rule}.")


def known_states(model: Model, given: object, initial_states: np.ndarray) -> np.ndarray:
    """Return the known columns of `initial_states`, with the `given` fields in their place.

    Derived fields are worked out anew, and a state that cannot occur is refused.
    """
    if not isinstance(given, Mapping):
        raise InputError(f'state must name its fields, as in {{"wear": 2}}; not {given!r:.60}.')
    known = known_features(model)
    by_name = {feature.name: feature for feature in known}
    for name in given.keys() - by_name.keys():
        raise unknown("state field", name, by_name)
    count = len(initial_states)
    chosen = {name: _checked(by_name[name], value, count) for name, value in given.items()}

    columns = features.join(known, features.split(known, initial_states) | chosen)
    state = SimpleNamespace(**features.split(known, columns))
    model.complete_state(state)

    for name, value in chosen.items():
        # The tolerance admits a state that was read from a float32 observation.
        is_kept = np.isclose(getattr(state, name), value, rtol=1e-5, atol=1e-5 * by_name[name].unit)
        require(is_kept, f"{name} does not fit the other fields, so leave it out")
    return features.join(known, vars(state))


def _checked(feature: Feature, given: ArrayLike, count: int) -> np.ndarray:
    """Return a field's value for each of `count` rows. Refuse one off its range or its grid."""
    shape = (count, *feature.shape)
    try:
        values = np.broadcast_to(np.asarray(given, float), shape)
    except (TypeError, ValueError):
        each = f"{' by '.join(map(str, feature.shape))} numbers" if feature.size else "a number"
        rows = f", or that for each of the {count} environments" if count > 1 else ""
        raise InputError(
            f"state: {feature.name} must be {each}{rows}; not {given!r:.60}."
        ) from None

    # No episode starts at the horizon itself, which is the end.
    top = feature.high - 1 if feature.name == "period" else feature.high
    slack = 0 if feature.whole else 1e-6 * feature.unit  # for the rounding of a float32
    within = (values >= feature.low) & (values <= top + slack)
    require(within, f"{feature.name} must be from {feature.low:g} to {top:g}")
    if not feature.whole:
        return values

    # A whole feature takes only multiples of its `grain`, which need not be 1.
    grains = np.rint(values / feature.grain)
    on_grid = abs(values / feature.grain - grains) < 1e-6
    require(on_grid, f"{feature.name} must be a multiple of {feature.grain:g}")
    return grains * feature.grain


def with_hidden(model: Model, known: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return whole states: each row of `known`, followed by hidden columns drawn given that row.

    They are too narrow if the model has hidden columns and no `draw_hidden`.
    """
    hidden = []
    for part in np.split(known, range(ROWS_AT_ONCE, len(known), ROWS_AT_ONCE)):
        state = SimpleNamespace(**features.split(known_features(model), part))
        hidden.append(model.draw_hidden(rng, state))
    return np.hstack([known, np.vstack(hidden)])


def draw_beyond(law: "Distribution", ages: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw from `law` once for each of `ages`, conditioned on exceeding that age."""
    # The survival at the draw is a uniform share of that at the age, and -log(uniform) is
    # exponential.
    log_survival = law.logsf(ages) - rng.standard_exponential(len(ages))
    draws = law.isf(np.exp(log_survival))

    far_out = (log_survival < LEAST_LOG_SURVIVAL) | ~np.isfinite(draws)
    if far_out.any():  # the inverse fails there, so bisect
        # The search, and so the draw, goes no further than twice the age.
        low, high = ages[far_out], 2 * ages[far_out]
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            too_early = law.logsf(middle) > log_survival[far_out]
            low = np.where(too_early, middle, low)
            high = np.where(too_early, high, middle)
        draws[far_out] = low
    return np.maximum(draws, ages)


@functools.partial(jit, nogil=True)
def _intervals(sums: np.ndarray, cases: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return, for each of `cases`, the interval where its running sum passes a share of its total.

    `sums` is by case and interval. `shares` has a number from 0 to 1 for each of `cases`.
    """
    found = np.zeros(len(cases), np.int64)
    for i, case in enumerate(cases):
        for total in sums[case]:
            found[i] += total <= shares[i] * sums[case, -1]
    return found


def draw_weighted(
    edges: np.ndarray,
    log_ceilings: np.ndarray,
    log_weight: Callable[[np.ndarray, np.ndarray], np.ndarray],
    cases: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw a point for each of `cases`, with a density in proportion to a weight.

    An interval is proposed by its width times its ceiling, so rejection makes the draw exact.

    Args:
        edges: By case, the edges of the intervals in which a point may fall.
        log_ceilings: By case and interval, a bound that `log_weight` must not exceed.
        log_weight: Gives the logarithm of the weight, from cases and a point for each.
        cases: For each point that is wanted, its row of `edges` and of `log_ceilings`.
        rng: The source of the draws.
    """
    widths = np.diff(edges)
    with np.errstate(divide="ignore", invalid="ignore"):
        log_masses = np.log(abs(widths)) + log_ceilings
        sums = np.exp(log_masses - log_masses.max(axis=1, keepdims=True)).cumsum(axis=1)

    points = np.empty(len(cases))
    pending = np.arange(len(cases))
    # The sums are NaN if a case has no weight anywhere, and it is then refused at once.
    tries = MOST_TRIES if np.isfinite(sums).all() else 0
    for _ in range(tries):
        case = cases[pending]
        interval = _intervals(sums, case, rng.random(len(pending)))
        points[pending] = edges[case, interval] + widths[case, interval] * rng.random(len(pending))

        shortfall = log_ceilings[case, interval] - log_weight(case, points[pending])
        # This accepts with the probability exp(-shortfall), the weight over its ceiling.
        accepted = rng.standard_exponential(len(pending)) >= shortfall
        pending = pending[~accepted]
        if not len(pending):
            return points
    raise InputError("state is next to impossible in this model. Choose another.")

"""Makes a model of a listing.

A state of the model is a state of the environment together with what was observed on arriving,
since an observation may have noise of its own.
"""

import contextlib
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from scipy import sparse

from maintgym.envs.core import layouts
from maintgym.envs.core.interface import Interface, Observations, sorted_distinct
from maintgym.envs.core.layouts import Layout
from maintgym.envs.errors import InputError
from maintgym.envs.models.tabular.model import Origin, Tabular
from maintgym.envs.models.tabular.outcomes import OutcomeList
from maintgym.exact.tabulation.listing import END, Listing

NOISE = (
    "Some costs or durations are continuous draws. The table has their means, and not their spread."
)
ROUNDED = "Observations that differ only beyond single precision count as one."


class Built(NamedTuple):
    """A listing's model, and where the listing's outcomes lead in it."""

    model: Tabular
    targets: np.ndarray
    """For each outcome of the listing, the model's state."""


def build(listing: Listing, criterion: dict[str, Any]) -> Built:
    """Make the model of a listing, under the `criterion`'s fields."""
    stepper = listing.stepper
    given = np.array(list(listing.observations), float)
    numbers, places = sorted_distinct(given)
    shown = places[np.array(listing.shown)]
    arrivals = np.array(listing.targets, np.int64)
    is_beyond_limit = arrivals >= listing.expanded
    arrivals[is_beyond_limit] = END
    codes, targets = np.unique(arrivals * len(numbers) + shown, return_inverse=True)
    own_state, observation_of = np.divmod(codes, len(numbers))

    # The call after the last stands for one that cannot be made, and has no outcomes.
    by_call = OutcomeList(
        starts=np.append(listing.starts, len(targets)),
        targets=targets.astype(np.int32),
        probabilities=np.array(listing.probabilities),
        costs=np.array(listing.costs),
        durations=np.array(listing.durations),
    )
    count = stepper.actions.count
    calls = 1 + own_state[:, None] * count + np.arange(count)
    calls[own_state == END] = len(listing.starts) - 1
    resets = listing.entries(None)

    layout = _common_layout(listing.layouts, numbers)
    space = _observation_space(stepper.env, layout, numbers)
    notes = [NOISE] if stepper.has_noise else []
    if len(numbers) < len(given):
        notes.append(ROUNDED)
    origin = Origin(
        interface=Interface(
            observations=Observations(space=space, layout=layout, numbers=numbers),
            actions=stepper.actions,
            refuses_masked=stepper.has_masks,
            layers=stepper.layers,
        ),
        observation_of=observation_of,
        outcomes=by_call.of_pairs(calls.ravel()),
        cut=listing.cut,
        most_periods=stepper.periods if is_beyond_limit.any() else None,
        notes=tuple(notes),
    )
    initial = np.bincount(targets[resets], by_call.probabilities[resets], len(codes))
    return Built(model=model_from(origin, initial, criterion), targets=targets)


def model_from(origin: Origin, initial: np.ndarray, criterion: dict[str, Any]) -> Tabular:
    """Make the model whose outcomes an origin lists. A state with none is terminal."""
    outcomes = origin.outcomes
    assert outcomes
    shape = len(initial), origin.interface.actions.count
    allowed = (np.diff(outcomes.starts) > 0).reshape(shape)
    terminal = ~allowed.max(axis=1)
    _require_visible_masks(origin, allowed, terminal)
    matrix = outcomes.matrix(len(initial))
    durations = outcomes.means(outcomes.durations).reshape(shape)
    return Tabular(
        transitions=[sparse.csr_array(matrix[action :: shape[1]]) for action in range(shape[1])],
        costs=outcomes.means(outcomes.costs).reshape(shape),
        initial=initial,
        allowed=allowed,
        terminal=terminal,
        durations=durations if criterion["average"] else 1,
        origin=origin,
        **criterion,
    )


def _require_visible_masks(origin: Origin, allowed: np.ndarray, terminal: np.ndarray) -> None:
    seen = origin.observation_of[~terminal]
    by_observation = np.zeros((len(origin.interface.observations.numbers), allowed.shape[1]), bool)
    by_observation[seen] = allowed[~terminal]
    if np.any(by_observation[seen] != allowed[~terminal]):
        raise InputError(
            "action_masks depends on something that the observations do not show. Add that to the "
            "observation."
        )


def _common_layout(counts: dict[Layout, int], numbers: np.ndarray) -> Layout:
    """Choose the commonest layout that holds every observation. `reset` often gives whole zeros."""
    for layout in sorted(counts, key=counts.__getitem__, reverse=True):
        if _holds(layout, numbers):
            return layout
    return _in_floats(max(counts, key=counts.__getitem__))


def _holds(layout: Layout, numbers: np.ndarray) -> bool:
    """Return whether a layout's types can hold all the rows of `numbers`."""
    if layout.width != numbers.shape[1]:
        return False
    with np.errstate(invalid="ignore"):
        stored = np.column_stack(
            [
                column.astype(kind)
                for column, kind in zip(numbers.T, layouts.dtypes(layout), strict=True)
            ]
        )
    return np.array_equal(stored.astype(np.float32), numbers.astype(np.float32))


def _in_floats(layout: Layout) -> Layout:
    kind = "float" if layout.kind in ("int", "bool") else layout.kind
    return layout._replace(kind=kind, dtype="float64", parts=tuple(map(_in_floats, layout.parts)))


def _observation_space(env: object, layout: Layout, numbers: np.ndarray) -> spaces.Space:
    """Return the declared space if it can hold the observations, and else a box around them."""
    with contextlib.suppress(InputError):
        plain = layouts.space_to_dict(getattr(env, "observation_space", None))
        declared = layouts.space_layout(layouts.space_from_dict(plain))
        if _holds(declared, numbers) and sorted(declared.keys) == sorted(layout.keys):
            return layouts.space_from_dict(plain)
    return _box_around(layout, numbers)


def _box_around(layout: Layout, numbers: np.ndarray) -> spaces.Space:
    if layout.kind != "dict":
        shape = layout.shape if layout.kind == "array" else (layout.width,)
        low, high = numbers.min(axis=0), numbers.max(axis=0)
        return spaces.Box(low.reshape(shape), high.reshape(shape), dtype=np.float64)
    parts = {}
    for key, part in sorted(zip(layout.keys, layout.parts, strict=True)):
        parts[key] = _box_around(part, numbers[:, : part.width])
        numbers = numbers[:, part.width :]
    return spaces.Dict(parts)

"""Makes a model of a listing.

A state of the model is a state of the environment together with what was observed on arriving,
since an observation may have noise of its own.
"""

import contextlib
import re
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from scipy import sparse

from maintgym.envs.core import layouts
from maintgym.envs.core.interface import Interface
from maintgym.envs.core.layouts import Layout
from maintgym.envs.core.own_observations import Observations, sorted_distinct
from maintgym.envs.errors import InputError
from maintgym.envs.models.tabular.model import Origin, Tabular
from maintgym.envs.models.tabular.outcomes import OutcomeList
from maintgym.exact.tabulation.listing import END, Listing
from maintgym.exact.tabulation.stepping import Stepper

NOISE = (
    "Some costs or durations are continuous draws. The table has their means, and not their spread."
)
LISTED = (
    "This is the best among the {count:,} actions that were listed. Others may cost less, so a "
    "true gap may be larger."
)
NAMING_SAMPLE = 2000
"""Outcomes, from which the numbers of an observation get the names of attributes."""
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
    interface, places = interface_of(stepper, listing.layouts, given, _attribute_names(listing))
    numbers = interface.observations.numbers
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
        failures=np.array(listing.failures),
    )
    count = stepper.actions.count
    calls = 1 + own_state[:, None] * count + np.arange(count)
    calls[own_state == END] = len(listing.starts) - 1
    resets = listing.entries(None)

    notes = caveats(stepper)
    if len(numbers) < len(given):
        notes.append(ROUNDED)
    origin = Origin(
        interface=interface,
        observation_of=observation_of,
        outcomes=by_call.of_pairs(calls.ravel()),
        cut=listing.cut,
        most_periods=stepper.periods if is_beyond_limit.any() else None,
        notes=tuple(notes),
        has_mean_costs=stepper.has_noise,
    )
    initial = np.bincount(targets[resets], by_call.probabilities[resets], len(codes))
    return Built(
        model=model_from(origin, initial, criterion, stepper.failures_key is not None),
        targets=targets,
    )


def caveats(stepper: Stepper) -> list[str]:
    """Return the notes on what a table lacks of its environment's costs and actions."""
    notes = [NOISE] if stepper.has_noise else []
    if stepper.actions.listed is not None:
        notes.append(LISTED.format(count=stepper.actions.count))
    return notes


def interface_of(
    stepper: Stepper, counts: dict[Layout, int], given: np.ndarray, attributes: list[str]
) -> tuple[Interface, np.ndarray]:
    """Return the interface with the `given` observations, and the place of each in it.

    `counts` has how often each layout was seen. For each number of an observation, `attributes`
    has the path of the attribute that it shows, or else nothing.
    """
    numbers, places = sorted_distinct(given)
    layout = _common_layout(counts, numbers)
    names = layouts.column_names(layout, "observation")
    for column, path in enumerate(attributes):
        name = "_".join(re.findall(r"[^\W_]+", path))
        if name and name not in names and layout.kind != "dict":
            names[column] = name
    observations = Observations(
        space=_observation_space(stepper.env, layout, numbers),
        layout=layout,
        numbers=numbers,
        names=tuple(names),
    )
    interface = Interface(
        observations=observations,
        actions=stepper.actions,
        refuses_masked=stepper.has_masks,
        layers=stepper.layers,
    )
    return interface, places


def _attribute_names(listing: Listing) -> list[str]:
    """For each number of the observation, find an attribute that it equals in a sample."""
    keys = list(listing.states)
    observations = list(listing.observations)
    stride = len(listing.targets) // NAMING_SAMPLE + 1
    equal: list[set[str]] | None = None
    for target, shown in zip(listing.targets[::stride], listing.shown[::stride], strict=True):
        if target != END:
            parts = listing.tracker.parts(keys[target]).items()
            here = [{path for path, part in parts if part == each} for each in observations[shown]]
            equal = list(map(set.intersection, equal or here, here))
    return [min(paths, default="") for paths in equal or ()]


def model_from(
    origin: Origin, initial: np.ndarray, criterion: dict[str, Any], counts_failures: bool
) -> Tabular:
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
        failures=outcomes.means(outcomes.failures).reshape(shape) if counts_failures else None,
        origin=origin,
        **criterion,
    )


def _require_visible_masks(origin: Origin, allowed: np.ndarray, terminal: np.ndarray) -> None:
    """Refuse a table in which two live states look alike but allow different actions."""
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
    """Return the least box that holds the rows of `numbers`, or a `Dict` of such boxes."""
    if layout.kind != "dict":
        shape = layout.shape if layout.kind == "array" else (layout.width,)
        low, high = numbers.min(axis=0), numbers.max(axis=0)
        return spaces.Box(low.reshape(shape), high.reshape(shape), dtype=np.float64)
    parts = {}
    for key, part in sorted(zip(layout.keys, layout.parts, strict=True)):
        parts[key] = _box_around(part, numbers[:, : part.width])
        numbers = numbers[:, part.width :]
    return spaces.Dict(parts)

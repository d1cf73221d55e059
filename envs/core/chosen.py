"""States that a caller chooses by name: checked, and completed with what is hidden."""

from collections.abc import Mapping
from types import SimpleNamespace

import numpy as np
from numpy.typing import ArrayLike

from maintgym.envs.core import features
from maintgym.envs.core.features import Feature
from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError, unknown

ROWS_AT_ONCE = 16_384  # a model may use some hundred numbers a row to draw what is hidden


def require(holds: ArrayLike, rule: str) -> None:
    """For a model's `complete_state`."""
    if not np.all(holds):
        raise InputError(f"state cannot occur in this model: {rule}.")


def visible_states(model: Model, given: object, openings: np.ndarray) -> np.ndarray:
    """The visible columns of `openings`, with the `given` fields in their place."""
    if not isinstance(given, Mapping):
        raise InputError(f'state must name its fields, as in {{"wear": 2}}; not {given!r:.60}.')
    by_name = {feature.name: feature for feature in model.features}
    for name in given.keys() - by_name.keys():
        raise unknown("state field", name, by_name)
    chosen = {name: _checked(by_name[name], value, len(openings)) for name, value in given.items()}
    fields = features.join(model.features, features.split(model.features, openings) | chosen)
    state = SimpleNamespace(**features.split(model.features, fields))
    model.complete_state(state)
    for name, value in chosen.items():
        # The tolerance admits a state that was read from a float32 observation.
        follows = np.isclose(getattr(state, name), value, 1e-5, 1e-5 * by_name[name].unit)
        require(follows, f"{name} does not fit the other fields, so leave it out")
    return features.join(model.features, vars(state))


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
    require((values >= 0) & (values <= top + slack), f"{feature.name} must be from 0 to {top:g}")
    if not feature.whole:
        return values
    grains = np.rint(values / feature.grain)
    on_grid = abs(values / feature.grain - grains) < 1e-6
    require(on_grid, f"{feature.name} must be a multiple of {feature.grain:g}")
    return grains * feature.grain


def with_hidden(model: Model, visible: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Whole states. They are too narrow if the model has hidden columns and no `draw_hidden`."""
    parts = np.split(visible, range(ROWS_AT_ONCE, len(visible), ROWS_AT_ONCE))
    states = (SimpleNamespace(**features.split(model.features, part)) for part in parts)
    return np.hstack([visible, np.vstack([model.draw_hidden(rng, state) for state in states])])

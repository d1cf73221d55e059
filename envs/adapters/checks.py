"""Checks on what a model from outside the package does, so that its mistakes fail loudly."""

import numpy as np

from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError

LEAST_PATIENCE = 10_000


def checked_openings(model: Model, rng: np.random.Generator, count: int) -> np.ndarray:
    states = np.require(model.start(rng, count), float, ["C", "W"])
    visible = sum(feature.width for feature in model.features)
    if states.ndim != 2 or len(states) != count or states.shape[1] < visible:
        raise InputError(
            f"{type(model).__name__}.start gave shape {states.shape}. It must give a row for each "
            f"of the {count} episodes, with at least the {visible} columns of its features."
        )
    return states


class StepChecks:
    """Follows a batch's episodes."""

    def __init__(self, model: Model, size: int) -> None:
        self._model, self._lengths = model, np.zeros(size, dtype=np.int64)
        # An episode may outlast its horizon, if it ends at random; but not ten times over.
        horizon = int(model.features[0].high)
        self._patience = None if model.step_limit else max(10 * horizon, LEAST_PATIENCE)

    def restart(self, chosen: np.ndarray) -> None:
        self._lengths[chosen] = 0

    def check(self, report: np.ndarray, observations: np.ndarray, playing: np.ndarray) -> None:
        name = type(self._model).__name__
        if not (np.isfinite(report).all() and np.isfinite(observations).all()):
            values = (*report[2:], report[1], observations)
            kinds = (f"the cost {kind!r}" for kind in self._model.cost_kinds)
            parts = zip((*kinds, "the time elapsed", "the state"), values, strict=True)
            faulty = next((part for part, value in parts if not np.isfinite(value).all()), "a cost")
            raise InputError(f"{name}.step made {faulty} NaN or infinite. Check its arithmetic.")
        self._lengths += playing
        if self._patience and self._lengths.max() > self._patience:
            raise InputError(
                f"An episode of {name} never ends: it has run for {self._patience:,} steps. Have "
                "step return True at the horizon or, if there is none, give the model a step_limit."
            )

"""How the policies of `age-rescheduling` are shown."""

from functools import partial

import numpy as np

from maintgym.envs.models.age_rescheduling import AgeRescheduling
from maintgym.explain.presentation import Presentation
from maintgym.explain.sentences import by_age
from maintgym.explain.slices import Cells, Slice, at_most, grid_slice

SENTENCES = {
    "attempt": "Attempt PM at {}, stopping when the machine is free.",
    "force": "Force a shutdown for PM at {}.",
}


def _slices(model: AgeRescheduling) -> list[Slice]:
    ages = at_most(120, 1.8 * model.features[0].unit, model.tick)
    return [grid_slice(model, "", ("age", ages), ("refusals", np.arange(12)))]


def _cells(model: AgeRescheduling, actions: np.ndarray) -> Cells:
    return Cells(model.decode(actions)[0], ("leave", "attempt PM", "force PM"))


PRESENTATION = Presentation(partial(by_age, templates=SENTENCES), _slices, _cells)

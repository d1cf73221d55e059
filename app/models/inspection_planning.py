"""How the policies of `inspection-planning` are shown."""

from maintgym.envs.models.inspection_planning import InspectionPlanning
from maintgym.explain.presentation import Presentation
from maintgym.explain.slices import Slice, at_most, grid_slice


def _slices(model: InspectionPlanning) -> list[Slice]:
    periods, wear = at_most(52, model.periods), at_most(20, model.states)
    titles = ["just inspected", "one period on", "two periods on"][: model.periods]
    x, y = ("period", periods), ("known_wear", wear)
    return [
        grid_slice(model, title, x, y, periods >= since, since=since)
        for since, title in enumerate(titles)
    ]


PRESENTATION = Presentation(slices=_slices)

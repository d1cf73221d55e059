"""Draws an episode so far: its tracks, and under them a lane for each kind of event."""

import itertools
import math

import numpy as np

from maintgym.envs.adapters.batch import COST, ELAPSED
from maintgym.envs.adapters.history import Steps
from maintgym.envs.adapters.pen import GREY, INK, LEFT, RIGHT, Band, Pen
from maintgym.envs.core import timelines
from maintgym.envs.core.model import Model
from maintgym.envs.core.renewal import RenewalModel
from maintgym.envs.core.timelines import Lane, Played, Track
from maintgym.envs.engine.actions import from_rows

TOP, BOTTOM, LANE, GAP = 62, 370, 17, 12
MOST_MARKED_ROWS, LEAST_PERIODS = 12, 20
LINE = "#0072b2"
# A colour and a number of corners, so that marks differ without their colours too.
MARKS = {
    timelines.INSPECTION: ("#e69f00", 24),
    timelines.MAINTENANCE: ("#009e73", 3),
    timelines.REFUSAL: ("#cc79a7", 24),
    timelines.FAILURE: ("#d55e00", 4),
}


def _round_up(value: float) -> float:
    """To 1, 2, 4 or 6 times a power of ten, so that an axis seldom changes between frames."""
    power = 10.0 ** math.floor(math.log10(value)) if value > 0 else 1
    return next(power * digit for digit in (1, 2, 4, 6, 10, 20) if power * digit >= value)


def _played(model: Model, steps: Steps) -> list[Played]:
    actions = from_rows(model.action_space(), steps.actions)
    return [
        Played(
            model.read(steps.before[k]),
            model.decision(actions[k]),
            model.read(steps.after[k]),
            dict(zip(model.cost_kinds, steps.report[k, 2:], strict=True)),
            steps.report[k, ELAPSED],
            steps.ended[k],
        )
        for k in range(len(actions))
    ]


def _no_step(model: Model, observation: np.ndarray) -> Steps:
    """A stand-in before the first step, which takes no time. The lanes get their names from it."""
    action = np.zeros((1, math.prod(model.action_space().shape or ())))
    report, seen = np.zeros((1, 2 + len(model.cost_kinds))), observation[None]
    return Steps(seen, action, report, np.zeros(1, bool), seen, np.zeros((1, 3)))


def _running_totals(steps: Steps) -> np.ndarray:
    """By observation: the cost, the time and the count of steps so far."""
    first = steps.totals[0] - [*steps.report[0, [COST, ELAPSED]], 1]
    return np.vstack([first, steps.totals]) if steps.totals.any() else steps.totals


def _clock(model: Model, steps: Steps) -> tuple[np.ndarray, float, float]:
    """The time of each observation, and the two ends of the axis. A period counts as 1."""
    times, first = _running_totals(steps)[:, 1 if model.renewal else 2], model.features[0]
    if first.name == "period" and not model.step_limit:
        return times - times[0] + model.read(steps.before[0]).period, 0, first.high
    least = model.max_interval / 2 if isinstance(model, RenewalModel) else LEAST_PERIODS
    return times, times[0], _round_up(max(times[-1], least))


def _track(pen: Pen, track: Track, xs: np.ndarray, period: float, band: Band) -> None:
    pen.band(track.name, band)
    if track.values.ndim == 2:  # each observation shades the period that it opens
        shown = track.values[xs < RIGHT - period / 2]
        if len(shown):
            pen.shades(shown / track.top, xs[0], xs[0] + period * len(shown), band)
        pen.text(LEFT - 4, band.top, track.rows[0], "ra", 10)
        pen.text(LEFT - 4, band.bottom, track.rows[1], "rd", 10)
        return
    most = float(track.values.max())
    top = track.top if 0 < track.top >= most else _round_up(most)
    ys = band.bottom - (band.bottom - band.top) * track.values.clip(0) / top
    pen.text(LEFT + 4, band.top + 2, f"{top:,.6g}", "lt", 10)
    if len(xs) > 1:
        corners = (xs, ys) if track.steady else (xs.repeat(2)[1:], ys.repeat(2)[:-1])
        pen.line(*corners, LINE, 2)
    pen.mark(xs[-1], ys[-1], LINE, 24, 5)


def _marks(
    pen: Pen, lane: Lane, start: float, end: float, y: float, first: Band, nudge: float
) -> None:
    """`nudge` moves a mark from the line between two periods into the one that it belongs to."""
    x, look = (end if lane.at_end else start) + nudge, MARKS.get(lane.name, (GREY, 24))
    if np.any(lane.happened) and x <= RIGHT + 1:
        pen.mark(x, y, *look)
        rows = np.size(lane.happened)
        for row in np.flatnonzero(lane.happened) if 1 < rows <= MOST_MARKED_ROWS else ():
            pen.mark(x, first.top + (row + 0.5) / rows * (first.bottom - first.top), *look)


def draw(model: Model, observation: np.ndarray, steps: Steps | None, caption: str) -> np.ndarray:
    steps = steps or _no_step(model, observation)
    pen, (times, origin, end) = Pen(), _clock(model, steps)
    period = (RIGHT - LEFT) / (end - origin)
    xs = LEFT + period * (times - origin)
    seen = np.vstack([steps.before, steps.after[-1:]])[: len(times)]
    tracks = timelines.tracks(model, model.read(seen))
    tracks.append(Track("cost so far", _running_totals(steps)[:, COST]))
    by_step = [list(timelines.lanes(model, step)) for step in _played(model, steps)]

    pen.text(16, 10, type(model).__name__, "la", 17, INK)
    pen.text(16, 35, caption if len(caption) <= 95 else f"{caption:.92}...", "la", 13)
    lanes_top = BOTTOM - LANE * len(by_step[0])
    shares = np.array([0, *(2 if track.values.ndim == 2 else 1 for track in tracks)]).cumsum()
    edges = TOP + (lanes_top - TOP) * shares / shares[-1]
    bands = [Band(top, bottom - GAP) for top, bottom in itertools.pairwise(edges)]
    for track, band in zip(tracks, bands, strict=True):
        _track(pen, track, xs, period, band)

    nudge = period / 2 * (tracks[0].values.ndim == 2)
    for number, lane in enumerate(by_step[0]):
        band = Band(lanes_top + LANE * number + 1, lanes_top + LANE * (number + 1) - 1)
        pen.band(lane.name, band)
        for lanes, start, stop in zip(by_step, xs, xs[1:], strict=False):
            _marks(pen, lanes[number], start, stop, sum(band) / 2, bands[0], nudge)

    for time in np.arange(0, end * 1.001, max(_round_up(end / 6), not model.renewal)):
        if time >= origin:
            pen.text(LEFT + period * (time - origin), BOTTOM + 6, f"{time:,.6g}", "ma", 11)
    pen.text(LEFT - 18, BOTTOM + 6, "time" if model.renewal else "periods", "ra", 11)
    return pen.picture()

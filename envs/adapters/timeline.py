"""Draws an episode so far: its tracks, and under them a lane for each kind of event.

It uses Pillow, which makes a frame several times faster than Matplotlib would.

A track is one quantity over time, drawn as a line or, if it has several values at a time, as shaded
cells. A lane is a strip with a mark wherever its event happened.
"""

import itertools
import math
from functools import cache
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from maintgym.envs.adapters.recording import STEP_COUNT, Episode
from maintgym.envs.core import labels
from maintgym.envs.core.labels import Lane, NamedStep, Track
from maintgym.envs.core.model import Model
from maintgym.envs.core.renewal import RenewalModel
from maintgym.envs.engine.actions import from_rows
from maintgym.envs.engine.kernels import BY_KIND, COST, ELAPSED, report_rows

# In pixels, from the top left corner. The tracks and lanes lie within the four margins.
WIDTH, HEIGHT = 640, 400
LEFT, RIGHT = 112, 620
TOP, BOTTOM = 62, 370
LANE_HEIGHT = 17
TRACK_GAP = 12
SMOOTHING = 2  # it is drawn this much larger, and then shrunk

MOST_MARKED_ROWS = 12
"""With more components than this, an event is marked only in its lane."""
LEAST_PERIODS = 20
"""The shortest axis, where there is no horizon."""
LONGEST_CAPTION = 95

INK = "#1d2530"
GREY = "#66707c"
FAINT = "#f1f3f6"
LINE = "#0072b2"
LIGHTEST, DARKEST = np.array([[224, 234, 245], [40, 100, 160]])

TRIANGLE, DIAMOND, CIRCLE = 3, 4, 24
"""The shapes of marks, as their numbers of corners."""


class Marker(NamedTuple):
    """How a mark looks. Shapes differ, so that marks can be told apart without their colours."""

    colour: str
    corners: int


MARKS = {
    labels.INSPECTION: Marker("#e69f00", CIRCLE),
    labels.MAINTENANCE: Marker("#009e73", TRIANGLE),
    labels.REFUSAL: Marker("#cc79a7", CIRCLE),
    labels.FAILURE: Marker("#d55e00", DIAMOND),
}
OTHER_MARK = Marker(GREY, CIRCLE)


class Band(NamedTuple):
    """The horizontal strip of the picture that one track or lane takes."""

    top: float
    bottom: float

    @property
    def middle(self) -> float:
        return sum(self) / 2


class _TimeAxis(NamedTuple):
    """The horizontal axis, which runs from `origin` at `LEFT` to `end` at `RIGHT`."""

    unit: str
    """What it counts: "time" or "periods"."""
    times: np.ndarray
    """The time of each observation."""
    origin: float
    end: float

    @property
    def scale(self) -> float:
        """The pixels in one unit."""
        return (RIGHT - LEFT) / (self.end - self.origin)

    @property
    def xs(self) -> np.ndarray:
        """Where each observation is drawn."""
        return LEFT + self.scale * (self.times - self.origin)


@cache
def _font(size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    return ImageFont.load_default(size * SMOOTHING)


class Canvas:
    """A picture being drawn. Its methods take the coordinates of the finished picture."""

    def __init__(self) -> None:
        self._image = Image.new("RGB", (WIDTH * SMOOTHING, HEIGHT * SMOOTHING), "white")
        self._draw = ImageDraw.Draw(self._image)

    def text(
        self, x: float, y: float, words: str, anchor: str, size: int = 12, colour: str = GREY
    ) -> None:
        """Write `words` at a point. `anchor` is Pillow's, such as "rm" for right and middle."""
        self._draw.text((x * SMOOTHING, y * SMOOTHING), words, colour, _font(size), anchor)

    def line(self, xs: np.ndarray, ys: np.ndarray, colour: str, width: int) -> None:
        points = SMOOTHING * np.column_stack([xs, ys])
        self._draw.line(points.ravel().tolist(), colour, width * SMOOTHING, joint="curve")

    def mark(self, x: float, y: float, marker: Marker, radius: float = 6) -> None:
        """Draw a mark, centred on a point."""
        shrinking = 0.75 if marker.corners == CIRCLE else 1  # a circle looks larger than it is
        rotation = 45 if marker.corners == DIAMOND else 0
        circle = (x * SMOOTHING, y * SMOOTHING, radius * (SMOOTHING * shrinking))
        self._draw.regular_polygon(circle, marker.corners, rotation, marker.colour, "white")

    def band(self, name: str, band: Band) -> None:
        """Fill in a band's background, and write its name in the left margin."""
        corners = SMOOTHING * np.array([LEFT, band.top, RIGHT, band.bottom])
        self._draw.rectangle(corners.tolist(), FAINT)
        self.text(LEFT - 10, band.middle, f"{name:.16}", "rm", colour=INK)

    def shades(self, shares: np.ndarray, left: float, right: float, band: Band) -> None:
        """Fill part of a band with cells, which darken as their `shares` go from 0 to 1.

        `shares` has a row for each time, and its first column goes at the top.
        """
        pixels = LIGHTEST + (DARKEST - LIGHTEST) * shares.T[..., None].clip(0, 1)
        corners = SMOOTHING * np.array([left, band.top, right, band.bottom])
        x0, y0, x1, y1 = np.rint(corners).astype(int)
        cells = Image.fromarray(pixels.astype(np.uint8))
        stretched = cells.resize((max(x1 - x0, 1), y1 - y0), Image.Resampling.NEAREST)
        self._image.paste(stretched, (x0, y0))

    def picture(self) -> np.ndarray:
        """Return the finished picture, by row, column and colour."""
        return np.array(self._image.reduce(SMOOTHING))


def _round_up(value: float) -> float:
    """Round up to 1, 2, 4 or 6 times a power of ten, so that an axis seldom changes."""
    power = 10.0 ** math.floor(math.log10(value)) if value > 0 else 1
    return next(power * digit for digit in (1, 2, 4, 6, 10, 20) if power * digit >= value)


def _named_steps(model: Model, steps: Episode) -> list[NamedStep]:
    """Return each step of an episode in the model's named fields."""
    actions = from_rows(model.action_space(), steps.actions)
    return [
        NamedStep(
            before=model.read(steps.before[number]),
            decision=model.decision(actions[number]),
            after=model.read(steps.after[number]),
            costs=dict(zip(model.cost_kinds, steps.report[number, BY_KIND], strict=True)),
            elapsed=steps.report[number, ELAPSED],
            ended=steps.ended[number],
        )
        for number in range(len(actions))
    ]


def _no_step(model: Model, observation: np.ndarray) -> Episode:
    """Return a stand-in for an episode with no step yet, from which the lanes get their names.

    It has one step, which takes no time and costs nothing.
    """
    return Episode(
        before=observation[None],
        actions=np.zeros((1, math.prod(model.action_space().shape or ()))),
        report=np.zeros((1, report_rows(len(model.cost_kinds)))),
        ended=np.zeros(1, bool),
        after=observation[None],
        # The cost, the time and the count of steps.
        totals=np.zeros((1, 3)),
    )


def _running_totals(steps: Episode) -> np.ndarray:
    """Return the cost, the time and the count of steps so far, with a row for each observation."""
    if not steps.totals.any():  # the stand-in for no step, which has one observation
        return steps.totals
    # The start of a long episode is not kept, so the totals need not begin at 0.
    first_step = [steps.report[0, COST], steps.report[0, ELAPSED], 1]
    return np.vstack([steps.totals[0] - first_step, steps.totals])


def _time_axis(model: Model, steps: Episode) -> _TimeAxis:
    """Choose the axis: a cycle's time, the periods up to the horizon, or the periods so far."""
    totals = _running_totals(steps)
    if isinstance(model, RenewalModel):
        times = totals[:, ELAPSED]
        end = _round_up(max(times[-1], model.max_interval / 2))
        return _TimeAxis(unit="time", times=times, origin=times[0], end=end)

    counts = totals[:, STEP_COUNT]
    horizon = model.declared.horizon
    # A model with a `step_limit` never ends, so any period that it has goes round in a cycle.
    if horizon and not model.step_limit:
        periods = counts - counts[0] + model.read(steps.before[0]).period
        return _TimeAxis(unit="periods", times=periods, origin=0, end=horizon)
    end = _round_up(max(counts[-1], LEAST_PERIODS))
    return _TimeAxis(unit="periods", times=counts, origin=counts[0], end=end)


def _is_shaded(track: Track) -> bool:
    """Return whether a track has a row of values at each time, and so is not drawn as a line."""
    return track.values.ndim == 2


def _track_bands(tracks: list[Track], bottom: float) -> list[Band]:
    """Share the height down to `bottom` among the tracks. A shaded one gets twice as much."""
    heights = [2 if _is_shaded(track) else 1 for track in tracks]
    shares = np.cumsum([0, *heights])
    edges = TOP + (bottom - TOP) * shares / shares[-1]
    return [Band(upper, lower - TRACK_GAP) for upper, lower in itertools.pairwise(edges)]


def _draw_shades(canvas: Canvas, track: Track, axis: _TimeAxis, band: Band) -> None:
    """Draw a track as cells, in which each observation shades the period that it opens."""
    xs = axis.xs
    shown = track.values[xs < RIGHT - axis.scale / 2]
    if len(shown):
        canvas.shades(shown / track.top, xs[0], xs[0] + axis.scale * len(shown), band)
    first_row, last_row = track.rows
    canvas.text(LEFT - 4, band.top, first_row, "ra", size=10)
    canvas.text(LEFT - 4, band.bottom, last_row, "rd", size=10)


def _draw_line(canvas: Canvas, track: Track, axis: _TimeAxis, band: Band) -> None:
    """Draw a track as a line, with a dot at its present value."""
    highest = float(track.values.max())
    fits = track.top > 0 and track.top >= highest
    top = track.top if fits else _round_up(highest)
    canvas.text(LEFT + 4, band.top + 2, f"{top:,.6g}", "lt", size=10)

    xs = axis.xs
    ys = band.bottom - (band.bottom - band.top) * track.values.clip(0) / top
    if len(xs) > 1 and track.steady:
        canvas.line(xs, ys, LINE, width=2)
    elif len(xs) > 1:  # a staircase, which holds each value until the next
        canvas.line(xs.repeat(2)[1:], ys.repeat(2)[:-1], LINE, width=2)
    canvas.mark(xs[-1], ys[-1], Marker(LINE, CIRCLE), radius=5)


def _draw_event(canvas: Canvas, lane: Lane, x: float, band: Band, first_track: Band) -> None:
    """Mark an event in its lane's `band`, and on each row of the first track that it befell."""
    if not (np.any(lane.happened) and x <= RIGHT + 1):
        return
    marker = MARKS.get(lane.name, OTHER_MARK)
    canvas.mark(x, band.middle, marker)

    rows = np.size(lane.happened)
    if 1 < rows <= MOST_MARKED_ROWS:
        height = first_track.bottom - first_track.top
        for row in np.flatnonzero(lane.happened):
            canvas.mark(x, first_track.top + (row + 0.5) / rows * height, marker)


def _draw_axis(canvas: Canvas, axis: _TimeAxis) -> None:
    """Write the axis's unit, and about six round times along it."""
    spacing = _round_up(axis.end / 6)
    if axis.unit == "periods":
        spacing = max(spacing, 1)
    for time in np.arange(0, axis.end * 1.001, spacing):  # the end itself is included
        if time >= axis.origin:
            x = LEFT + axis.scale * (time - axis.origin)
            canvas.text(x, BOTTOM + 6, f"{time:,.6g}", "ma", size=11)
    canvas.text(LEFT - 18, BOTTOM + 6, axis.unit, "ra", size=11)


def draw(model: Model, observation: np.ndarray, steps: Episode | None, caption: str) -> np.ndarray:
    """Return a picture of an episode's `steps`, or of its first `observation` if it has none."""
    steps = steps or _no_step(model, observation)
    axis = _time_axis(model, steps)
    # The cut matters only for the stand-in, which has one time and so one observation.
    observations = np.vstack([steps.before, steps.after[-1:]])[: len(axis.times)]
    tracks = labels.tracks(model, model.read(observations))
    tracks.append(Track(name="cost so far", values=_running_totals(steps)[:, COST]))
    lanes_by_step = [list(labels.lanes(model, step)) for step in _named_steps(model, steps)]

    canvas = Canvas()
    if len(caption) > LONGEST_CAPTION:
        caption = caption[: LONGEST_CAPTION - 3] + "..."
    canvas.text(16, 10, type(model).__name__, "la", size=17, colour=INK)
    canvas.text(16, 35, caption, "la", size=13)

    lanes_top = BOTTOM - LANE_HEIGHT * len(lanes_by_step[0])
    bands = _track_bands(tracks, lanes_top)
    for track, band in zip(tracks, bands, strict=True):
        canvas.band(track.name, band)
        if _is_shaded(track):
            _draw_shades(canvas, track, axis, band)
        else:
            _draw_line(canvas, track, axis, band)

    # Among cells, a mark moves from the line between two periods into the one that it belongs to.
    nudge = axis.scale / 2 if _is_shaded(tracks[0]) else 0
    xs = axis.xs + nudge
    for number, first in enumerate(lanes_by_step[0]):
        top = lanes_top + LANE_HEIGHT * number
        band = Band(top + 1, top + LANE_HEIGHT - 1)
        canvas.band(first.name, band)
        for lanes, start, end in zip(lanes_by_step, xs, xs[1:], strict=False):
            lane = lanes[number]
            _draw_event(canvas, lane, end if lane.at_end else start, band, bands[0])

    _draw_axis(canvas, axis)
    return canvas.picture()

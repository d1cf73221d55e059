"""The look that all figures share. Pyplot is never used, so no window or global state is."""

import io
import os
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from maintgym.envs.atomic import write_atomically
from maintgym.envs.errors import unknown

# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
VERMILION = "#D55E00"
PURPLE = "#CC79A7"
SKY_BLUE = "#56B4E9"
GREY = "#555555"
COLOURS = (BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY_BLUE, GREY)

FORMATS = (".png", ".svg", ".pdf")


def colour(number: int) -> str:
    """Return the colour of the series with this `number`. The colours repeat in turn."""
    return COLOURS[number % len(COLOURS)]


def grid(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (6.4, 3.8), **options: Any
) -> tuple[Figure, np.ndarray]:
    """Return a figure, and its axes by row and column.

    `size` is one panel's width and height in inches. `options` go to `Figure.subplots`.
    """
    width, height = size
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def panel(size: tuple[float, float]) -> tuple[Figure, Axes]:
    """Return a figure with a single panel, and that panel's axes."""
    figure, axes = grid(size=size)
    return figure, axes[0, 0]


def render(figure: Figure, kind: str = "png") -> bytes:
    """Return the content of a picture file, whose `kind` is "png", "svg" or "pdf"."""
    # A "$" in a user's text is not mathematics. Some labels are only made while drawing.
    for label in figure.findobj(Text):
        label.set_parse_math(False)
    content = io.BytesIO()
    with rc_context({"text.parse_math": False}):
        figure.savefig(content, format=kind, dpi=120)
    return content.getvalue()


def check_format(path: str | os.PathLike[str]) -> str:
    """Return the kind of picture that a path's ending asks for, such as "png", or refuse it."""
    suffix = Path(path).suffix.lower()
    if suffix not in FORMATS:
        raise unknown(f"picture format of {path}", suffix, FORMATS)
    return suffix.removeprefix(".")


def save(figure: Figure, path: str | os.PathLike[str]) -> Path:
    """Write a figure in the format that the ending of `path` names, and return the path."""
    return write_atomically(path, render(figure, check_format(path)))

"""The look that all figures share. Pyplot is never used, so no window or global state is."""

import io
import os
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.text import Text

from maintgym.envs.errors import unknown
from maintgym.envs.files.atomic import write_atomically

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#555555")
FORMATS = (".png", ".svg", ".pdf")


def colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def grid(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (6.4, 3.8), **options: Any
) -> tuple[Figure, np.ndarray]:
    """A figure and its two-dimensional array of axes. `size` is one panel's."""
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def render(figure: Figure, kind: str = "png") -> bytes:
    # A "$" in a user's text is not mathematics. Some labels are only made while drawing.
    for label in figure.findobj(Text):
        label.set_parse_math(False)
    content = io.BytesIO()
    with rc_context({"text.parse_math": False}):
        figure.savefig(content, format=kind, dpi=120)
    return content.getvalue()


def check_format(path: str | os.PathLike[str]) -> str:
    if (suffix := Path(path).suffix.lower()) not in FORMATS:
        raise unknown(f"picture format of {path}", suffix, FORMATS)
    return suffix[1:]


def save(figure: Figure, path: str | os.PathLike[str]) -> Path:
    return write_atomically(path, render(figure, check_format(path)))

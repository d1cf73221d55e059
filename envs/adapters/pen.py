"""The strokes of a timeline. Pillow makes a frame several times faster than Matplotlib would."""

from functools import cache
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont

WIDTH, HEIGHT = 640, 400
LEFT, RIGHT = 112, 620
SMOOTHING = 2  # it is drawn this much larger, and then shrunk

INK, GREY, FAINT = "#1d2530", "#66707c", "#f1f3f6"
LIGHTEST, DARKEST = np.array([[224, 234, 245], [40, 100, 160]])


class Band(NamedTuple):
    top: float
    bottom: float


@cache
def _font(size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    return ImageFont.load_default(size * SMOOTHING)


class Pen:
    """Takes the finished picture's coordinates."""

    def __init__(self) -> None:
        self._image = Image.new("RGB", (WIDTH * SMOOTHING, HEIGHT * SMOOTHING), "white")
        self._draw = ImageDraw.Draw(self._image)

    def text(
        self, x: float, y: float, words: str, anchor: str, size: int = 12, colour: str = GREY
    ) -> None:
        self._draw.text((x * SMOOTHING, y * SMOOTHING), words, colour, _font(size), anchor)

    def line(self, xs: np.ndarray, ys: np.ndarray, colour: str, width: int) -> None:
        points = SMOOTHING * np.column_stack([xs, ys])
        self._draw.line(points.ravel().tolist(), colour, width * SMOOTHING, joint="curve")

    def mark(self, x: float, y: float, colour: str, corners: int, radius: float = 6) -> None:
        radius *= SMOOTHING * (0.75 if corners > 4 else 1)
        circle, turn = (x * SMOOTHING, y * SMOOTHING, radius), 45 * (corners == 4)
        self._draw.regular_polygon(circle, corners, turn, colour, "white")

    def band(self, name: str, band: Band) -> None:
        corners = SMOOTHING * np.array([LEFT, band.top, RIGHT, band.bottom])
        self._draw.rectangle(corners.tolist(), FAINT)
        self.text(LEFT - 10, sum(band) / 2, f"{name:.16}", "rm", colour=INK)

    def shades(self, shares: np.ndarray, left: float, right: float, band: Band) -> None:
        """`shares` has a row for each time, and its first column goes at the top."""
        pixels = LIGHTEST + (DARKEST - LIGHTEST) * shares.T[..., None].clip(0, 1)
        x0, y0, x1, y1 = np.rint(SMOOTHING * np.array([left, band.top, right, band.bottom])).astype(
            int
        )
        cells = Image.fromarray(pixels.astype(np.uint8))
        self._image.paste(
            cells.resize((max(x1 - x0, 1), y1 - y0), Image.Resampling.NEAREST), (x0, y0)
        )

    def picture(self) -> np.ndarray:
        return np.array(self._image.reduce(SMOOTHING))

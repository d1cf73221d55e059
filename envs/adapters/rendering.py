"""Draws what the agent sees, and what it last did, as text or as a picture."""

from typing import TYPE_CHECKING

import numpy as np

from maintgym.envs.adapters.batch import COST, ELAPSED, Batch
from maintgym.envs.adapters.metadata import METADATA
from maintgym.envs.core.labels import action_label, state_label
from maintgym.envs.engine import actions

if TYPE_CHECKING:
    from matplotlib.image import AxesImage

_WIDTH, _MARGIN, _ROW, _LABEL = 640, 20, 40, 170
_INK, _FAINT, _BAR = "#222222", "#e6e9ee", "#3b75af"


def render(mode: str, batch: Batch, row: int, played: np.ndarray | None) -> str | np.ndarray:
    model = batch.model
    lines = [state_label(model, batch.observations[row])]
    if played is not None:
        action = actions.from_rows(model.action_space(), played[None])[0]
        report = batch.report[:, row]
        lines.append(f"last action: {action_label(model, action)}")
        lines.append(
            f"cost {report[COST]:.6g}, time {report[ELAPSED]:.4g}"
            + (", episode over" if batch.ended[row] else "")
        )
    return "\n".join(lines) + "\n" if mode == "ansi" else _picture(batch, row, lines)


def _picture(batch: Batch, row: int, lines: list[str]) -> np.ndarray:
    """A gauge for each scalar field, and a bar chart for each vector field."""
    from PIL import Image, ImageDraw, ImageFont

    model = batch.model
    state = vars(model.read(batch.observations[row]))
    image = Image.new("RGB", (_WIDTH, _ROW * (len(model.features) + 4)), "white")
    pen, font = ImageDraw.Draw(image), ImageFont.load_default(15)
    pen.text((_MARGIN, 12), type(model).__name__, _INK, ImageFont.load_default(20))

    left, span = _LABEL, _WIDTH - _LABEL - _MARGIN
    for number, feature in enumerate(model.features, start=1):
        top, bottom = _ROW * number + 10, _ROW * (number + 1)
        pen.text((_MARGIN, top + 6), feature.name.replace("_", " "), _INK, font)
        pen.rectangle((left, top, left + span, bottom), _FAINT)
        shares = np.minimum(np.ravel(state[feature.name]) / feature.unit, 1)
        if feature.size:
            slot = span / feature.width
            for k, share in enumerate(shares):
                x = left + k * slot
                pen.rectangle((x, bottom - share * (bottom - top), x + 0.8 * slot, bottom), _BAR)
        else:
            pen.rectangle((left, top, left + shares[0] * span, bottom), _BAR)
    for number, line in enumerate(lines):
        text = line if len(line) <= 85 else line[:82] + "..."
        pen.text((_MARGIN, _ROW * (len(model.features) + 1) + 24 + 26 * number), text, _INK, font)
    return np.array(image)


class Window:
    """The mode "human": a Matplotlib window or, where there is no screen, printed text."""

    def __init__(self) -> None:
        self._image: AxesImage | None = None
        self._title = ""

    def show(self, batch: Batch, played: np.ndarray | None) -> None:
        from matplotlib import pyplot as plt
        from matplotlib.backends import BackendFilter, backend_registry

        if plt.get_backend().lower() in backend_registry.list_builtin(
            BackendFilter.NON_INTERACTIVE
        ):
            print(render("ansi", batch, 0, played))
            return
        picture = render("rgb_array", batch, 0, played)
        if self._image is None:
            self._title = type(batch.model).__name__
            axes = plt.figure(self._title, clear=True).add_axes((0, 0, 1, 1))
            axes.set_axis_off()
            self._image = axes.imshow(picture)
        self._image.set_data(picture)
        plt.pause(1 / METADATA["render_fps"])

    def close(self) -> None:
        if self._image is not None:
            from matplotlib import pyplot as plt

            plt.close(self._title)
            self._image = None

    def __reduce__(self) -> tuple[type["Window"], tuple[()]]:
        return Window, ()

"""Puts a scenario's units on a finished figure, by what its axes are called."""

from functools import partial

from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, FuncFormatter, MaxNLocator

from maintgym.envs.core.model import Model
from maintgym.explain import units


def with_units(model: Model, figure: Figure) -> Figure:
    """Label the axes of time and of cost, and show wear as the gauge reads it."""
    for axis in (axis for ax in figure.axes for axis in (ax.xaxis, ax.yaxis)):
        label = axis.get_label_text()
        if label in ("wear", "wear threshold") and units.wear_noun(model) != "wear":
            _show_readings(model, axis)
            label = label.replace("wear", "reading")
        elif label.endswith("age") or label.startswith("time"):
            label = units.time_label(model, label)
        elif label == model.declared.criterion.meaning or label.startswith("cost of one"):
            label = units.money_label(model, label)
        axis.set_label_text(units.per_unit(model, label))
    return figure


def _show_readings(model: Model, axis: Axis) -> None:
    """Put an axis of wear's ticks at round readings of the gauge."""
    as_read = partial(units.as_read, model)
    low, high = sorted(map(as_read, axis.get_view_interval()))
    readings = MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(low, high)
    direction = as_read(1) - as_read(0)
    axis.set_major_locator(FixedLocator([(each - as_read(0)) * direction for each in readings]))
    axis.set_major_formatter(FuncFormatter(lambda wear, _: f"{round(as_read(wear), 9) + 0:g}"))

"""The report's sections on the fits: what became of the rows, and how well a fit follows them."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from maintgym.envs.core.model import Model
from maintgym.envs.files.fits import FitRecord, PathsRecord, StepColumn, fits_of
from maintgym.plots import fits
from maintgym.studies.html import note, picture, table, tag
from maintgym.studies.sensitivity import combined_ends, confidence_regions


def fit_sections(model: Model) -> Iterator[str]:
    """Account for each fit's rows, and draw it over the records that the scenario stored."""
    for fit in fits_of(model):
        parts = list(_lifetime_fit_section(model, fit))
        is_of_wear = fit.paths and "scale" in fit.values
        if fit.paths and is_of_wear and any(fit.paths.points):
            parts += _wear_fit_section(model, fit, fit.paths)
        if parts or fit.accounting:
            yield tag("h2", f"The fit of wear to {fit.records}" if is_of_wear else fit.origin)
        if fit.accounting:
            yield tag("p", str(fit.accounting))
        yield from parts


def _lifetime_fit_section(model: Model, fit: FitRecord) -> Iterator[str]:
    """Draw a fitted lifetime over the records' survival, or over their mean failures so far."""
    counts_failures = "failures" in fit.survival
    column: StepColumn = "failures" if counts_failures else "shares"
    ages = np.array(fit.survival.get("ages", ()))
    values = np.array(fit.survival.get(column, ()))
    if len(ages) == 0 or len(ages) != len(values):
        return
    field, distribution = next(iter(fit.values.items()))
    steps = fits.StepCurve("the records", ages, values, counts_failures=counts_failures)
    chosen_without_aic = (distribution, None, True)
    figure = fits.survival_curves(steps, ages[-1], [chosen_without_aic])

    yield from _families(fit, distribution["family"])
    yield picture(
        model, figure, f"The {figure.axes[0].get_ylabel()}, by the records and by the fit"
    )

    def hazard(possible: Model, at: np.ndarray) -> np.ndarray:
        return -getattr(possible, field).logsf(at)

    def band(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the ends of the hazard's interval. Its logarithm's margins are the more even."""

        def logs(possible: Model) -> list[float]:
            return np.log(np.maximum(hazard(possible, at), 1e-300)).tolist()

        by_fit = [list(map(logs, region)) for region in confidence_regions(model)]
        low, high = combined_ends(logs(model), by_fit or [[]])
        return np.exp(low), np.exp(high)

    if "counts" in fit.survival and len(fit.survival["counts"]) == len(values):
        # Each point is put halfway down its last failure's step, as plotting positions are.
        before = np.append(0 if counts_failures else 1, values[:-1])
        failures = np.diff(fit.survival["counts"], prepend=0).clip(1)
        steps = steps._replace(survival=values + (before - values) / (2 * failures))
    if ages[-1] > 0:
        figure = fits.weibull_plot(steps, partial(hazard, model), band)
        yield picture(
            model, figure, "A Weibull probability plot of the records, with the fit's band"
        )
        yield note("On these scales a Weibull is a straight line, and its shape is the slope.")


def _families(fit: FitRecord, chosen: str) -> Iterator[str]:
    """List the causes that were fitted apart, or else the families that were tried."""
    if fit.causes:
        numbered = (f"{number} is {cause}" for number, cause in enumerate(fit.causes, start=1))
        yield tag("p", f"Each cause of failure has its own curve: {', '.join(numbered)}.")
    elif fit.families:
        verdicts = dict.fromkeys(fit.rivals, "also covered by the intervals") | {chosen: "chosen"}
        rows = [[name, f"{aic:.1f}", verdicts.get(name, "")] for name, aic in fit.families.items()]
        yield table(["family tried", "AIC (less is better)", ""], rows, "words")


def _wear_fit_section(model: Model, fit: FitRecord, paths: PathsRecord) -> Iterator[str]:
    """Draw the units' readings over the fitted gamma process, on the gauge's scale if known."""
    process = fits.Process(
        shape_rate=getattr(model, "shape_rate", 0),
        scale=getattr(model, "scale", 0),
        error=paths.variance,
        spread=getattr(model, "scale_spread", 0),
    )
    direction = fit.gauge.direction if fit.gauge else 1
    new_reading = fit.gauge.baseline if fit.gauge else 0
    failed_reading = new_reading + direction * getattr(model, "failure_level", np.nan)
    units = [np.array(path) for path in paths.points if path]
    figure = fits.wear_paths(units, process, direction, new_reading, failed_reading)
    if not fit.gauge:
        figure.axes[0].set_ylabel("wear since the first reading")

    yield picture(model, figure, "The units' readings, over the fitted mean and its 90% band")
    yield note("Of long records, only some units and readings are drawn.")

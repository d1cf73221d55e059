"""Lifetime distributions, from failures with right censoring and late entry."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from maintgym.envs.core.distributions import Frozen
from maintgym.envs.errors import InputError, unknown
from maintgym.envs.files.tables import Table, cells
from maintgym.explain import text
from maintgym.fit.likelihood import NotConvergedError, maximise
from maintgym.fit.records import Records, load, write_fields


class _Family(NamedTuple):
    """Searched in the logs of a shape and a typical life, which are nearly independent."""

    law: Callable[[float, float], Frozen]
    log_shape: Callable[[float], float]
    """A first guess, from the spread of the log lives."""
    parameters: dict[str, tuple[float, float]]
    """The log of each, as a combination of the two. `mu` is a logarithm already."""


FAMILIES = {
    "weibull": _Family(
        lambda shape, life: stats.weibull_min(shape, scale=life),
        lambda spread: math.log(1.2 / spread),  # its log lives have a spread near 1.2 / shape
        {"shape": (1, 0), "scale": (0, 1)},
    ),
    "gamma": _Family(
        lambda shape, life: stats.gamma(shape, scale=life / shape),
        lambda spread: -2 * math.log(spread),
        {"shape": (1, 0), "scale": (-1, 1)},
    ),
    "lognormal": _Family(
        lambda shape, life: stats.lognorm(shape, scale=life),
        math.log,
        {"mu": (0, 1), "sigma": (1, 0)},
    ),
    "exponential": _Family(lambda _, life: stats.expon(scale=life), lambda _: 0, {"scale": (0, 1)}),
}


class Lives(NamedTuple):
    time: np.ndarray
    failed: np.ndarray
    entry: np.ndarray

    def kaplan_meier(self) -> tuple[np.ndarray, np.ndarray]:
        """The failure times, and the estimated survival just after each."""
        times, deaths = np.unique(self.time[self.failed], return_counts=True)
        at_risk = np.searchsorted(np.sort(self.entry), times) - np.searchsorted(
            np.sort(self.time), times
        )
        return times, np.cumprod(1 - deaths / at_risk)


@dataclass(frozen=True)
class FamilyFit:
    distribution: dict[str, Any]
    """The mapping that a model's field takes."""
    intervals: dict[str, tuple[float, float]]
    """95% confidence intervals, from the likelihood's curvature."""
    log_likelihood: float
    aic: float


@dataclass(frozen=True, eq=False)
class LifetimeFit:
    """Lifetime distributions fitted to records, as `lifetimes` returns them. It prints.

    Attributes:
        chosen: The family that was asked for, or else the best: its `distribution`, the 95%
            `intervals` of its parameters, its `log_likelihood` and its `aic`.
        ranking: The same for every family that converged, best first by AIC.
        failures: How many records end in failure.
        censored: How many do not.
        notes: What was assumed, in sentences.

    Example:
        >>> from maintgym import envs, fit
        >>> result = fit.lifetimes("examples/data/pumps.csv")
        >>> result.failures, result.distribution["family"]
        (58, 'weibull')
        >>> model = envs.AgeRescheduling.preset(lifetime=result.distribution)
    """

    chosen: FamilyFit
    ranking: tuple[FamilyFit, ...]
    failures: int
    censored: int
    notes: tuple[str, ...]
    _lives: Lives = field(repr=False)

    @property
    def distribution(self) -> dict[str, Any]:
        """The chosen family and its parameters, as a model's field takes them."""
        return dict(self.chosen.distribution)

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data, as `--json` prints it."""
        counts = {"failures": self.failures, "censored": self.censored, "notes": self.notes}
        return {**asdict(self.chosen), "ranking": [asdict(fit) for fit in self.ranking], **counts}

    def write(self, scenario: str | os.PathLike[str], field: str = "lifetime") -> None:
        """Put the chosen distribution into a scenario file.

        Args:
            scenario: The file to change. Its comments are kept.
            field: The model's field to set.

        Raises:
            InputError: The scenario would become invalid, and so is left as it was.
        """
        write_fields(scenario, {field: self.distribution})

    def plot(self, path: str | os.PathLike[str]) -> Path:
        """Draw every fit against the Kaplan-Meier curve.

        Args:
            path: Where to write the picture: `.png`, `.svg` or `.pdf`.

        Returns:
            The path.

        Raises:
            InputError: The path has another ending, or cannot be written.
        """
        from maintgym.plots import canvas, survival

        fits = [(fit.distribution, fit.aic, fit is self.chosen) for fit in self.ranking]
        return canvas.save(
            survival.figure(*self._lives.kaplan_meier(), self._lives.time.max(), fits), path
        )

    def __str__(self) -> str:
        rows = [
            [
                fit.distribution["family"] + (" (chosen)" if fit is self.chosen else ""),
                "\n".join(
                    text.estimate(n, fit.distribution[n], i) for n, i in fit.intervals.items()
                ),
                f"{fit.aic:.1f}",
            ]
            for fit in self.ranking
        ]
        title = f"{self.failures:,} failures, {self.censored:,} censored"
        return text.table(
            title, ["family", "parameters (95% interval)", "AIC"], rows, self.notes, left=2
        )


def lifetimes(
    data: Records,
    family: str | None = None,
    *,
    time: str = "time",
    event: str | None = None,
    censored: str | None = None,
    entry: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
) -> LifetimeFit:
    """Fit lifetime distributions by maximum likelihood, with censoring and late entry.

    Args:
        data: The path of a CSV, TSV or xlsx file, or columns by name, such as a data frame.
        family: `weibull`, `gamma`, `lognormal` or `exponential`; by default the best by AIC.
        time: The column of ages at failure, or when last seen working.
        event: The column that is 1 for a failure. By default it is `event`, if there is one;
            "none" says that every row is a failure.
        censored: In place of `event`, a column that is 1 where there was no failure.
        entry: The column of ages at which records began. By default it is `entry`, if there is
            one; "none" says that all began at 0.
        sheet: The sheet of a workbook, where several would fit.
        decimal: The decimal mark, "." or ",", where the file leaves it open.

    Returns:
        The chosen family, and all of them ranked.

    Raises:
        InputError: The records cannot be read, are ambiguous, or do not pin the parameters down.

    Example:
        >>> from maintgym import fit
        >>> log = {"time": [400, 900, 1200, 1500], "event": [1, 1, 1, 0]}
        >>> round(fit.lifetimes(log, "exponential").distribution["scale"])
        1333
    """
    if family is not None and (family := str(family).lower()) not in FAMILIES:
        raise unknown("family", family, FAMILIES)
    censored = None if censored == "none" else censored
    if event and censored:
        raise InputError("Give event or censored, not both.")
    given = {"time": time, "event": event, "censored": censored, "entry": entry}
    required = {role: name for role, name in given.items() if name and name != "none"}
    optional = {role: role for role in ("event", "entry") if not given[role]}
    if censored:
        del optional["event"]
    table = load(data, required, optional, sheet, decimal)
    _refuse_lookalikes(table, set(optional) - set(table.columns))
    lives, notes = _lives(table)

    fits = {}
    for name in FAMILIES:
        try:
            fits[name] = _fit(name, lives)
        except NotConvergedError:
            # Without the Weibull, the best of the rest would be no fair choice.
            if name == (family or "weibull"):
                raise
            notes.append(f"The {name} fit did not converge, and is left out.")
    ranking = tuple(sorted(fits.values(), key=lambda fit: fit.aic))
    failures = int(lives.failed.sum())
    if failures < 10:
        notes.append("With fewer than 10 failures, the intervals are only rough.")
    chosen = fits[family] if family else ranking[0]
    return LifetimeFit(chosen, ranking, failures, len(lives.time) - failures, tuple(notes), lives)


def _refuse_lookalikes(table: Table, missing: set[str]) -> None:
    """Passing over such a column would count running machines as failed, without a word."""
    signs = {
        "event": r"\b(events?|\w*censor\w*|status|state|failed|failure$|suspen\w*|observed)\b",
        "entry": r"\b(entry|trunc)",
    }
    for role in sorted(missing):
        for heading in table.unused:
            words = re.sub(r"_|(?<=[a-z])(?=[A-Z])", " ", heading).casefold()
            if re.search(signs[role], words):
                option = "censored" if re.search("censor|suspen", words) else role
                raise InputError(
                    f"{table.name} has no column {role!r}, but has {heading!r}. To use it, give "
                    f'--{option} "{heading}"; to go without, give --{role} none.'
                )


def _lives(table: Table) -> tuple[Lives, list[str]]:
    time, notes = cells.numbers(table, "time"), []
    if "censored" in table.columns:
        failed = ~cells.flags(table, "censored", words=False)
    elif "event" in table.columns:
        failed = cells.flags(table, "event")
    else:
        failed = np.ones(len(time), dtype=bool)
        notes.append("There is no event column, so every row counts as a failure.")
    entry = cells.numbers(table, "entry", blank=0) if "entry" in table.columns else 0 * time
    cells.require(
        table,
        "time",
        (time > 0) | ((time == 0) & ~failed),
        "is not an age above 0. Correct it, or remove the row.",
    )
    if "entry" in table.columns:
        in_order = (entry >= 0) & ((entry < time) | ((entry == time) & ~failed))
        cells.require(
            table, "entry", in_order, "must be an age from 0 to below the row's time. Correct it."
        )
    if not failed.any():
        raise InputError(
            f"{table.name} has no failures, so no lifetime can be fitted. Mark each with event 1."
        )
    if table.unused and len(table.columns) < 3:
        notes.append(f"Columns not used: {', '.join(table.unused)}.")
    order = np.lexsort((entry, time, failed))  # the result must not depend on the rows' order
    return Lives(time[order], failed[order], entry[order]), [*table.notes, *notes]


def _fit(name: str, lives: Lives) -> FamilyFit:
    family, shaped = FAMILIES[name], name != "exponential"
    logs = np.log(lives.time[lives.time > 0])
    spread = float(np.clip(logs.std(), 1e-4, 1)) if shaped else 1.0
    life = math.log(lives.time.mean())
    # From the searched parameters to the logs of the shape and the life.
    basis = np.diag([1, spread]) if shaped else np.array([[0.0], [1.0]])

    def log_likelihood(x: np.ndarray, part: slice) -> float:
        law, (time, failed, entry) = (
            family.law(*np.exp(basis @ x)),
            (column[part] for column in lives),
        )
        return (
            law.logpdf(time[failed]).sum()
            + law.logsf(time[~failed]).sum()
            - law.logsf(entry[entry > 0]).sum()
        )

    start = [family.log_shape(spread), life / spread] if shaped else [life]
    best = maximise(name, log_likelihood, start, len(lives.time))
    distribution: dict[str, Any] = {"family": name}
    intervals = {}
    for parameter, weights in family.parameters.items():
        limits = best.interval((weights @ basis).tolist())
        distribution[parameter], low, high = (
            limits if parameter == "mu" else np.exp(limits)
        ).tolist()
        intervals[parameter] = (low, high)
    return FamilyFit(
        distribution,
        intervals,
        float(best.log_likelihood),
        float(2 * len(start) - 2 * best.log_likelihood),
    )

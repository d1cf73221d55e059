"""The result of `lifetimes`: how it prints, and what it writes.

A spell is one stretch of watching a life (see `Spells`). A region, which a scenario calls the
`edge`, has each parameter's values at points around the boundary of the 95% confidence region.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

from maintgym.envs.atomic import write_atomically
from maintgym.envs.core.distributions import parse
from maintgym.envs.core.fields import PlainData
from maintgym.envs.errors import InputError
from maintgym.envs.files.fits import Accounting, FitRecord, ReadingRecord, StepColumn
from maintgym.envs.files.scenarios import load_scenario
from maintgym.envs.files.tables.sources import Cell
from maintgym.explain import text
from maintgym.fit import records
from maintgym.fit.hazards import Spells
from maintgym.fit.lives import nonparametric
from maintgym.fit.lives.families import FamilyFit
from maintgym.scenarios import write_fit

SOLVABLE_TAIL = 0.05
"""A lifetime can be solved only if its `Distribution.far_tail` is below this."""
STORED_STEPS = 40
"""How many points of the records' own curve a scenario keeps."""


class Origins(NamedTuple):
    """Where each spell came from."""

    units: list[str]
    events: list[Cell]
    """The entry of the event column in its last row."""
    sources: sparse.csr_array
    """Flags, by spell and by line of the file."""


@dataclass(frozen=True, eq=False)
class LifetimeFit:
    """Lifetime distributions fitted to records, as `lifetimes` returns them. It prints.

    Attributes:
        chosen: The family that was asked for, or else the best: its `distribution`, the 95%
            `intervals` of its parameters, its `log_likelihood` and its `aic`.
        ranking: The same for every family that converged, best first by AIC.
        failures: How many lives end in failure.
        censored: How many do not.
        notes: What was assumed, in sentences.
        warnings: What may make the fit wrong, and which way a policy would then err.
        repair: "minimal" if `distribution` gives the rate of failures that do not renew.
        accounting: How many rows were `read` and `used`, and how many `left_out` for each reason.
        causes: With `by_cause`, each cause's own fit, by name. `chosen` is then the first of them.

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
    warnings: tuple[str, ...]
    _spells: Spells = field(repr=False)
    _origin: str = field(repr=False)
    _regions: dict[str, dict[str, tuple[float, ...]]] = field(repr=False)
    _time_unit: str | None = field(repr=False)
    repair: str = "renewal"
    # These have defaults so that older pickles open.
    accounting: Accounting | None = None
    causes: dict[str, FamilyFit] | None = None
    _origins: Origins | None = field(default=None, repr=False)
    _reading: ReadingRecord | None = field(default=None, repr=False)

    @property
    def distribution(self) -> PlainData:
        """The chosen family and its parameters, as a model's field takes them."""
        return dict(self.chosen.distribution)

    def to_dict(self) -> PlainData:
        """Return the result as plain data, as `--json` prints it."""
        rest = {
            name: getattr(self, name)
            for name in ("failures", "censored", "notes", "warnings", "repair")
        }
        rest["accounting"] = self.accounting and asdict(self.accounting)
        if self.causes:
            rest["causes"] = {name: asdict(fit) for name, fit in self.causes.items()}
        return {**asdict(self.chosen), "ranking": [asdict(fit) for fit in self.ranking], **rest}

    def write(self, scenario: str | os.PathLike[str], field: str = "lifetime") -> None:
        """Put the chosen distribution into a scenario file, with its uncertainty and warnings.

        Args:
            scenario: The file to change. Its comments are kept.
            field: The model's field to set.

        Raises:
            InputError: The scenario would become invalid, and so is left as it was.
        """
        family = self.distribution["family"]
        if not can_be_solved(self.distribution):
            raise InputError(f"{too_heavy(family)} Give another family. Nothing was written.")
        minimal = self.repair == "minimal"
        fit = FitRecord(
            records=self._origin,
            time_unit=self._time_unit,
            warnings=(*self.warnings, *_on_repair(scenario, self.repair)),
            values={field: self.distribution},
            intervals=self.chosen.intervals,
            edge=self._regions[family],
            rivals={name: edge for name, edge in self._regions.items() if name != family},
            survival=self._stored_steps(),
            families={fit.distribution["family"]: round(fit.aic, 1) for fit in self.ranking},
            causes=tuple(self.causes or ()),
            accounting=self.accounting,
            reading=self._reading,
        )
        write_fit(scenario, field, fit, {"repair": "minimal"} if minimal else {})

    def _stored_steps(self) -> dict[StepColumn, tuple[float, ...]]:
        """Return a few rounded points of the records' own curve, for a scenario to keep."""
        ages, values = self._steps()
        kept = records.evenly_spaced(len(ages), STORED_STEPS)
        kind: StepColumn = "failures" if self.repair == "minimal" else "shares"
        steps: dict[StepColumn, tuple[float, ...]] = {
            "ages": tuple(float(f"{age:.6g}") for age in ages[kept]),
            kind: tuple(float(f"{value:.6g}") for value in values[kept]),
        }
        spells = self._spells
        if not spells.between.any():
            _, places = np.unique(spells.lower[spells.exact], return_inverse=True)
            so_far = np.bincount(places, spells.count[spells.exact]).cumsum()
            steps["counts"] = tuple(so_far[kept].tolist())
        return steps

    def save_lives(self, path: str | os.PathLike[str]) -> Path:
        """Write the lives that were built from the records, as CSV.

        Each has its `unit`, the `entry` age at which its watch began, the age when it was
        `last_ok`, the `time` at which it ended, its `outcome`, its `count`, the `event` in its last
        row, and the `lines` that it came from. Under minimal repair it is a stretch between jobs.

        Args:
            path: Where to write them. It must end in `.csv`.

        Returns:
            The path.

        Raises:
            InputError: The path has another ending, or cannot be written.
        """
        check_lives_path(path)
        if self._origins is None:
            raise InputError("This fit is of an older release, and lacks its rows. Fit again.")
        units, events, sources = self._origins
        lines = np.split(sources.indices, sources.indptr[1:-1])
        rows = []
        for life, (entry, lower, upper, count) in enumerate(zip(*self._spells, strict=True)):
            failed = upper < np.inf
            ages = {"entry": entry, "last_ok": lower, "time": upper if failed else lower}
            rows.append(
                {"unit": units[life]}
                | {name: float(f"{age:.12g}") for name, age in ages.items()}
                | {
                    "outcome": "failed" if failed else "censored",
                    "count": int(count),
                    "event": events[life],
                    "lines": " ".join(map(str, sorted(lines[life]))),
                }
            )
        # Excel reads a file as UTF-8 only if it begins with a byte order mark.
        return write_atomically(path, text.to_csv(rows).encode("utf-8-sig"))

    def _steps(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the records' own curve: ages, and the survival or the mean failures by each."""
        if self.repair == "minimal":
            return nonparametric.mean_failures(self._spells)
        return nonparametric.survival(self._spells)

    def plot(self, path: str | os.PathLike[str]) -> Path:
        """Draw every fit against the Kaplan-Meier curve, or Turnbull's where there are intervals.

        Under minimal repair it draws the mean number of failures by each age.

        Args:
            path: Where to write the picture: `.png`, `.svg` or `.pdf`.

        Returns:
            The path.

        Raises:
            InputError: The path has another ending, or cannot be written.
        """
        from maintgym.plots import canvas
        from maintgym.plots.fits import StepCurve, survival_curves

        minimal = self.repair == "minimal"
        between = bool(self._spells.between.any())
        estimator = "Turnbull" if between else "Kaplan-Meier"
        ages, values = self._steps()
        steps = StepCurve(
            name="the records" if minimal else estimator,
            ages=ages,
            survival=values,
            between_visits=between,
            counts_failures=minimal,
        )
        oldest = max(self._spells.lower.max(), ages[-1])
        fits = [(fit.distribution, fit.aic, fit is self.chosen) for fit in self.ranking]
        return canvas.save(survival_curves(steps, oldest, fits), path)

    def __str__(self) -> str:
        labelled = {}
        for cause, fit in (self.causes or {}).items():
            labelled[f"{cause}: {fit.distribution['family']}"] = fit
        for fit in () if self.causes else self.ranking:
            family = fit.distribution["family"]
            labelled[f"{family} (chosen)" if fit is self.chosen else family] = fit

        rows = []
        for label, fit in labelled.items():
            estimates = [
                text.estimate(name, fit.distribution[name], interval)
                for name, interval in fit.intervals.items()
            ]
            rows.append([label, "\n".join(estimates), f"{fit.aic:.1f}"])
        title = f"{text.counted(self.failures, 'failure', 'failures')}, {self.censored:,} censored"
        headings = ["family", "parameters (95% interval)", "AIC"]
        remarks = [*text.present(self.accounting), *self.notes, *text.warnings(self.warnings)]
        return text.table(title, headings, rows, remarks, left=2)


def can_be_solved(distribution: PlainData) -> bool:
    """Return whether a lifetime is valid, and its tail is light enough to give a cost rate."""
    try:
        # `far_tail` is near 0 if the mean is clearly finite, and 1 if it shows no sign of that.
        return parse(distribution, np.inf).far_tail < SOLVABLE_TAIL
    except ValueError:
        return False


def too_heavy(family: str) -> str:
    return f"The {family} fit has a tail so heavy that no cost rate can be computed from it."


def check_lives_path(path: str | os.PathLike[str]) -> None:
    """Refuse a path to which lives cannot be saved."""
    if Path(path).suffix.lower() != ".csv":
        raise InputError(f"The lives' path must end in .csv, and {path} does not.")


def _on_repair(scenario: str | os.PathLike[str], fitted: str) -> Iterator[str]:
    """Warn if a fit whose kind of repair is renewal goes into a scenario of minimal repair."""
    with contextlib.suppress(InputError):  # writing says what is wrong with the scenario
        if fitted == "renewal" and getattr(load_scenario(scenario), "repair", fitted) != fitted:
            yield (
                'It takes each repair to renew, but the scenario then had repair = "minimal". If '
                'repairs do renew, that field must be "renewal".'
            )

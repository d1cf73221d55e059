"""The figures of a comparison, and their table and verdict."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

from maintgym.envs.core.fields import PlainData
from maintgym.envs.core.model import Model
from maintgym.envs.files.fits import fit_warnings, fits_of
from maintgym.envs.simulation.actor import Actor
from maintgym.envs.simulation.policies import PolicyLike
from maintgym.envs.simulation.summary import Simulation
from maintgym.envs.suites.suite import title
from maintgym.exact.results import MARGIN_STDERRS
from maintgym.exact.scoring.gaps import Score
from maintgym.explain import text
from maintgym.explain.presentation import (
    irrelevant,
    parameters,
    present_value,
    present_value_sentences,
)
from maintgym.studies import savings
from maintgym.studies.sensitivity import ALLOWING, Sensitivity, sensitivity

OPTIMUM, BEST_FOUND = "optimum", "best found"
"""The row of the solver's own policy: where it is optimal, and where it tops a bracket."""
CURRENT = "current"
ARITHMETIC = "Simulation checks the arithmetic, and not the data."
LEAST_SAVING = 5e-4  # any less prints as 0.0%
FLOAT32_ROUNDING = 2e-6  # of continuous waits, as a share of the cost
FAR = 1.2
"""Sampling leaves an exact cost so many margins beyond a 95% interval once in 60,000 runs."""


@dataclass(frozen=True, kw_only=True)
class Row(Score):
    simulation: Simulation
    name: str
    kind: str
    """`optimum`, `best found`, `rule`, `current`, or `policy` for one that was passed in."""
    parameters: PlainData
    policy: PolicyLike = field(repr=False)


@dataclass(frozen=True)
class Standings:
    """`Comparison` explains the fields, and adds the pictures and the report."""

    model: Model = field(repr=False)
    rows: tuple[Row, ...]
    baseline: float
    solved: bool
    notes: tuple[str, ...]
    upper_bound: float = math.nan

    def __getitem__(self, name: str) -> Row:
        """The row of this `name`."""
        return {row.name: row for row in self.rows}[name]

    @property
    def best(self) -> Row:
        """The optimum or, where that is out of reach, the cheapest policy."""
        return self.rows[0] if self.solved else min(self.rows, key=lambda row: row.cost)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What was wrong with the fits that the scenario's fields came from."""
        return fit_warnings(self.model)

    @cached_property
    def _sensitivity(self) -> Sensitivity | None:
        return sensitivity(self.model)

    @property
    def _uncertain(self) -> Sensitivity | None:
        """The sensitivity, if the scenario holds a fit's uncertainty."""
        known = any(fit.edge for fit in fits_of(self.model)) and self._sensitivity
        return known if known and known.ends else None

    def cells(self) -> tuple[list[str], list[list[str]]]:
        """The table's headings and rows, as text."""
        columns = {"policy": [row.name for row in self.rows]}
        if not math.isnan(self.upper_bound):
            margins = (
                "" if row.exact else f" ± {MARGIN_STDERRS * row.error:.2g}" for row in self.rows
            )
            columns["cost (95%)"] = [
                f"{r.cost:.6g}{m}" for r, m in zip(self.rows, margins, strict=True)
            ]
            columns["gap"] = [text.gap_range(row.gap_range) for row in self.rows]
        elif not math.isnan(self.baseline):
            columns["exact cost"] = [f"{row.cost:.7g}" if row.exact else "-" for row in self.rows]
            gaps = [
                text.gap(row.gap, row.at_most, MARGIN_STDERRS * row.gap_stderr) for row in self.rows
            ]
            columns["gap" if self.solved else "from optimal"] = gaps
        runs = (row.simulation for row in self.rows)
        columns["simulated (95%)"] = [text.interval(run.cost, run.interval) for run in runs]
        if not math.isnan(self.rows[0].best_known):
            columns["above best known"] = [text.percent(r.above_best_known) for r in self.rows]
        values = [
            value for row in self.rows for value in present_value(self.model, row.cost).values()
        ]
        if values:
            columns["present value"] = [f"{value:.6g}" for value in values]
        return list(columns), [list(row) for row in zip(*columns.values(), strict=True)]

    def footnotes(self) -> list[str]:
        """The rules' parameters, then the notes."""
        tuned = (row for row in self.rows if row.parameters)
        settings = (f"{row.name}: {parameters(self.model, row.parameters)}" for row in tuned)
        return [*settings, *self.notes]

    def _relevant_rows(self) -> tuple[Row, ...]:
        """Without the rules that cannot matter to this model."""
        hidden = irrelevant(self.model)
        return tuple(row for row in self.rows if row.kind != "rule" or row.name not in hidden)

    def _relevant_footnotes(self) -> list[str]:
        hidden = irrelevant(self.model)
        return [note for note in self.footnotes() if note.partition(":")[0] not in hidden]

    @cached_property
    def _alternatives(self) -> list[Row]:
        """What savings are measured from: the present policy, or the cheapest and dearest rules."""
        if current := [row for row in self.rows if row.kind == CURRENT]:
            return [row for row in current if row.cost > 0]
        rules = (r for r in self._relevant_rows() if r.kind == "rule" and r is not self.best)
        ranked = sorted(rules, key=lambda r: r.cost)
        return [row for row in ranked[-1:] + ranked[:-1][:1] if row.cost > 0]

    @cached_property
    def _saving(self) -> savings.Saving | None:
        best, other = self.best, next(iter(self._alternatives), None)
        if other is None or not _beats(best, other):
            return None
        amount, ends = savings.amount(best.cost, other.cost), None
        if best.exact and other.exact:
            ends = savings.saving_ends(self.model, amount, best.policy, other.policy)
        return savings.Saving(self.model, _called(other), amount, ends)

    def _on_savings(self) -> list[str]:
        best, uncertain = self.best, self._uncertain
        beaten = {_called(r): 1 - best.cost / r.cost for r in self._alternatives if _beats(best, r)}
        rough = uncertain or (self._saving and self._saving.ends)
        shares = [
            f"{share:.{0 if rough and share > 0.02 else 1}%} on {name}"
            for name, share in beaten.items()
        ]
        sentences = [f"It saves {' and '.join(shares)}."] * bool(shares)
        for row in [row for row in self._alternatives if _called(row) not in beaten][-1:]:
            subject = "The current policy" if row.kind == CURRENT else f"The rule {row.name}"
            sentences.append(f"{subject} does as well.")
        sentences += self._saving.sentences(len(self._alternatives) == 1) if self._saving else []
        lead = "Likewise," if self._saving and self._saving.ends else ALLOWING
        return sentences + ([uncertain.uncertainty(lead)] if uncertain else [])

    def _on_cost(self) -> list[str]:
        best, uncertain = self.best, self._uncertain
        name = "optimal policy" if self.solved else f"best policy here, {best.name},"
        cost = f"about {uncertain.known_cost(best.cost)}" if uncertain else f"{best.cost:.6g}"
        return [
            f"The {name} has {self.model.declared.criterion.meaning} {cost}.",
            *present_value_sentences(self.model, best.cost, rough=bool(uncertain)),
        ]

    def _on_checks(self) -> list[str]:
        sentences = [_check(self.best), ARITHMETIC] if self.best.exact else []
        if self.warnings:
            sentences.append("All this holds for the model, which may not fit: see the warnings.")
        return sentences

    def verdict(self) -> str:
        """The best policy's cost, its saving, and whether the simulation bears it out."""
        return " ".join([*self._on_cost(), *self._on_savings(), *self._on_checks()])

    def pictured(self) -> dict[str, Actor]:
        """The policies to draw, by title: the best, and those passed in that have no memory."""
        given = (row for row in self.rows if row.kind == "policy" and row.exact == self.best.exact)
        return {
            row.name
            + ("" if math.isnan(row.gap) else f" (gap {text.gap(row.gap, row.at_most)})"): row.actor
            for row in (self.best, *given)
            if row.actor and not row.actor.adapter.has_memory
        }

    def __str__(self) -> str:
        heading = f"{title(self.model)}: {self.model.declared.criterion.meaning}"
        rows, notes = self._relevant_rows(), self._relevant_footnotes()
        return text.table(
            heading, *replace(self, rows=rows).cells(), [*notes, *text.warnings(self.warnings)]
        )

    def to_dict(self) -> PlainData:
        """The rows and notes as plain data, with the `optimum` or else the `bound`."""
        plain = (
            "name",
            "kind",
            "cost",
            "error",
            "exact",
            "gap",
            "gap_stderr",
            "gap_range",
            "parameters",
        )
        rows = [
            {
                **{key: getattr(row, key) for key in plain},
                **present_value(self.model, row.cost),
                **({"gaps": row.gaps} if row.gaps else {}),
                **(
                    {} if math.isnan(row.best_known) else {"above_best_known": row.above_best_known}
                ),
                "simulated": row.simulation.to_dict(),
            }
            for row in self.rows
        ]
        return {
            "model": self.model.slug(),
            "optimum" if self.solved else "bound": self.baseline,
            **({} if math.isnan(self.upper_bound) else {"upper_bound": self.upper_bound}),
            "rows": rows,
            "notes": self.notes,
            "warnings": self.warnings,
            **({"saving": self._saving.to_dict()} if self._saving else {}),
            **({"uncertainty": self._uncertain.to_dict()} if self._uncertain else {}),
        }


def _called(row: Row) -> str:
    return "the current policy" if row.kind == CURRENT else row.name


def _check(row: Row) -> str:
    """Whether the simulation bears out an exact cost."""
    run, (low, high) = row.simulation, row.simulation.interval
    lead = f"Simulation gives {low:.6g} to {high:.6g}"
    miss, margin = max((low - row.cost, run.cost - low), (row.cost - high, high - run.cost))
    error = row.error + FLOAT32_ROUNDING * row.cost
    if miss > error + FAR * margin:
        return (
            f"{lead}, which is further from the exact cost than chance explains. The solver or "
            "the simulator is wrong for this model, so rely on neither."
        )
    if miss > error:
        return f"{lead}, which just misses the exact cost, as one seed in twenty does."
    if run.notes:
        return f"{lead}, which cannot test the exact cost well: see the note on its episodes."
    if miss > 1e-12 * row.cost:
        return f"{lead}, which agrees to within the numerical error."
    return f"{lead}, and confirms this."


def _beats(best: Row, other: Row) -> bool:
    """By enough to print, and by more than the noise in either cost."""
    noise = math.hypot(*(row.error for row in (best, other) if not row.exact))
    return other.cost - best.cost >= max(LEAST_SAVING * other.cost, MARGIN_STDERRS * noise)

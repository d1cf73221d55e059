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
    objective,
    parameters,
    present_value,
    present_value_sentences,
)
from maintgym.explain.units import cost_meaning, money
from maintgym.studies import savings, second_opinion
from maintgym.studies.sensitivity import ALLOWING, Sensitivity, sensitivity

OPTIMUM = "optimum"
"""The name and kind of the row of the solver's own policy, where that is optimal."""
BEST_FOUND = "best found"
"""The name and kind of that row where its cost is only the top of a bracket."""
DETERMINISTIC = "deterministic"
"""The name and kind of the row of a policy with no coin, where the optimum is randomised."""
CURRENT = "current"
"""The name and kind of the row of the policy in use today."""
RULE = "rule"
"""The kind of a tuned rule's row."""
POLICY = "policy"
"""The kind of the row of any other policy that was passed in."""

ARITHMETIC = "Simulation checks the arithmetic, and not the data."
LEAST_SAVING = 5e-4
"""Any smaller share prints as 0.0%."""
LEAST_ROUNDED_SAVING = 0.02
"""An uncertain saving above this share is given in whole percent."""
FLOAT32_ROUNDING = 2e-6
"""The share by which the rounding of continuous waits may move a cost."""
FLOAT64_ROUNDING = 1e-12
"""The share by which two costs may differ and still be the same."""
FAR = 1.2
"""Sampling leaves an exact cost so many margins beyond a 95% interval once in 60,000 runs."""

_ROW_KEYS = (
    "name",
    "kind",
    "cost",
    "error",
    "exact",
    "gap",
    "excess",
    "gap_stderr",
    "gap_range",
    "parameters",
    "by_kind",
    "failures",
    "failures_error",
    "feasible",
)
"""The attributes that every row has in `to_dict`."""


@dataclass(frozen=True, kw_only=True)
class Row(Score):
    """One policy in a comparison, with its score and its simulation."""

    simulation: Simulation
    name: str
    kind: str
    """`optimum`, `best found`, `deterministic`, `rule`, `current`, or `policy` for any other."""
    parameters: PlainData
    policy: PolicyLike = field(repr=False)


@dataclass(frozen=True)
class Standings:
    """Scored policies, as a table, a verdict and plain data.

    `Comparison` explains the fields, and adds the pictures and the report.
    """

    model: Model = field(repr=False)
    rows: tuple[Row, ...]
    baseline: float
    solved: bool
    notes: tuple[str, ...]
    upper_bound: float = math.nan

    def __getitem__(self, name: str) -> Row:
        """Return the row of this `name`."""
        return {row.name: row for row in self.rows}[name]

    @property
    def best(self) -> Row:
        """The optimum or, where that is out of reach, the cheapest policy."""
        return self.rows[0] if self.solved else min(self.rows, key=lambda row: row.rank)

    @property
    def followed(self) -> Row:
        """The best policy that a plant can follow, which tosses no coin."""
        return next((row for row in self.rows if row.kind == DETERMINISTIC), self.best)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What was wrong with the fits that the scenario's fields came from."""
        return (*fit_warnings(self.model), *self._contradictions)

    @cached_property
    def _contradictions(self) -> tuple[str, ...]:
        """Where the records' own curve speaks against the fit's saving."""
        current = (_pm_age(row) for row in self.rows if row.kind == CURRENT)
        age = next((age for age in current if age is not None), math.inf)
        return tuple(second_opinion.contradictions(self.model, age))

    def pictured(self) -> dict[str, Actor]:
        """Return the policies to draw, by title: the best and those passed in, if memoryless."""
        best = self.followed
        given = [row for row in self.rows if row.kind == POLICY and row.exact == best.exact]
        pictured = {}
        for row in (best, *given):
            if row.actor and not row.actor.adapter.has_memory:
                gap = "" if math.isnan(row.gap) else f" (gap {text.gap(row.gap, row.at_most)})"
                if row.feasible is False:
                    gap = f" ({text.OVER_LIMIT})"
                pictured[row.name + gap] = row.actor
        return pictured

    # The table.

    def __str__(self) -> str:
        heading = f"{title(self.model)}: {objective(self.model)}"
        headings, cells = replace(self, rows=self._relevant_rows()).cells()
        notes = [*self._relevant_footnotes(), *text.warnings(self.warnings)]
        return text.table(heading, headings, cells, notes)

    def cells(self) -> tuple[list[str], list[list[str]]]:
        """Return the table's headings and rows, as text.

        NaN marks a figure that the model lacks. `upper_bound` is a number only if the optimum is
        bracketed, `baseline` if the optimum or a lower bound is known, and `best_known` if the
        cheapest known policy stands in for a bound.
        """
        rows = self.rows
        columns = {"policy": [row.name for row in rows]}
        if any(row.numerical for row in rows):
            columns["numerical cost"] = [_cost_with_margin(row) for row in rows]
            columns["gap"] = [text.gap_range(row.gap_range) for row in rows]
        elif not math.isnan(self.upper_bound):
            columns["cost (95%)"] = [_cost_with_margin(row) for row in rows]
            columns["gap"] = [text.gap_range(row.gap_range) for row in rows]
        elif not math.isnan(self.baseline):
            columns["exact cost"] = [f"{row.cost:.7g}" if row.exact else "-" for row in rows]
            columns["gap" if self.solved else "from optimal"] = [
                text.gap(row.gap, row.at_most, MARGIN_STDERRS * row.gap_stderr) for row in rows
            ]
            if self.model.declared.interface or self.baseline <= 0:  # a share may say little
                columns["excess"] = [_excess(row) for row in rows]

        for heading in {"gap", "excess"} & columns.keys():
            cells = zip(rows, columns[heading], strict=True)
            columns[heading] = [text.within_limit(cell, row.feasible) for row, cell in cells]

        runs = (row.simulation for row in rows)
        columns["simulated (95%)"] = [text.interval(run.cost, run.interval) for run in runs]
        if not math.isnan(rows[0].best_known):
            columns["above best known"] = [text.percent(row.above_best_known) for row in rows]
        # `present_value` has one entry for a discounted renewal model, and none for any other.
        values = [value for row in rows for value in present_value(self.model, row.cost).values()]
        if values:
            columns["present value"] = [f"{value:.6g}" for value in values]
        if not math.isnan(rows[0].failures):
            columns["failures"] = [_failures(row) for row in rows]
        return list(columns), [list(line) for line in zip(*columns.values(), strict=True)]

    def footnotes(self) -> list[str]:
        """Return a line with each rule's parameters, and then the notes."""
        tuned = (row for row in self.rows if row.parameters)
        settings = (f"{row.name}: {parameters(self.model, row.parameters)}" for row in tuned)
        return [*settings, *self.notes]

    def _relevant_rows(self) -> tuple[Row, ...]:
        """Return the rows, without the rules that cannot matter to this model."""
        hidden = irrelevant(self.model)
        return tuple(row for row in self.rows if row.kind != RULE or row.name not in hidden)

    def _relevant_footnotes(self) -> list[str]:
        """Return the footnotes, without those on a rule that cannot matter to this model."""
        hidden = irrelevant(self.model)
        return [note for note in self.footnotes() if note.partition(":")[0] not in hidden]

    # What the best policy saves, and how sure that is.

    @cached_property
    def _sensitivity(self) -> Sensitivity | None:
        return sensitivity(self.model)

    @property
    def _uncertainty(self) -> Sensitivity | None:
        """The sensitivity with its intervals, or None if the scenario holds no uncertainty."""
        if not any(fit.edge for fit in fits_of(self.model)):
            return None  # which saves working out the curve
        found = self._sensitivity
        return found if found and found.ends else None

    @cached_property
    def _alternatives(self) -> list[Row]:
        """What savings are measured from: the current policy, or the dearest and cheapest rules."""
        chosen = [row for row in self.rows if row.kind == CURRENT]
        if not chosen:
            best = self.best
            rules = [row for row in self._relevant_rows() if row.kind == RULE and row is not best]
            rules = [row for row in rules if row.feasible is not False]
            rules.sort(key=lambda row: row.cost)
            chosen = [rules[-1], rules[0]] if len(rules) > 1 else rules
        # A saving is a share of their cost, and there is none on a policy that is over the limit.
        return [row for row in chosen if row.cost > 0 and row.feasible is not False]

    @cached_property
    def _saving(self) -> savings.Saving | None:
        """What the best policy saves on the first alternative, or None if it saves nothing."""
        best = self.best
        other = next(iter(self._alternatives), None)
        if other is None or not _beats(best, other):
            return None
        amount = savings.amount(best.cost, other.cost)
        found: tuple[savings.Amount, savings.Amount] | str = "only exact costs get an interval"
        if best.exact and other.exact:
            found = savings.saving_ends(self.model, amount, best.policy, other.policy)
        return savings.Saving(
            model=self.model,
            other=_called(other),
            amount=amount,
            ends=None if isinstance(found, str) else found,
            why_no_ends=found if isinstance(found, str) else "",
            by_records=self._saving_by_records(other),
        )

    def _saving_by_records(self, other: Row) -> float | None:
        """Return the saving under the records' own curve, if both policies are plain PM ages."""
        is_plain = "retry" in irrelevant(self.model) and self.model.declared.max_failures is None
        other_age = _pm_age(other)
        if not is_plain or other_age is None or present_value(self.model, 0):
            return None
        if self._uncertainty is None:
            return None
        return second_opinion.recorded_saving(self.model, self._uncertainty.best.value, other_age)

    # The verdict.

    def verdict(self) -> str:
        """Give the best policy's cost, its saving, and whether the simulation bears it out."""
        sentences = [*self._cost_sentences(), *self._saving_sentences(), *self._check_sentences()]
        return " ".join(sentences)

    def _cost_sentences(self) -> list[str]:
        """Say what the best policy costs, with no more digits than any fit supports."""
        best = self.best
        uncertainty = self._uncertainty
        name = "optimal policy" if self.solved else f"best policy here, {best.name},"
        cost = f"about {uncertainty.known_cost(best.cost)}" if uncertainty else f"{best.cost:.6g}"
        limit = "" if self.model.declared.max_failures is None else ", within the limit on failures"
        return [
            f"The {name} has {cost_meaning(self.model)} {money(self.model, cost)}{limit}.",
            *present_value_sentences(self.model, best.cost, rough=bool(uncertainty)),
        ]

    def _saving_sentences(self) -> list[str]:
        """Say what the best policy saves on each alternative, and what the fits leave open."""
        best = self.best
        uncertainty = self._uncertainty
        saving = self._saving
        has_interval = bool(saving and saving.ends)
        is_rough = bool(uncertainty) or has_interval

        shares = []
        as_good = None
        for row in self._alternatives:
            if _beats(best, row):
                share = 1 - best.cost / row.cost
                decimals = 0 if is_rough and share > LEAST_ROUNDED_SAVING else 1
                shares.append(f"{share:.{decimals}%} on {_called(row)}")
            else:
                as_good = row  # of two, the later is the cheaper

        sentences = [
            f"The current policy is over the limit, with {row.failures:.4g} failures at a cost of "
            f"{row.cost:.6g}."
            for row in self.rows
            if row.kind == CURRENT and row.feasible is False
        ]
        if shares:
            sentences.append(f"It saves {' and '.join(shares)}.")
        if as_good is not None:
            is_current = as_good.kind == CURRENT
            subject = "The current policy" if is_current else f"The rule {as_good.name}"
            sentences.append(f"{subject} does as well.")
        if saving:
            sentences += saving.sentences(alone=len(self._alternatives) == 1)
        if uncertainty:
            sentences.append(uncertainty.uncertainty("Likewise," if has_interval else ALLOWING))
        if saving and saving.by_records is not None:
            sentences.append(
                "By the records' own Kaplan-Meier curve, which assumes no family, it saves "
                f"{saving.by_records:.0%} on {saving.other}."
            )
        return sentences

    def _check_sentences(self) -> list[str]:
        """Say how far the best policy's cost can be trusted."""
        sentences = [_simulation_check(self.best), ARITHMETIC] if self.best.exact else []
        if self.warnings:
            sentences.append("All this holds for the model, which may not fit: see the warnings.")
        return sentences

    # Plain data.

    def to_dict(self) -> PlainData:
        """Return the rows and notes as plain data, with the `optimum` or else the `bound`."""
        data: PlainData = {"model": self.model.slug()}
        data["optimum" if self.solved else "bound"] = self.baseline
        if not math.isnan(self.upper_bound):
            data["upper_bound"] = self.upper_bound
        data["rows"] = [self._row_to_dict(row) for row in self.rows]
        data["notes"] = self.notes
        data["warnings"] = self.warnings
        if self._saving:
            data["saving"] = self._saving.to_dict()
        if self._uncertainty:
            data["uncertainty"] = self._uncertainty.to_dict()
        return data

    def _row_to_dict(self, row: Row) -> PlainData:
        """Return one row as plain data, without the figures that do not apply to it."""
        data = {key: getattr(row, key) for key in _ROW_KEYS}
        data.update(present_value(self.model, row.cost))
        if row.gaps:
            data["gaps"] = row.gaps
        if not math.isnan(row.best_known):
            data["above_best_known"] = row.above_best_known
        data["simulated"] = row.simulation.to_dict()
        return data


def _pm_age(row: Row) -> float | None:
    """Return the age at which a rule first seeks PM, or None if the row is of no such rule."""
    return math.inf if row.name == "run-to-failure" else row.parameters.get("first_attempt")


def _excess(row: Row) -> str:
    """Write a row's excess over the optimum. One that is only rounding is 0."""
    return "0" if abs(row.excess) <= FLOAT64_ROUNDING * abs(row.cost) else f"{row.excess:.4g}"


def _failures(row: Row) -> str:
    """Write a row's failures, with their 95% margin if they were sampled."""
    if row.is_sampled and row.failures_error > FLOAT64_ROUNDING * row.failures:
        return f"{row.failures:.4g} ± {MARGIN_STDERRS * row.failures_error:.2g}"
    return f"{row.failures:.5g}"


def _cost_with_margin(row: Row) -> str:
    """Write a row's cost, with its 95% margin if it was sampled, or its error if numerical."""
    margin = MARGIN_STDERRS * row.error if row.is_sampled else row.error
    return f"{row.cost:.6g}" if row.exact else f"{row.cost:.6g} ± {margin:.2g}"


def _called(row: Row) -> str:
    """Return what a row's policy is called in the middle of a sentence."""
    return "the current policy" if row.kind == CURRENT else row.name


def _simulation_check(row: Row) -> str:
    """Say whether a row's simulation bears out its exact cost."""
    run = row.simulation
    low, high = run.interval
    lead = f"Simulation gives {low:.6g} to {high:.6g}"

    # For each end: how far the exact cost lies beyond it, and the interval's margin on that side.
    below = (low - row.cost, run.cost - low)
    above = (row.cost - high, high - run.cost)
    miss, margin = max(below, above)

    error = row.error + FLOAT32_ROUNDING * abs(row.cost)
    if miss > error + FAR * margin:
        return (
            f"{lead}, which is further from the exact cost than chance explains. The solver or "
            "the simulator is wrong for this model, so rely on neither."
        )
    if miss > error:
        return f"{lead}, which just misses the exact cost, as one seed in twenty does."
    if run.notes:
        return f"{lead}, which cannot test the exact cost well: see the note on its episodes."
    if miss > FLOAT64_ROUNDING * row.cost:
        return f"{lead}, which agrees to within the numerical error."
    return f"{lead}, and confirms this."


def _beats(best: Row, other: Row) -> bool:
    """Return whether `best` is cheaper by enough to print, and by more than the costs' noise."""
    noise = math.hypot(*(row.error for row in (best, other) if not row.exact))
    return other.cost - best.cost >= max(LEAST_SAVING * other.cost, MARGIN_STDERRS * noise)

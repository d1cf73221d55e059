"""From a cost, or from sampled episodes, to a `Score`: the gap, its error and its range.

`exact.scores` decides which of these a policy gets.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from statistics import fmean
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from maintgym.envs.adapters.batch import ELAPSED
from maintgym.envs.core.model import Model
from maintgym.envs.scoring import members
from maintgym.envs.scoring.actor import Actor
from maintgym.envs.scoring.intervals import LOPSIDED, is_rare, margins
from maintgym.envs.scoring.playing import Episodes
from maintgym.envs.scoring.simulation import Simulation, summary_of
from maintgym.exact.lookup import solver_for
from maintgym.exact.results import (
    MARGIN_STDERRS,
    CostEstimate,
    bracket_note,
    gap_range,
    relative_gap,
)
from maintgym.exact.solver import Capabilities, Solver
from maintgym.exact.suites import SuiteSolver, member_notes
from maintgym.exact.values import OptimalValues

UNKNOWN = CostEstimate(math.nan, math.nan)
VALUE_ROUNDING = 2e-6
"""Of a cost found from a bracket's values, which are in single precision, as a share."""
FEW_MISTAKES = 10
"""If fewer episodes than this make up the variance, a standard error means little."""


@dataclass(frozen=True)
class Score:
    cost: float
    error: float
    gap: float
    """NaN where nothing is known of the optimum."""
    exact: bool
    """If not, the cost is sampled, and `error` is its standard error."""
    at_most: bool
    """Whether `gap` is only an upper limit, from a lower bound to the top of a 95% interval."""
    gap_stderr: float
    gap_range: tuple[float, float]
    """The least and the most that the gap can be."""
    baseline: float = field(repr=False)
    """What the gap is measured from."""
    simulation: Simulation | None
    """The one that was needed on the way, if one was."""
    actor: Actor | None = field(repr=False)
    """None if the policy can be played only in its stack of wrappers."""
    notes: tuple[str, ...]
    optimum: CostEstimate = field(default=UNKNOWN, kw_only=True, repr=False, compare=False)
    """Or the top and the width of its bracket."""
    on_optimum: tuple[str, ...] = field(default=(), kw_only=True, repr=False, compare=False)
    """What there is to say of the `baseline`, where that is not the optimum."""
    gaps: tuple[float, ...] = field(default=(), kw_only=True, repr=False)
    """For a suite, each member's `estimate`; NaN for one that was not played."""
    best_known: float = field(default=math.nan, kw_only=True, repr=False, compare=False)
    """Where there is no bound to give a gap, the cost of the best known policy."""

    @property
    def above_best_known(self) -> float:
        return relative_gap(self.cost, self.best_known)

    @property
    def estimate(self) -> float:
        """The gap from the `baseline` itself, where `gap` may be the top of an interval."""
        if self.gaps and not math.isnan(self.baseline):
            return float(np.nanmean(self.gaps))
        return relative_gap(self.cost, self.baseline)

    def figures(self) -> dict[str, object]:
        """As results store them."""
        names = "cost", "error", "gap", "exact", "at_most", "gap_stderr", "gap_range"
        more = ["gaps"] * bool(self.gaps) + ["above_best_known"] * (not math.isnan(self.best_known))
        return {name: getattr(self, name) for name in (*names, *more)}


def baseline(solver: Solver[Model]) -> float:
    """What gaps are measured from: the optimum, or else a lower bound, or else NaN."""
    if Capabilities.OPTIMUM in solver.capabilities:
        return solver.solution.cost
    return solver.bound().cost if Capabilities.LOWER_BOUND in solver.capabilities else math.nan


class Reference(NamedTuple):
    """What is known of a model's optimum, or of the mean optimum of several."""

    capabilities: Capabilities
    lower: float
    optimum: CostEstimate
    notes: tuple[str, ...]
    """On what a gap is measured from, where that is not the optimum."""
    best_known: float = math.nan
    slack: float = 0.0
    """How far the solver's `initial_value` is above the `optimum`."""


def best_known_note(name: str) -> str:
    return (
        f"This model has no optimum and no bound, so there is no gap. The best known policy is "
        f"{name}, and a cheaper one may exist."
    )


def reference(solver: Solver[Model]) -> Reference:
    capabilities, lower = solver.capabilities, baseline(solver)
    if capabilities & (Capabilities.OPTIMUM | Capabilities.BRACKET):
        best = solver.solution
        notes = (*best.notes, bracket_note(lower, best.cost))
        exact = Capabilities.OPTIMUM in capabilities
        optimum, slack = CostEstimate(best.cost, best.error), solver.initial_value - best.cost
        return Reference(capabilities, lower, optimum, notes * (not exact), slack=slack)
    if solver.has_best_known:
        name, rule = solver.cheapest_rule()
        return Reference(capabilities, lower, UNKNOWN, (best_known_note(name),), rule.cost)
    note = f"The gap is from the lower bound {lower:.7g}, so the true gap is smaller."
    if Capabilities.LOWER_BOUND not in capabilities:
        note = f"Nothing is known of this model's optimum, so there is no gap. {solver.refusal()}"
    return Reference(capabilities, lower, UNKNOWN, (note,))


class Regrets:
    """Solves each model that a stack turns out to play, and keeps what is known of its optimum."""

    def __init__(self, solver: Solver[Model]) -> None:
        self.given, self.references = solver, dict[Model, Reference]()

    def __call__(self, model: Model, observations: np.ndarray, actions: np.ndarray) -> np.ndarray:
        solver = self.solver_of(model)
        if Capabilities.VALUES not in solver.capabilities:
            return np.zeros(len(observations))
        return OptimalValues.of(solver).regrets(observations, actions)

    def solver_of(self, model: Model) -> Solver[Model]:
        given = self.given
        solver = given if model == given.model else solver_for(model, given.tolerance)
        if model not in self.references:
            self.references[model] = reference(solver)
        return solver


def with_notes(result: Score, notes: tuple[str, ...]) -> Score:
    return replace(result, notes=result.notes + notes)


def score_of(
    known: Reference, cost: float, error: float, reach: tuple[float, float] | None = None
) -> Score:
    """`reach` is None for an exact cost, and else how far its 95% interval goes down and up."""
    lower, at_most = known.lower, Capabilities.OPTIMUM not in known.capabilities
    below, above = reach or (0, 0)
    ends = gap_range(cost - below, cost + above, lower, _top(known.optimum))
    gap = ends[1] if at_most else relative_gap(cost, lower)
    gap_stderr = error / lower if above and lower and not at_most else 0.0
    figures = cost, error, gap, reach is None, at_most, gap_stderr, ends, lower
    return Score(
        *figures,
        None,
        None,
        (),
        optimum=known.optimum,
        on_optimum=known.notes,
        best_known=known.best_known,
    )


def from_costs(known: Reference, run: Simulation) -> Score:
    return score_of(known, run.cost, run.stderr, (run.interval[1] - run.cost,) * 2)


def from_episodes(played: Episodes, regrets: Regrets, own: bool = False) -> Score:
    """By their regret if every model has values, and else by their costs."""
    run, count, nan = summary_of(played), len(played.regrets), math.nan
    if played.cut or played.chosen:
        what = (
            f"cut {played.cut:,} of {count:,} episodes short"
            if played.cut
            else "chose the initial states"
        )
        fix = " Raise or remove max_episode_steps." * bool(played.cut)
        notes = (f"A wrapper {what}, so the cost is as played and has no gap.{fix}", *played.notes)
        return Score(
            run.cost, run.stderr, nan, False, False, nan, (nan, nan), nan, run, None, notes
        )
    if isinstance(solver := regrets.solver_of(played.models[0]), SuiteSolver):
        parts = members.by_member(solver.model, played).items()
        scores = {k: from_episodes(part, Regrets(solver.of_member(k))) for k, part in parts}
        notes = played.notes + members.few_cycles_notes(solver.model, played)
        return with_notes(replace(mean_score(solver, scores), simulation=run), notes)
    each = [regrets.references[model] for model in played.models]
    lengths = played.models[0].declared.criterion.lengths(played.totals[ELAPSED])
    known = _mean_reference(each, np.bincount(played.model_numbers, lengths))
    if played.revealed:
        note = (
            "env reveals the hidden wear, and a wrapper could show it to the policy. So this is "
            "the mean cost, and not the regret. For a tighter result, score without reveal=True."
        )
        return replace(
            from_costs(known, run), simulation=run, notes=(*run.notes, *known.notes, note)
        )
    if Capabilities.VALUES in known.capabilities:
        optima = np.array([one.optimum.cost for one in each])[played.model_numbers]
        result = _from_regret(
            known, played, run, lengths, optima, 0 if own else _unseen_regret(played)
        )
        return replace(result, simulation=run, notes=result.notes + played.notes)
    return replace(from_costs(known, run), simulation=run, notes=run.notes + known.notes)


def mean_score(solver: SuiteSolver, each: dict[int, Score]) -> Score:
    """A suite's, from those of its members by number. Their sampling errors are independent."""
    scores, suite, first = list(each.values()), solver.model, next(iter(each.values()))

    def combined(errors: Iterable[float]) -> float:
        return fmean(errors) if first.exact else math.hypot(*errors) / len(scores)

    # Averaging narrows the sampling margins of the members' ranges, but not their brackets.
    least = [relative_gap(s.cost, _top(s.optimum)) for s in scores]
    # A range stops at 0, which may hide some of the margin below.
    hidden = [
        MARGIN_STDERRS * s.error / s.baseline if s.baseline > 0 and not s.exact else 0
        for s in scores
    ]
    each_below = (max(low, 0) - s.gap_range[0] for low, s in zip(least, scores, strict=True))
    below = combined(map(max, each_below, hidden))
    above = combined(s.gap_range[1] - max(s.estimate, 0) for s in scores)
    most, at_most = fmean(s.estimate for s in scores), any(s.at_most for s in scores)
    ends = max(fmean(least) - below, 0.0), max(most, 0) + above

    own = ([note for note in s.notes if note not in s.on_optimum] for s in scores)
    on_optimum = reference(solver).notes
    notes = (*member_notes(own, suite), *members.unplayed_notes(suite, len(each)), *on_optimum)
    return Score(
        cost=fmean(s.cost for s in scores),
        error=combined(s.error for s in scores),
        gap=ends[1] if at_most else most,
        exact=first.exact,
        at_most=at_most,
        gap_stderr=combined(s.gap_stderr for s in scores),
        gap_range=(math.nan, math.nan) if math.isnan(most) else ends,
        baseline=fmean(s.baseline for s in scores),
        simulation=None,
        actor=None,
        notes=() if first.exact else notes,
        optimum=CostEstimate(*np.mean([s.optimum for s in scores], axis=0).tolist()),
        on_optimum=on_optimum,
        gaps=tuple(each[k].estimate if k in each else math.nan for k in range(len(suite))),
    )


def _top(optimum: CostEstimate) -> float:
    return math.inf if math.isnan(optimum.cost) else optimum.cost


def _mean_reference(each: list[Reference], weights: np.ndarray) -> Reference:
    if len(each) == 1:
        return each[0]
    capabilities = functools.reduce(operator.and_, (one.capabilities for one in each))
    figures = np.average([(one.lower, one.slack, *one.optimum) for one in each], 0, weights)
    lower, slack, *optimum = figures.tolist()
    note = "The gap is from the mean of their lower bounds, so the true gap is smaller."
    notes = () if Capabilities.OPTIMUM in capabilities else (note,)
    return Reference(capabilities, lower, CostEstimate(*optimum), notes, slack=slack)


def _unseen_regret(played: Episodes) -> float:
    """The most that one episode could lose after a failure, if too few had one to tell.

    A policy may leave a failure as it is to the end. A cycle, though, ends with its failure.
    """
    most, count = 0.0, len(played.regrets)
    for model in played.models:
        periods = np.arange(model.step_limit or model.declared.horizon or 0)
        prices, met = model.declared.failure_costs or {}, np.count_nonzero(played.totals, axis=1)
        for kind, episodes in zip(model.cost_kinds, met[2:], strict=True):
            if is_rare(episodes, count):
                most = max(most, prices.get(kind, 0) * float((model.gamma**periods).sum()))
    return most


def _from_regret(
    known: Reference,
    played: Episodes,
    run: Simulation,
    lengths: np.ndarray,
    optima: np.ndarray,
    unseen: float,
) -> Score:
    """The cost above the optimum is the sum of the regrets over that of the episodes' lengths.

    `optima` has that of each episode's model. `unseen` is what an episode not drawn could lose.
    """
    count, best, caveats = len(played.regrets), known.optimum, list[str]()
    time, bracketed = float(lengths.sum()), Capabilities.OPTIMUM not in known.capabilities
    regrets = played.regrets + known.slack
    excess = float(regrets.sum()) / time
    cost, sizes = best.cost + excess, optima / best.cost if best.cost else 1
    # The delta method. Which models were drawn adds to the error of the cost, but not of the gap.
    of_gap = regrets - excess * lengths * sizes
    of_cost = of_gap + cost * lengths * (sizes - 1)
    # The values are no more precise than the optimum.
    numerical = VALUE_ROUNDING * cost if bracketed else best.error
    sampling, of_models = (math.sqrt(d @ d * count / (count - 1)) / time for d in (of_gap, of_cost))
    below, above = margins(of_gap, unseen)
    reach = (
        math.hypot(below / time, MARGIN_STDERRS * numerical),
        math.hypot(above / time, MARGIN_STDERRS * numerical),
    )
    result = score_of(known, cost, math.hypot(sampling, numerical), reach)
    result = replace(result, error=math.hypot(of_models, numerical))

    # How many equal terms would vary as these do (Kish's effective number).
    carriers = (of_gap @ of_gap) ** 2 / (of_gap**4).sum() if of_gap.any() else 0
    if not (played.regrets.any() or bracketed):
        caveats.append(f"None of {count:,} episodes held a mistake. Rarer ones would not show.")
    elif sampling > min(best.error, 1e-3 * cost) and carriers < FEW_MISTAKES:
        caveats.append(
            "A few episodes hold most of the regret, so its standard error is rough. Play more."
        )
    if above > LOPSIDED * margins(of_gap)[1]:
        caveats.append(
            "Too few failures were drawn to show what the policy does after one. The gap's range "
            "allows for that, and its standard error does not. Play more."
        )
    caveats += known.notes

    # If the episodes cost far less than their regret says that they should, much of the cost lies
    # in states that none of them reached, and so may any mistake.
    if run.cost < 0.99 * cost - stdtrit(count - 1, 1 - 1e-5) * math.hypot(run.stderr, result.error):
        caveats.append(
            f"The {count:,} episodes cost only {run.cost:.4g} on average, so they missed "
            "rare and costly events. The policy was not seen in those, and its gap may be"
            " far larger. Play many more."
        )
        gap = math.inf if bracketed else result.gap
        result = replace(result, gap=gap, gap_range=(result.gap_range[0], math.inf))
    return replace(result, notes=tuple(caveats))

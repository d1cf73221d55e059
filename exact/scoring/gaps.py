"""From a cost, or from sampled episodes, to a `Score`: the gap, its error and its range."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from maintgym.envs.core.model import Model
from maintgym.envs.engine.kernels import BY_KIND, ELAPSED
from maintgym.envs.errors import InputError
from maintgym.envs.simulation.actor import Actor
from maintgym.envs.simulation.intervals import LOPSIDED, is_rare, margins
from maintgym.envs.simulation.summary import Simulation, has_no_cycles
from maintgym.exact.capabilities import Capabilities
from maintgym.exact.lookup import solver_for
from maintgym.exact.results import (
    MARGIN_STDERRS,
    Assessment,
    CostEstimate,
    bracket_note,
    gap_range,
    is_within,
    relative_gap,
)
from maintgym.exact.scoring.playing import Episodes, summary_of
from maintgym.exact.solver import Solver
from maintgym.exact.values import OptimalValues

UNKNOWN = CostEstimate(cost=math.nan, error=math.nan)
VALUE_ROUNDING = 2e-6
"""The relative error of a cost that is found from a bracket's values, in single precision."""
FEW_MISTAKES = 10
"""If fewer episodes than this make up the variance, a standard error means little."""
CLEAR_STDERRS = 3
"""Sampled failures are over their limit if by so many standard errors. The optimum is right at the
limit, and is then wrongly marked once in 700 runs."""


@dataclass(frozen=True, kw_only=True)
class Score:
    """A policy's cost and gap, by whichever route they were found."""

    cost: float
    error: float
    gap: float
    """NaN where nothing is known of the optimum."""
    exact: bool
    """If not, the cost is `numerical`; or it is sampled, and `error` is its standard error."""
    numerical: bool = field(default=False, repr=False)
    """Whether the cost is computed on a table that only approximates the user's environment."""
    at_most: bool
    """Whether `gap` is only an upper limit, from a lower bound to the top of a 95% interval."""
    gap_stderr: float
    gap_range: tuple[float, float]
    """The least and the most that the gap can be."""
    baseline: float = field(repr=False)
    """What the gap is measured from."""
    simulation: Simulation | None = None
    """The plain averages of the episodes, if any were played on the way."""
    actor: Actor | None = field(default=None, repr=False)
    """The policy on the bare model. None if it can be played only in its stack of wrappers."""
    notes: tuple[str, ...] = ()
    optimum: CostEstimate = field(default=UNKNOWN, repr=False, compare=False)
    """The optimum with its error, or the top of its bracket with the width."""
    on_optimum: tuple[str, ...] = field(default=(), repr=False, compare=False)
    """The notes on the `baseline`, where that is not the optimum."""
    gaps: tuple[float, ...] = field(default=(), repr=False)
    """For a suite, each member's `estimate`; NaN for one that was not played."""
    best_known: float = field(default=math.nan, repr=False, compare=False)
    """Where there is no bound to give a gap, the cost of the best known policy."""
    by_kind: Mapping[str, float] = field(default_factory=dict, repr=False, compare=False)
    failures: float = field(default=math.nan, compare=False)
    failures_error: float = field(default=math.nan, repr=False, compare=False)
    feasible: bool | None = True
    """Whether the failures are within any limit. None if sampled ones leave that open."""

    @property
    def is_sampled(self) -> bool:
        """Whether the cost comes from episodes."""
        return not (self.exact or self.numerical)

    @property
    def above_best_known(self) -> float:
        """The excess over the best known policy's cost, as a fraction of it."""
        return relative_gap(self.cost, self.best_known)

    @property
    def estimate(self) -> float:
        """The gap of the cost itself, which `evaluate` and `play` report as theirs.

        Tables quote `gap`, which is the top of an interval where it is only an upper limit. For a
        suite this is the mean over the members that were played, if any has a gap.
        """
        if self.feasible is False:
            return math.inf
        if self.gaps and not math.isnan(self.baseline):
            return float(np.nanmean(self.gaps))
        if self.at_most and self.baseline < 0 < self.cost:  # the optimum may be 0
            return math.inf
        return relative_gap(self.cost, self.baseline)

    @property
    def excess(self) -> float:
        """The cost less the `baseline`: the gap in the units of cost."""
        return math.inf if self.feasible is False else self.cost - self.baseline

    @property
    def rank(self) -> tuple[bool, float]:
        """A key that sorts the cheapest first, and any policy over the limit after all others."""
        return self.feasible is False, self.cost

    def figures(self) -> dict[str, object]:
        """Return the figures that a JSON result stores, by name."""
        names = ["cost", "error", "gap", "excess", "exact", "at_most", "gap_stderr", "gap_range"]
        if not math.isnan(self.failures):
            names += ["failures", "failures_error", "feasible"]
        if self.numerical:
            names.append("numerical")
        if self.gaps:
            names.append("gaps")
        if not math.isnan(self.best_known):
            names.append("above_best_known")
        return {name: getattr(self, name) for name in names}


# What a gap is measured from.


class Reference(NamedTuple):
    """What is known of a model's optimum, or of the mean optimum of several."""

    capabilities: Capabilities
    baseline: float
    optimum: CostEstimate = UNKNOWN
    notes: tuple[str, ...] = ()
    """On the baseline, where that is not the optimum."""
    best_known: float = math.nan
    slack: float = 0.0
    """How far the solver's `initial_value` is above the `optimum`."""
    ends: tuple[float, float] | None = None
    """The least and the most that the true optimum can be, if the model only approximates it."""
    max_failures: float | None = None


def baseline(solver: Solver[Model]) -> float:
    """Return what gaps are measured from: the optimum, or else a lower bound, or else NaN."""
    if Capabilities.OPTIMUM in solver.capabilities:
        return solver.solution.cost
    return solver.bound().cost if Capabilities.LOWER_BOUND in solver.capabilities else math.nan


def reference(solver: Solver[Model]) -> Reference:
    """Solve or bound the model, as far as its solver can, and return what that shows."""
    known = _own_reference(solver)
    if not solver.is_approximate:
        return known
    interface = solver.model.declared.interface
    # Actions that were never tried may cost any amount less.
    least = -math.inf if interface and interface.actions.listed is not None else solver.bound().cost
    most = top_of(known.optimum) + np.nan_to_num(known.optimum.error)
    return known._replace(notes=known.notes + solver.caveats, ends=(least, float(most)))


def _own_reference(solver: Solver[Model]) -> Reference:
    """Return what is known of the optimum of the model itself."""
    capabilities = solver.capabilities
    known = Reference(
        capabilities=capabilities,
        baseline=baseline(solver),
        max_failures=solver.model.declared.max_failures,
    )
    if capabilities & (Capabilities.OPTIMUM | Capabilities.BRACKET):
        best = solver.solution
        on_bracket = (*best.notes, bracket_note(known.baseline, best.cost))
        return known._replace(
            optimum=CostEstimate(cost=best.cost, error=best.error),
            notes=() if Capabilities.OPTIMUM in capabilities else on_bracket,
            slack=solver.initial_value - best.cost,
        )
    if solver.has_best_known:
        name, rule = solver.cheapest_rule()
        return known._replace(notes=(best_known_note(name),), best_known=rule.cost)
    if Capabilities.LOWER_BOUND in capabilities:
        note = f"The gap is from the lower bound {known.baseline:.7g}, so the true gap is smaller."
    else:
        note = f"Nothing is known of this model's optimum, so there is no gap. {solver.refusal()}"
    return known._replace(notes=(note,))


def best_known_note(rule: str) -> str:
    """Say that a model has only a best known policy, which is this rule."""
    return (
        f"This model has no optimum and no bound, so there is no gap. The best known policy is "
        f"{rule}, and a cheaper one may exist."
    )


def top_of(optimum: CostEstimate) -> float:
    """Return the most that an optimum can be, which is infinite if it is unknown."""
    return math.inf if math.isnan(optimum.cost) else optimum.cost


def _mean_reference(each: list[Reference], weights: np.ndarray) -> Reference:
    """Average what is known of several models' optima."""
    if len(each) == 1:
        return each[0]
    capabilities = functools.reduce(operator.and_, (one.capabilities for one in each))
    figures = [(one.baseline, one.slack, one.optimum.cost, one.optimum.error) for one in each]
    mean_baseline, slack, cost, error = np.average(figures, axis=0, weights=weights).tolist()
    limits = [one.max_failures for one in each if one.max_failures is not None]
    if 0 < len(limits) < len(each):
        raise InputError("env mixes models with and without max_failures. Score each in turn.")
    note = "The gap is from the mean of their lower bounds, so the true gap is smaller."
    return Reference(
        capabilities=capabilities,
        baseline=mean_baseline,
        optimum=CostEstimate(cost=cost, error=error),
        notes=() if Capabilities.OPTIMUM in capabilities else (note,),
        slack=slack,
        max_failures=float(np.average(limits, weights=weights)) if limits else None,
    )


class Regrets:
    """Gives the regret of steps on any model that a stack turns out to play.

    It solves each such model, and keeps what is known of its optimum.
    """

    def __init__(self, solver: Solver[Model]) -> None:
        self.solver = solver
        """That of the model which was given."""
        self.references: dict[Model, Reference] = {}

    def __call__(self, model: Model, observations: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """Return each step's regret; or zeros, if the model's solver has no values."""
        solver = self.solver_of(model)
        if Capabilities.VALUES not in solver.capabilities or has_no_cycles(model):
            return np.zeros(len(observations))
        return OptimalValues.of(solver).regrets(observations, actions)

    def solver_of(self, model: Model) -> Solver[Model]:
        """Return a model's solver, and add the model to `references`."""
        is_given = model == self.solver.model
        solver = self.solver if is_given else solver_for(model, self.solver.tolerance)
        if model not in self.references:
            self.references[model] = reference(solver)
        return solver


# Scores.


def score_of(
    known: Reference, cost: float, error: float, reach: tuple[float, float] | None = None
) -> Score:
    """Set a cost against what is known of the optimum.

    `reach` is None for an exact cost. For a sampled one, it is how far the 95% interval goes down
    and up.
    """
    at_most = Capabilities.OPTIMUM not in known.capabilities
    is_numerical = reach is None and known.ends is not None
    below, above = reach or ((error, error) if is_numerical else (0, 0))
    lower, upper = known.ends or (known.baseline, top_of(known.optimum))
    least, most = gap_range(cost - below, cost + above, lower, upper)
    has_stderr = reach and above and known.baseline and not at_most
    return Score(
        cost=cost,
        error=error,
        gap=most if at_most else relative_gap(cost, known.baseline),
        exact=reach is None and not is_numerical,
        numerical=is_numerical,
        at_most=at_most,
        gap_stderr=error / abs(known.baseline) if has_stderr else 0.0,
        gap_range=(least, most),
        baseline=known.baseline,
        optimum=known.optimum,
        on_optimum=known.notes,
        best_known=known.best_known,
    )


def from_assessment(known: Reference, found: Assessment) -> Score:
    """Score a policy by its exact figures."""
    result = replace(
        score_of(known, found.cost, found.error),
        by_kind=dict(found.by_kind),
        failures=found.failures,
        failures_error=found.failures_error,
    )
    limit = known.max_failures
    return result if limit is None or is_within(found.failures, limit) else over_limit(result)


def with_sampled_failures(result: Score, run: Simulation, limit: float | None) -> Score:
    """Add a simulation's kinds of cost and failures to its score, and judge those by a `limit`."""
    result = replace(
        result, by_kind=run.by_kind, failures=run.failures, failures_error=run.failures_stderr
    )
    low, high = run.failures_interval
    if limit is None or high <= limit:
        return result
    # A policy that costs less than the optimum cannot be within the limit.
    is_too_cheap = result.cost + CLEAR_STDERRS * result.error < result.baseline
    if is_too_cheap or run.failures - CLEAR_STDERRS * run.failures_stderr > limit:
        return over_limit(result)
    note = (
        f"The episodes cannot tell whether the policy keeps to max_failures = {limit:.4g}: it has "
        f"from {low:.4g} to {high:.4g} failures. Its gap holds only if it does."
    )
    return replace(result, feasible=None, notes=(*result.notes, note))


def over_limit(result: Score) -> Score:
    """Mark the score of a policy that has too many failures. No saving makes up for that."""
    return replace(
        result, feasible=False, gap=math.inf, gap_stderr=0.0, gap_range=(math.inf, math.inf)
    )


def from_costs(known: Reference, run: Simulation) -> Score:
    """Score a policy by its mean cost. The interval's longer, upper margin serves for both ends."""
    margin = run.interval[1] - run.cost
    result = score_of(known, run.cost, run.stderr, reach=(margin, margin))
    return with_sampled_failures(result, run, known.max_failures)


def without_gap(played: Episodes, run: Simulation) -> Score:
    """Report the cost alone of episodes that a wrapper cut short, repeated or started itself."""
    if not (played.cut or played.chosen):
        return _cost_alone(played, run, played.notes)  # which say that they repeat
    if played.cut:
        note = (
            f"A wrapper cut {played.cut:,} of {len(played.regrets):,} episodes short, so the cost "
            "is as played and has no gap. Raise or remove max_episode_steps."
        )
    else:
        note = "A wrapper chose the initial states, so the cost is as played and has no gap."
    return _cost_alone(played, run, notes=(note, *played.notes))


def _cost_alone(played: Episodes, run: Simulation, notes: tuple[str, ...]) -> Score:
    """Return the score of episodes that say nothing of a gap, or of keeping to a limit."""
    max_failures = played.models[0].declared.max_failures
    return Score(
        cost=run.cost,
        error=run.stderr,
        gap=math.nan,
        exact=False,
        at_most=False,
        gap_stderr=math.nan,
        gap_range=(math.nan, math.nan),
        baseline=math.nan,
        simulation=run,
        notes=notes,
        by_kind=run.by_kind,
        failures=run.failures,
        failures_error=run.failures_stderr,
        feasible=True if max_failures is None else None,
    )


def from_episodes(played: Episodes, regrets: Regrets, is_optimal: bool = False) -> Score:
    """Score episodes by their regret if every model has values, and else by their costs.

    `is_optimal` says that the policy is the solver's own, which loses nothing after a failure.
    """
    run = summary_of(played)
    if not played.are_fair:
        return without_gap(played, run)
    if has_no_cycles(played.models[0]):
        return _cost_alone(played, run, run.notes)
    regrets.solver_of(played.models[0])  # a suite's member was played under the suite's solver
    references = [regrets.references[model] for model in played.models]
    lengths = played.models[0].declared.criterion.lengths(played.totals[ELAPSED])
    known = _mean_reference(references, np.bincount(played.model_numbers, lengths))

    if Capabilities.VALUES in known.capabilities and not played.revealed:
        optima = np.array([one.optimum.cost for one in references])[played.model_numbers]
        unseen = 0 if is_optimal else _unseen_regret(played)
        result = _from_regret(known, played, run, lengths, optima, unseen)
        result = with_sampled_failures(result, run, known.max_failures)
        return replace(result, simulation=run, notes=result.notes + played.notes)
    notes = run.notes + known.notes
    if played.revealed:
        notes += (
            "env reveals the hidden wear, and a wrapper could show it to the policy. So this is "
            "the mean cost, and not the regret. For a tighter result, score without reveal=True.",
        )
    result = from_costs(known, run)
    return replace(result, simulation=run, notes=notes + result.notes)


def _unseen_regret(played: Episodes) -> float:
    """Return the most that one episode could lose after a failure, if too few had one to tell.

    A policy may leave a failure as it is to the end. A cycle, though, ends with its failure.
    """
    most = 0.0
    episodes_by_kind = np.count_nonzero(played.totals[BY_KIND], axis=1)
    for model in played.models:
        periods = np.arange(model.step_limit or model.declared.horizon or 0)
        discounted_periods = float((model.gamma**periods).sum())
        prices = model.declared.failure_costs or {}
        for kind, episodes in zip(model.cost_kinds, episodes_by_kind, strict=True):
            if is_rare(episodes, len(played.regrets)):
                most = max(most, prices.get(kind, 0) * discounted_periods)
    return most


def _from_regret(
    known: Reference,
    played: Episodes,
    run: Simulation,
    lengths: np.ndarray,
    optima: np.ndarray,
    unseen: float,
) -> Score:
    """Score episodes as the optimum plus their total regret over their total length.

    `lengths` and `optima` have each episode's length, and the optimum of its model. `unseen` is
    what an episode that was not drawn could lose.
    """
    count = len(played.regrets)
    best = known.optimum
    is_bracketed = Capabilities.OPTIMUM not in known.capabilities
    time = float(lengths.sum())
    regrets = played.regrets + known.slack * lengths
    excess = float(regrets.sum()) / time
    cost = best.cost + excess

    # The delta method. Which models were drawn adds to the error of the cost, but not of the gap.
    sizes = optima / best.cost if best.cost else 1
    gap_terms = regrets - excess * lengths * sizes
    cost_terms = gap_terms + cost * lengths * (sizes - 1)
    sampling_error = _stderr_of_sum(gap_terms) / time
    # The values are no more precise than the optimum.
    numerical_error = VALUE_ROUNDING * cost if is_bracketed else best.error
    numerical_margin = MARGIN_STDERRS * numerical_error
    below, above = margins(gap_terms, unseen)
    reach = math.hypot(below / time, numerical_margin), math.hypot(above / time, numerical_margin)
    result = score_of(known, cost, math.hypot(sampling_error, numerical_error), reach)
    result = replace(result, error=math.hypot(_stderr_of_sum(cost_terms) / time, numerical_error))

    notes = []
    if not (played.regrets.any() or is_bracketed):
        notes.append(f"None of {count:,} episodes held a mistake. Rarer ones would not show.")
    elif sampling_error > min(best.error, 1e-3 * abs(cost)) and _carriers(gap_terms) < FEW_MISTAKES:
        notes.append(
            "A few episodes hold most of the regret, so its standard error is rough. Play more."
        )
    if above > LOPSIDED * margins(gap_terms)[1]:
        notes.append(
            "Too few failures were drawn to show what the policy does after one. The gap's range "
            "allows for that, and its standard error does not. Play more."
        )
    return _checked_against_costs(replace(result, notes=(*notes, *known.notes)), run)


def _stderr_of_sum(deviations: np.ndarray) -> float:
    """Return the standard error of a sum of independent terms, from their deviations."""
    count = len(deviations)
    return math.sqrt(deviations @ deviations * count / (count - 1))


def _carriers(deviations: np.ndarray) -> float:
    """Return how many equal terms would vary as these do: Kish's effective number."""
    if not deviations.any():
        return 0
    return (deviations @ deviations) ** 2 / (deviations**4).sum()


def _checked_against_costs(result: Score, run: Simulation) -> Score:
    """Open the top of a gap's range, if the episodes cost far less than their regret implies.

    Much of the cost then lies in states that no episode reached, and so may any mistake.
    """
    margin = stdtrit(run.episodes - 1, 1 - 1e-5) * math.hypot(run.stderr, result.error)
    missed_events = run.cost < result.cost - 0.01 * abs(result.cost) - margin
    if not missed_events:
        return result
    note = (
        f"The {run.episodes:,} episodes cost only {run.cost:.4g} on average, so they missed rare "
        "and costly events. The policy was not seen in those, and its gap may be far larger. Play "
        "many more."
    )
    return replace(
        result,
        gap=math.inf if result.at_most else result.gap,
        gap_range=(result.gap_range[0], math.inf),
        notes=(*result.notes, note),
    )

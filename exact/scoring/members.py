"""Carries a route out on a suite: each member is scored as one model, and the scores are averaged.

Every member counts the same, however many episodes it had. So a suite's cost rate is not the total
cost over the total time, which would favour the members whose cycles are long.

A suite is a set of models, its members. A route says how a policy is to be scored: exactly, or by
episodes on the bare model or in a user's stack of wrappers. A step's regret is what its action
costs above the optimal one. A bracket is a proven lower and upper bound on an optimum.

Episodes' `totals` have a column for each episode. The rows are the cost, the time elapsed, the
cost of each kind, and the failures.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from statistics import fmean
from typing import cast

import numpy as np

from maintgym.envs.engine.kernels import BY_KIND, COST, ELAPSED, FAILURES
from maintgym.envs.errors import InputError, whole_number
from maintgym.envs.progress import Progress
from maintgym.envs.simulation.episodes import Finished, play_episodes
from maintgym.envs.simulation.summary import KEPT_EPISODES, Simulation, spread_of, summarise
from maintgym.envs.suites.coding import hidden_fields
from maintgym.envs.suites.suite import Suite, rows_by_number, title
from maintgym.exact.results import MARGIN_STDERRS, CostEstimate, relative_gap
from maintgym.exact.scoring.gaps import (
    Regrets,
    Score,
    from_episodes,
    over_limit,
    reference,
    top_of,
    without_gap,
)
from maintgym.exact.scoring.playing import MAX_EPISODES, Episodes
from maintgym.exact.scoring.routes import LEAST_CYCLES, Method, Route
from maintgym.exact.scoring.settings import Setting
from maintgym.exact.scoring.single import play_bare, score_model
from maintgym.exact.suites import MemberPolicies, SuiteSolver, member_notes

LEAST_EPISODES = 2
"""For each member, so that their spread can be measured."""


def score_suite(route: Route, regrets: Regrets, played: Episodes | None) -> Score:
    """Score the route's policy: from the episodes that were `played`, or else on each member."""
    if played is not None:
        return _score_played(played, regrets)
    solver = cast(SuiteSolver, regrets.solver)
    reference(solver)  # it solves all the members, and says how far it is
    scores: dict[int, Score] = {}
    parts: list[Episodes] = []
    for number, own_route in enumerate(_member_routes(route, "Scoring")):
        own_regrets = Regrets(solver.of_member(number))
        part = play_bare(own_route, own_regrets) if route.method is Method.REGRET else None
        scores[number] = score_model(own_route, own_regrets, part)
        if part is not None:
            parts.append(part)
    run = _summary(_pooled(solver.model, parts)) if parts else None
    return replace(_mean_score(solver, scores), simulation=run)


def simulate_suite(route: Route, played: Episodes | None) -> Simulation:
    """Sum up the episodes that were `played`, or else simulate the route on each member."""
    if played is None:
        whole_number("episodes", route.episodes, 2, MAX_EPISODES)  # they are all kept in memory
        parts = [_simulated(own_route) for own_route in _member_routes(route, "Simulating")]
        played = _pooled(cast(Suite, route.setting.model), parts)
    return _summary(played)


def hidden_context_notes(setting: Setting) -> tuple[str, ...]:
    """Return the caveat for a policy that is not shown all that a suite's members differ in."""
    suite = setting.model
    coded_as = setting.made_for or suite
    if not (isinstance(suite, Suite) and isinstance(coded_as, Suite)):
        return ()
    if isinstance(setting.policy, MemberPolicies):  # it is told the member
        return ()
    hidden = hidden_fields(suite, np.array([coded_as.context_of(member) for member in suite]))
    if not hidden:
        return ()
    return (
        f"The members differ in {', '.join(hidden)}, which the policy is not shown. Each gap is "
        "from an optimum that knows the member, so no policy may be able to reach 0.",
    )


def _member_routes(route: Route, work: str) -> Iterator[Route]:
    """Yield the route for each member, with its share of the episodes and a seed of its own.

    Progress is shown under the word `work`.
    """
    assert route.actor
    suite = cast(Suite, route.setting.model)
    least = LEAST_CYCLES if suite.declared.criterion.per_time else LEAST_EPISODES
    share, left_over = divmod(route.episodes, len(suite))
    seeds = np.random.SeedSequence(route.seed).generate_state(len(suite)) // 2  # in 31 bits
    progress = Progress(f"{work} {title(suite)}")
    for number, member in enumerate(suite):
        progress(f"{number:,} of {len(suite):,} members")
        episodes = share + 1 if number < left_over else share
        yield replace(
            route,
            actor=route.actor.on(member),
            episodes=max(episodes, least),
            seed=int(seeds[number]),
        )


def _simulated(route: Route) -> Episodes:
    """Play one member's episodes, for their costs alone."""
    assert route.actor
    finished = list(play_episodes(route.actor, route.episodes, route.seed))
    return Episodes(
        totals=np.hstack([part.totals for part in finished]),
        regrets=np.zeros(route.episodes),
        models=[route.actor.model],
        model_numbers=np.zeros(route.episodes, int),
        steps=sum(part.steps for part in finished),
    )


def _score_played(played: Episodes, regrets: Regrets) -> Score:
    """Score the episodes of a user's stack, which drew the members itself."""
    run = _summary(played)
    # If a wrapper cut episodes short or chose their initial states, the optimum is another
    # problem's.
    if not played.are_fair:
        return without_gap(played, run)
    solver = cast(SuiteSolver, regrets.solver_of(played.models[0]))
    scores = {
        number: from_episodes(part, Regrets(solver.of_member(number)))
        for number, part in _by_member(solver.model, played).items()
    }
    mean = _mean_score(solver, scores)
    notes = mean.notes + played.notes + _few_cycles_notes(solver.model, played)
    return replace(mean, simulation=run, notes=notes)


# From the members' episodes to the suite's simulation.


def _pooled(suite: Suite, parts: Sequence[Episodes]) -> Episodes:
    """Join the episodes of each member, in order, as episodes of the suite."""
    return Episodes(
        totals=np.hstack([part.totals for part in parts]),
        regrets=np.hstack([part.regrets for part in parts]),
        models=[suite],
        model_numbers=np.repeat(np.arange(len(parts)), [len(part.regrets) for part in parts]),
        steps=sum(part.steps for part in parts),
    )


def _by_member(suite: Suite, played: Episodes) -> dict[int, Episodes]:
    """Split a suite's episodes by the member's number. One with too few is left out."""
    parts = {
        number: played._replace(
            totals=played.totals[:, rows],
            regrets=played.regrets[rows],
            models=[suite[number]],
            model_numbers=np.zeros(len(rows), int),
            notes=(),
        )
        for number, rows in rows_by_number(played.model_numbers)
        if len(rows) >= LEAST_EPISODES
    }
    if not parts:
        raise InputError("episodes: no member of the suite was played twice. Play more.")
    return parts


def _summary(played: Episodes) -> Simulation:
    """Sum up a suite's episodes, with equal weight on each member."""
    suite = cast(Suite, played.models[0])
    parts = list(_by_member(suite, played).values())
    totals = balanced(suite, parts)
    count = totals.shape[1]
    finished = Finished(numbers=np.arange(count), totals=totals, steps=played.steps)
    run = summarise(suite, count, [finished])
    notes = played.notes + _unplayed_notes(suite, len(parts)) + _few_cycles_notes(suite, played)
    # The quantiles are of the episodes as they were, before they were weighted.
    spread = spread_of(played.totals[COST, :KEPT_EPISODES], suite.declared.smoothing)
    return replace(run, notes=run.notes + notes, **spread)


def balanced(suite: Suite, parts: Sequence[Episodes]) -> np.ndarray:
    """Reweight the members' episodes, and return their totals, as in `Episodes.totals`.

    Their total cost over their total time is the members' mean cost, and their spread is that
    within members. A ratio of means over n episodes is biased by order 1 / n, and no mean over
    members removes that. So the weights are those of Tin's estimator: JASA 60 (1965), 294-307.
    """
    count = sum(len(part.regrets) for part in parts)
    corrected = []
    deviations = []
    mean_lengths = []
    for part in parts:
        # The time elapsed if the cost is a rate, and otherwise 1 for each episode.
        lengths = suite.declared.criterion.lengths(part.totals[ELAPSED])
        amounts = part.totals[[COST, FAILURES]]
        n = len(lengths)
        weight = count / len(parts) / lengths.sum()

        excess = lengths / lengths.mean() - 1
        correction = 1 + (excess - (excess**2).mean()) / (n - 1)
        corrected.append(part.totals * weight * correction)

        rates = amounts.sum(axis=1, keepdims=True) / lengths.sum()
        deviations.append((amounts - rates * lengths) * weight * np.sqrt(n / (n - 1)))
        mean_lengths.append(lengths.mean())

    totals = np.hstack(corrected)
    cost_deviations, failure_deviations = np.hstack(deviations)
    totals[COST] = totals[BY_KIND].sum() / count + cost_deviations
    totals[FAILURES] = totals[FAILURES].mean() + failure_deviations
    totals[ELAPSED] = 1
    return totals * np.mean(mean_lengths)


def _few_cycles_notes(suite: Suite, played: Episodes) -> tuple[str, ...]:
    needed = LEAST_CYCLES * len(suite)
    if not suite.declared.criterion.per_time or len(played.regrets) >= needed:
        return ()
    return (
        f"With so few cycles for each member, their rates may be biased. Play {needed:,} or more.",
    )


def _unplayed_notes(suite: Suite, members_played: int) -> tuple[str, ...]:
    if members_played >= len(suite):
        return ()
    return (
        f"Only {members_played:,} of the {len(suite):,} members were played at least twice, and "
        "the others are left out. Play more episodes, unless a wrapper chooses the members.",
    )


# From the members' scores to the suite's.


def _mean_score(solver: SuiteSolver, by_number: dict[int, Score]) -> Score:
    """Average the scores of the members that were played."""
    suite = solver.model
    scores = list(by_number.values())
    exact = scores[0].exact
    at_most = any(each.at_most for each in scores)
    mean_gap = fmean(each.estimate for each in scores)
    gap_range = _mean_gap_range(scores)

    on_optimum = reference(solver).notes
    own_notes = ([note for note in each.notes if note not in each.on_optimum] for each in scores)
    notes = member_notes(own_notes, suite) + _unplayed_notes(suite, len(scores)) + on_optimum
    gaps = [by_number[k].estimate if k in by_number else math.nan for k in range(len(suite))]
    verdicts = {each.feasible for each in scores}
    mean = Score(
        cost=fmean(each.cost for each in scores),
        error=_error_of_mean((each.error for each in scores), exact),
        gap=gap_range[1] if at_most else mean_gap,
        exact=exact,
        at_most=at_most,
        gap_stderr=_error_of_mean((each.gap_stderr for each in scores), exact),
        gap_range=(math.nan, math.nan) if math.isnan(mean_gap) else gap_range,
        baseline=fmean(each.baseline for each in scores),
        notes=() if exact else notes,
        optimum=CostEstimate(*np.mean([each.optimum for each in scores], axis=0).tolist()),
        on_optimum=on_optimum,
        gaps=tuple(gaps),
        by_kind={kind: fmean(each.by_kind[kind] for each in scores) for kind in scores[0].by_kind},
        failures=fmean(each.failures for each in scores),
        failures_error=_error_of_mean((each.failures_error for each in scores), exact),
        feasible=None if None in verdicts else True,
    )
    return over_limit(mean) if False in verdicts else mean


def _mean_gap_range(scores: Sequence[Score]) -> tuple[float, float]:
    """Return the least and the most that the members' mean gap can be.

    Averaging narrows the sampling margins of the members' ranges, but not their brackets.
    """
    least_gaps = []
    margins_below = []
    margins_above = []
    for each in scores:
        # `top_of` is the most that the optimum can be.
        least_gap = relative_gap(each.cost, top_of(each.optimum))
        least_gaps.append(least_gap)
        # A range stops at 0, which may hide some of the margin below.
        is_sampled = each.baseline > 0 and not each.exact
        usual_margin = MARGIN_STDERRS * each.error / each.baseline if is_sampled else 0
        margins_below.append(max(max(least_gap, 0) - each.gap_range[0], usual_margin))
        margins_above.append(each.gap_range[1] - max(each.estimate, 0))

    exact = scores[0].exact
    low = fmean(least_gaps) - _error_of_mean(margins_below, exact)
    high = max(fmean(each.estimate for each in scores), 0) + _error_of_mean(margins_above, exact)
    return max(low, 0.0), high


def _error_of_mean(errors: Iterable[float], exact: bool) -> float:
    """Combine the members' errors. Numerical ones may add up, but sampling ones are independent."""
    each = list(errors)
    return fmean(each) if exact else math.hypot(*each) / len(each)

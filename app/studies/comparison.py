"""Policies beside the optimum and every rule, as far as the model's solver gives those.

A rule is a named family of simple policies, and to tune it is to find its best parameters. A
solver's own policy is the optimum or, where that is only bracketed between two bounds, the best
that it found. A solver `has_best_known` if it has no bound at all, so that costs are set beside
that of its cheapest rule. A tick is the step of time in which a renewal model's discrete actions
wait.
"""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError, whole_number
from maintgym.envs.files.fits import fit_notes
from maintgym.envs.lookup import EnvLike, model_of, models_in
from maintgym.envs.simulation.policies import PolicyLike
from maintgym.envs.simulation.summary import MAX_SIMULATED
from maintgym.envs.suites.suite import require_single
from maintgym.exact.capabilities import Capabilities
from maintgym.exact.lookup import solver_for
from maintgym.exact.results import Solution, bracket_note
from maintgym.exact.scoring.gaps import Score, baseline, reference
from maintgym.exact.scoring.routes import bracketed_episodes
from maintgym.exact.scoring.scores import score
from maintgym.exact.scoring.solutions import NamedSolution, own_scores, with_simulation
from maintgym.exact.scoring.wrappers import wrappers_of
from maintgym.exact.solver import Solver
from maintgym.exact.suites import SuiteSolver
from maintgym.studies.standings import (
    BEST_FOUND,
    CURRENT,
    DETERMINISTIC,
    OPTIMUM,
    POLICY,
    RULE,
    Row,
    Standings,
)

ONE_FOR_ALL = "one-for-all"
"""The row of a suite's one rule: the optimum of its most central member, played on them all."""
TICK_TOLERANCE = 1e-3
"""If rounding to ticks moves the current policy's cost by more than this share, a note says so."""


@dataclass(frozen=True)
class Comparison(Standings):
    """Policies side by side, as `compare` returns them. Print it, or index it by a row's name.

    Attributes:
        model: The model that they were scored on.
        rows: For each policy, its `name`, `cost`, `error`, `gap`, `parameters` and `simulation`,
            and whether the cost is `exact`. If it is not, the gap has a `gap_stderr`, or else it is
            `at_most` that. Its `gap_range` is the least and the most that it can be. It also has
            its cost `by_kind`, its `failures`, and whether it is `feasible`, as in an `Evaluation`.
        baseline: What gaps are measured from: the optimum, or else a lower bound, or else NaN.
        solved: Whether `baseline` is the optimum.
        notes: Caveats, in sentences.
        upper_bound: Where the optimum is only bracketed, the most that it can be; else NaN.

    Example:
        >>> import maintgym
        >>> row = maintgym.compare("lot-sizing", episodes=1000)["separate"]
        >>> print(f"{row.gap:.2%}", row.exact)
        8.39% True
    """

    def plot(self, path: str | os.PathLike[str]) -> Path:
        """Draw the best policy, and beside it those that were passed in.

        Args:
            path: Where to write the picture: `.png`, `.svg` or `.pdf`.

        Returns:
            The path.

        Raises:
            InputError: The path has another ending, or cannot be written.
        """
        from maintgym.plots import canvas, policies

        require_single(self.model, "A picture of a policy")
        pictured = self.pictured()
        if not pictured:
            raise InputError(
                "No policy here can be drawn, since each has memory or needs wrappers."
            )
        return canvas.save(policies.figure(self.model, pictured), path)

    def report(self, path: str | os.PathLike[str]) -> Path:
        """Write one self-contained HTML page: the policy in words, the costs and a sample run.

        Args:
            path: Where to write the page.

        Returns:
            The path.

        Raises:
            InputError: The path cannot be written.
        """
        from maintgym.studies.report import write_report

        require_single(self.model, "A report")
        return write_report(self, path)


def compare(
    env: EnvLike,
    policies: Mapping[str, PolicyLike] | None = None,
    *,
    current: PolicyLike | None = None,
    episodes: int = 100_000,
    seed: int = 0,
    tolerance: float | None = None,
) -> Comparison:
    """Score the optimum, each tuned rule as it plays in `env`, and your own policies.

    Each is scored exactly where that is possible, and is also simulated. One that has memory, or
    whose wrappers change what is played, is scored by `play`. Where the optimum is bracketed,
    gaps are ranges. With only a lower bound they are upper limits. Without that too, there are
    simulated costs and no gaps, and for `crack-growth` each one's excess over the best known. A
    suite has one rule: its most central member's optimum.

    Under `max_failures`, the rules are tuned within that limit, and a policy that is over it has an
    infinite gap. If the optimum is randomised, a row named `deterministic` follows it.

    Args:
        env: An environment, a model, a model's name or a scenario's path.
        policies: By name: functions of observations, SB3 models, agents or solutions.
        current: The policy in use today, such as a rule from `exact.rule`. Its row is named
            `current`, and savings are then measured from it.
        episodes: How many episodes to simulate for each; at most 4,000 if the optimum is bracketed,
            since regret then does the work of far more. A large system's `best-response` gets
            fewer too, since it is slow to play.
        seed: Decides the draws. Under one seed, all policies start from the same machines.
        tolerance: For a model whose optimum is bracketed, as in `exact.solve`.

    Returns:
        The table, which prints, and can be drawn or written as a report.

    Raises:
        InputError: A policy does not fit the model or has a rule's name, there is nothing to
            compare, or `env` cuts a policy's episodes short.

    Example:
        >>> import maintgym
        >>> early = maintgym.exact.rule("lot-sizing", "lot-for-lot", pm_threshold=2)
        >>> result = maintgym.compare("lot-sizing", {"early": early}, episodes=1000)
        >>> [row.name for row in result.rows]
        ['optimum', 'separate', 'lot-for-lot', 'early']
    """
    model = models_in(env)[0]
    wrappers = ", ".join(wrappers_of(env, model).unknown)
    if not wrappers:
        model_of(env)  # it refuses a vector of unlike models
    episodes = whole_number("episodes", episodes, 2, MAX_SIMULATED)
    solver = solver_for(model, tolerance)
    if policies is None:
        policies = {}
    _check_names(policies, solver, has_current=current is not None)

    is_bracketed = Capabilities.BRACKET in solver.capabilities
    if is_bracketed:
        episodes = min(episodes, bracketed_episodes(model))

    def row_of(name: str, kind: str, policy: PolicyLike, result: Score) -> Row:
        parameters = dict(policy.parameters) if isinstance(policy, Solution) else {}
        simulated = with_simulation(result, model, policy, episodes, seed)
        return Row(**vars(simulated), name=name, kind=kind, parameters=parameters, policy=policy)

    def given_row(name: str, kind: str, policy: PolicyLike) -> Row:
        return row_of(name, kind, policy, score(env, policy, episodes, seed, tolerance=tolerance))

    # The user's policies come first, so that a misfit is refused before the rules are tuned.
    given_rows = [given_row(str(name), POLICY, policy) for name, policy in policies.items()]
    if current is not None:
        given_rows.append(given_row(CURRENT, CURRENT, current))

    entries = list(solutions(solver))
    scores = own_scores(solver, entries, episodes, seed)
    own_rows = [
        row_of(entry.name, entry.kind, entry.solution, result)
        for entry, result in zip(entries, scores, strict=True)
    ]

    rows = (*own_rows, *given_rows)
    if not rows:
        raise InputError(f"There is no policy to compare. {solver.refusal()}")
    _refuse_other_episodes(wrappers, rows)
    notes = _notes(solver, rows, wrappers)
    if solver.has_best_known:
        # The best known cost is taken as it played here, so that its row is not above itself.
        least_cost = min(row.cost for row in own_rows)
        rows = tuple(replace(row, best_known=least_cost) for row in rows)

    return Comparison(
        model=model,
        rows=rows,
        baseline=baseline(solver),
        solved=Capabilities.OPTIMUM in solver.capabilities,
        notes=notes,
        upper_bound=solver.solution.cost if is_bracketed else math.nan,
    )


def _check_names(policies: object, solver: Solver[Model], has_current: bool) -> None:
    """Refuse `policies` unless it maps names that no other row has to whole policies."""
    if not isinstance(policies, Mapping):
        raise InputError('policies must map names to policies, such as {"ppo": agent}.')
    team = solver.model.declared.components
    if team and set(policies) == set(team.names):
        raise InputError('policies names the agents of one team. Name the team: {"team": {...}}.')

    reserved = {OPTIMUM, own_row_name(solver), *solver.rules}
    if solver is not solver.unlimited:
        reserved.add(DETERMINISTIC)
    if has_current:
        reserved.add(CURRENT)
    if isinstance(solver, SuiteSolver):
        reserved.add(ONE_FOR_ALL)
    taken = reserved & set(policies)
    if taken:
        raise InputError(
            f"{min(map(str, taken))!r} already names a row. Give your policy another name."
        )


def _refuse_other_episodes(wrappers: str, rows: Sequence[Row]) -> None:
    """Refuse rows whose episodes were not the model's own, which a `gap_stderr` of NaN marks.

    Shorter episodes cost less, and would seem to beat the optimum.
    """
    if any(math.isnan(row.gap_stderr) for row in rows):
        raise InputError(
            f"env ({wrappers}) cuts episodes short or chooses their initial states, so "
            "its costs are not those of the model. Remove max_episode_steps or that wrapper, or "
            "get the cost as played from maintgym.play."
        )


# The policies that a solver gives.


def own_row_name(solver: Solver[Model]) -> str | None:
    """Return what the solver's own policy is called, or None if it has only rules."""
    if Capabilities.OPTIMUM in solver.capabilities:
        return OPTIMUM
    if Capabilities.BRACKET in solver.capabilities:
        return BEST_FOUND
    return None


def best_known(solver: Solver[Model]) -> tuple[str, Solution]:
    """Return the name and the solution of the solver's own policy, or else of its best rule."""
    name = own_row_name(solver)
    if name or not solver.usable_rules:  # with neither, asking for the solution raises the refusal
        return str(name), solver.solution
    return solver.cheapest_rule()


def solutions(solver: Solver[Model]) -> Iterator[NamedSolution]:
    """Yield the solver's own policy, if it has one, and then each of its rules, tuned."""
    own_name = own_row_name(solver)
    if own_name:
        best = solver.solution
        yield NamedSolution(name=own_name, kind=own_name, solution=best)
        if best.deterministic is not best:
            yield NamedSolution(name=DETERMINISTIC, kind=DETERMINISTIC, solution=best.deterministic)
        if isinstance(solver, SuiteSolver):
            central = solver.of_member(solver.model.central_member)
            yield NamedSolution(
                name=ONE_FOR_ALL, kind=RULE, solution=central.solution.deterministic
            )
    for name in solver.usable_rules:
        yield NamedSolution(name=name, kind=RULE, solution=solver.rule(name))


# The notes under the table.


def _notes(solver: Solver[Model], rows: Sequence[Row], wrappers: str) -> tuple[str, ...]:
    """Return all of a comparison's notes. `wrappers` names the unknown ones around `env`."""
    solver_notes = tuple(_solver_notes(solver))
    notes = [
        *_score_notes(rows, already_said=solver_notes),
        *_simulation_notes(rows),
        *solver_notes,
        *_tick_notes(solver.model, rows),
        *fit_notes(solver.model),
    ]
    if wrappers or not all(row.actor for row in rows):
        left_out = wrappers or "the wrappers"
        notes.append(f"The optimum and the rules are scored on the bare model, without {left_out}.")
    return tuple(notes)


def _score_notes(rows: Sequence[Row], already_said: Sequence[str]) -> Iterator[str]:
    """Say how each row was scored, where that is unusual, and give the notes that only it has."""
    for row in rows:
        # A row has no actor if its policy cannot be played on the bare model, without wrappers.
        if row.actor is None:
            episodes = row.simulation.episodes
            yield f"{row.name} was played through its wrappers, for {episodes:,} episodes."
        elif row.gap_stderr:
            yield f"{row.name} has memory or draws at random, so its gap is its sampled regret."
        for note in row.notes:
            if note not in (*already_said, *row.simulation.notes):
                yield f"{row.name}: {note}"


def _simulation_notes(rows: Sequence[Row]) -> Iterator[str]:
    """Yield each of the simulations' notes once, after the names of all the rows that have it."""
    distinct = dict.fromkeys(note for row in rows for note in row.simulation.notes)
    for note in distinct:
        names = [row.name for row in rows if note in row.simulation.notes]
        yield f"{', '.join(names)}: {note}"


def _tick_notes(model: Model, rows: Sequence[Row]) -> Iterator[str]:
    """Say what the current rule really costs, if rounding its times to ticks changed that.

    A plant keeps to its own times, so the rounded cost would misstate the saving.
    """
    for row in rows:
        rule = row.policy
        if not (row.kind == CURRENT and row.exact and isinstance(rule, Solution)):
            continue
        costs_agree = math.isclose(rule.cost, row.cost, rel_tol=TICK_TOLERANCE)
        if rule.policy.model == model and not costs_agree:
            yield (
                "The current policy is rounded to whole ticks here. At its own times it costs "
                f"{rule.cost:.6g}. To measure savings from that, set a tick that divides them."
            )


def _solver_notes(solver: Solver[Model]) -> Iterator[str]:
    """Yield the caveats on the solver's policy and rules, and on what gaps are measured from."""
    yield from solver.rule_notes
    if own_row_name(solver):
        if isinstance(solver, SuiteSolver):
            yield (
                f"Costs and gaps are means over the members. {ONE_FOR_ALL} plays on every member "
                f"the optimum of member {solver.model.central_member}, the nearest to the middle."
            )
        yield from solver.solution.notes
        yield from solver.tick_notes
    if Capabilities.OPTIMUM not in solver.capabilities:
        yield from _unsolved_notes(solver)


def _unsolved_notes(solver: Solver[Model]) -> Iterator[str]:
    """Say what is known in place of the optimum, and which rules cannot be had without it."""
    if solver.has_best_known:
        yield from reference(solver).notes
    elif Capabilities.LOWER_BOUND not in solver.capabilities:
        yield f"Nothing is known of the optimum, so there are no gaps. {solver.refusal()}"
    elif Capabilities.BRACKET in solver.capabilities:
        yield bracket_note(baseline(solver), solver.solution.cost)
    else:
        yield (
            "Too large to solve: rules are tuned, and all policies scored, by simulation on common "
            f"random numbers. No policy costs less than {baseline(solver):.7g}."
        )

    skipped = [name for name in solver.fitting_rules if name not in solver.usable_rules]
    if skipped:
        yield f"Left out, since they need more than the solver gives here: {', '.join(skipped)}."

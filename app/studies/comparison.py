"""Policies beside the optimum and every rule, as far as the model's solver gives those."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError, whole_number
from maintgym.envs.files.fits import fit_notes
from maintgym.envs.lookup import EnvLike, model_of, models_in
from maintgym.envs.simulation.policies import PolicyLike
from maintgym.envs.simulation.summary import MAX_SIMULATED
from maintgym.envs.suites.suite import Suite, require_single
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
from maintgym.studies.standings import BEST_FOUND, CURRENT, OPTIMUM, Row, Standings

ONE_FOR_ALL = "one-for-all"
ON_TICKS = 1e-3  # of the cost


@dataclass(frozen=True)
class Comparison(Standings):
    """Policies side by side, as `compare` returns them. Print it, or index it by a row's name.

    Attributes:
        model: The model that they were scored on.
        rows: For each policy, its `name`, `cost`, `error`, `gap`, `parameters` and `simulation`,
            and whether the cost is `exact`. If it is not, the gap has a `gap_stderr`, or else it is
            `at_most` that. Its `gap_range` is the least and the most that it can be.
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
        if not self.pictured():
            raise InputError(
                "No policy here can be drawn, since each has memory or needs wrappers."
            )
        return canvas.save(policies.figure(self.model, self.pictured()), path)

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
    model, policies = models_in(env)[0], {} if policies is None else policies
    if not (wrappers := ", ".join(wrappers_of(env, model).unknown)):
        model_of(env)  # it refuses a vector of unlike models
    episodes = whole_number("episodes", episodes, 2, MAX_SIMULATED)
    solver = solver_for(model, tolerance)
    if not isinstance(policies, Mapping):
        raise InputError('policies must map names to policies, such as {"ppo": agent}.')
    if (team := model.declared.components) and set(policies) == set(team.names):
        raise InputError('policies names the agents of one team. Name the team: {"team": {...}}.')
    if taken := {
        OPTIMUM,
        own_row(solver),
        *solver.rules,
        *[CURRENT] * (current is not None),
        *[ONE_FOR_ALL] * isinstance(model, Suite),
    } & set(policies):
        raise InputError(
            f"{min(map(str, taken))!r} already names a row. Give your policy another name."
        )
    if bracketed := Capabilities.BRACKET in solver.capabilities:
        episodes = min(episodes, bracketed_episodes(model))

    def row(name: str, kind: str, policy: PolicyLike, result: Score) -> Row:
        parameters = dict(policy.parameters) if isinstance(policy, Solution) else {}
        scored = vars(with_simulation(result, model, policy, episodes, seed))
        return Row(**scored, name=name, kind=kind, parameters=parameters, policy=policy)

    # The user's policies come first, so that a misfit is refused before the rules are tuned.
    named = [(str(name), "policy", policy) for name, policy in policies.items()]
    given = [
        row(name, kind, policy, score(env, policy, episodes, seed, tolerance=tolerance))
        for name, kind, policy in named + ([] if current is None else [(CURRENT, CURRENT, current)])
    ]
    entries = list(solutions(solver))
    scores = own_scores(solver, entries, episodes, seed)
    own = [row(*entry, result) for entry, result in zip(entries, scores, strict=True)]
    if not (rows := (*own, *given)):
        raise InputError(f"There is no policy to compare. {solver.refusal()}")
    _refuse_other_episodes(wrappers, rows)
    caveats = tuple(_caveats(solver))
    if solver.has_best_known:  # as it played here, so that it is not above itself
        least = min(own, key=lambda entry: entry.cost)
        rows = tuple(replace(entry, best_known=least.cost) for entry in rows)
    notes = (*_on_scores(rows, caveats), *_on_episodes(rows), *caveats)
    notes += (*_on_ticks(model, rows), *fit_notes(model))
    if wrappers or not all(entry.actor for entry in rows):
        left_out = wrappers or "the wrappers"
        notes += (f"The optimum and the rules are scored on the bare model, without {left_out}.",)
    top = solver.solution.cost if bracketed else math.nan
    return Comparison(
        model, rows, baseline(solver), Capabilities.OPTIMUM in solver.capabilities, notes, top
    )


def own_row(solver: Solver[Model]) -> str | None:
    """What the solver's own policy is called, if it has one."""
    if Capabilities.OPTIMUM in solver.capabilities:
        return OPTIMUM
    return BEST_FOUND if Capabilities.BRACKET in solver.capabilities else None


def best_known(solver: Solver[Model]) -> tuple[str, Solution]:
    """The solver's own policy, or else the best rule; and its name."""
    if own_row(solver) or not solver.usable_rules:
        return str(own_row(solver)), solver.solution
    return solver.cheapest_rule()


def solutions(solver: Solver[Model]) -> Iterator[NamedSolution]:
    """The name, kind and solution of the solver's own policy and of each rule."""
    if name := own_row(solver):
        yield NamedSolution(name=name, kind=name, solution=solver.solution)
    if name and isinstance(solver, SuiteSolver):
        central = solver.of_member(solver.model.central_member)
        yield NamedSolution(name=ONE_FOR_ALL, kind="rule", solution=central.solution)
    for name in solver.usable_rules:
        yield NamedSolution(name=name, kind="rule", solution=solver.rule(name))


def _on_scores(rows: tuple[Row, ...], said: tuple[str, ...]) -> Iterator[str]:
    """How each row was scored, where that is unusual, and its notes that are not `said` anyway."""
    for row in rows:
        if row.actor is None:
            episodes = row.simulation.episodes
            yield f"{row.name} was played through its wrappers, for {episodes:,} episodes."
        elif row.gap_stderr:
            yield f"{row.name} has memory or draws at random, so its gap is its sampled regret."
        for note in row.notes:
            if note not in (*said, *row.simulation.notes):
                yield f"{row.name}: {note}"


def _on_ticks(model: Model, rows: tuple[Row, ...]) -> Iterator[str]:
    """A plant keeps to its own times, so rounding them to ticks would misstate the saving."""
    for row in rows:
        if not (row.kind == CURRENT and row.exact and isinstance(rule := row.policy, Solution)):
            continue
        if rule.policy.model == model and not math.isclose(rule.cost, row.cost, rel_tol=ON_TICKS):
            yield (
                "The current policy is rounded to whole ticks here. At its own times it costs "
                f"{rule.cost:.6g}. To measure savings from that, set a tick that divides them."
            )


def _on_episodes(rows: tuple[Row, ...]) -> Iterator[str]:
    """The simulations' notes, each said once for all the rows that have it."""
    for note in dict.fromkeys(note for row in rows for note in row.simulation.notes):
        yield f"{', '.join(row.name for row in rows if note in row.simulation.notes)}: {note}"


def _refuse_other_episodes(wrappers: str, rows: tuple[Row, ...]) -> None:
    """Shorter episodes cost less, and would seem to beat the optimum."""
    if any(math.isnan(row.gap_stderr) for row in rows):
        raise InputError(
            f"env ({wrappers}) cuts episodes short or chooses their initial states, so "
            "its costs are not those of the model. Remove max_episode_steps or that wrapper, or "
            "get the cost as played from maintgym.play."
        )


def _caveats(solver: Solver[Model]) -> Iterator[str]:
    capabilities = solver.capabilities
    yield from solver.rule_notes
    if own_row(solver) and isinstance(solver, SuiteSolver):
        yield (
            f"Costs and gaps are means over the members. {ONE_FOR_ALL} plays on every member the "
            f"optimum of member {solver.model.central_member}, the nearest to the middle."
        )
    if own_row(solver):
        yield from (*solver.solution.notes, *solver.tick_notes)
    if Capabilities.OPTIMUM in capabilities:
        return
    if solver.has_best_known:
        yield from reference(solver).notes
    elif Capabilities.LOWER_BOUND not in capabilities:
        yield f"Nothing is known of the optimum, so there are no gaps. {solver.refusal()}"
    elif Capabilities.BRACKET in capabilities:
        yield bracket_note(baseline(solver), solver.solution.cost)
    else:
        yield (
            "Too large to solve: rules are tuned, and all policies scored, by simulation on common "
            f"random numbers. No policy costs less than {baseline(solver):.7g}."
        )
    if skipped := [name for name in solver.fitting_rules if name not in solver.usable_rules]:
        yield f"Left out, since they need more than the solver gives here: {', '.join(skipped)}."

"""Checks a user's `outcomes` against their own simulator, before any number is given.

Episodes are played by the optimal policy and by random ones. Each step must be possible under the
outcomes. Over many steps, each field of the next state, and the cost, must have the mean that the
outcomes give. A fault that no played step meets, or that is within their noise, is missed.
"""

import hashlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from maintgym.envs.adapters.batch import COST, ELAPSED, Batch
from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError
from maintgym.exact.agreement import Expectations, disagreement, expectations
from maintgym.exact.period_mdp.algorithms import Tables
from maintgym.exact.period_mdp.grid import StateGrid
from maintgym.exact.period_mdp.problem import Outcome, PeriodMDP

STEPS = 100_000
CONFIRMING_STEPS = 2_000_000
"""A doubt is settled on these, so that rare costs which were listed by their mean can show."""
LEAST_EPISODES = 64
EXPLORATION = np.array([0, 0.2, 1, 1])
"""The share of random actions, in successive episodes."""
HABITS = np.array([0, 0, 0, 0.8])
"""The share of those that are the episode's own favourite, which leads to extreme states."""
SAMPLED_STATES = 256
LEAST_GROUP = 100
"""A cost that was seen in fewer steps than this says nothing of its mean."""


class _Steps(NamedTuple):
    """Simulated steps, as indices of the grid. Quantities have a column for each step."""

    states: np.ndarray
    actions: np.ndarray
    real: np.ndarray
    """By quantity: each column of the next state, the cost, and the cost plus the next value."""
    listed: np.ndarray
    """The same quantities' `Expectations`, along a first axis."""


def check_next_state(grid: StateGrid, period: int, outcome: Outcome) -> None:
    """Refuse an outcome whose next state the grid would round, or could not hold."""
    probability, _, state = outcome
    said = f"In period {period}, an outcome of {type(grid.model).__name__}"

    def first(is_faulty: np.ndarray, values: np.ndarray) -> float | None:
        """Return the first faulty value that can occur, if any."""
        is_faulty, values = np.broadcast_arrays(is_faulty & (np.asarray(probability) > 0), values)
        return values[is_faulty][0] if is_faulty.any() else None

    for axis in grid.axes:
        if axis.name not in state:
            raise InputError(f"{said} has no {axis.name}. Give every field of the next state.")
        values = np.asarray(state[axis.name])
        if values.dtype.kind != "f":  # only floats can hold a fraction
            continue
        for column in np.moveaxis(values, -1, 0) if axis.size else [values]:
            if (value := first(column != np.rint(column), column)) is not None:
                raise InputError(
                    f"{said} has a {axis.name} of {value:g}, which is not a whole number. Count it "
                    "in smaller units, in step too."
                )
    periods = np.asarray(state.get("period", period + 1))
    if (later := first(periods != period + 1, periods)) is not None:
        raise InputError(
            f"{said} leads to period {later:g}. Every step takes one period, so add a field that "
            "counts down the periods of a longer job."
        )


def sampled_outcomes(problem: PeriodMDP[Model]) -> bytes:
    """Return a digest of the outcomes of a fixed sample of pairs. It shows edits to their code."""
    grid = problem.grid
    rng = np.random.default_rng(0)
    digest = hashlib.sha256()
    for period in sorted({0, grid.periods // 2, grid.periods - 1}):
        states = rng.choice(grid.count(period), min(grid.count(period), SAMPLED_STATES), False)
        rows, actions = np.nonzero(grid.allowed(period, states))
        for block in problem.transitions(period, states[rows], actions):
            digest.update(np.array([block.probability, block.cost, block.target]).tobytes())
    return digest.digest()


def check_outcomes(problem: PeriodMDP[Model], best: Tables) -> None:
    """Refuse a problem that disagrees with its model's simulator, and say where."""
    if not _doubt(problem, best, STEPS, seed=0):
        return
    if doubt := _doubt(problem, best, CONFIRMING_STEPS, seed=1):
        raise _disagreement(problem, doubt)


def _disagreement(problem: PeriodMDP[Model], fault: str) -> InputError:
    name = type(problem.model).__name__
    return InputError(f"The solver of {name} disagrees with its simulator: {fault}")


def _doubt(problem: PeriodMDP[Model], best: Tables, steps: int, seed: int) -> str | None:
    """Describe a mean that the simulator and the outcomes disagree on, if there is one."""
    episodes = max(steps // problem.grid.periods, LEAST_EPISODES)
    parts = list(_played(problem, best, episodes, np.random.default_rng(seed)))
    states, actions, real, listed = (
        np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)
    )
    _, firsts, cases = np.unique(
        states * problem.grid.action_count + actions, return_index=True, return_inverse=True
    )
    names = [f"the next {name}" for name in _column_names(problem)]
    names += ["the cost", "the cost with all that follows"]

    # The narrowest groups come first, since they say best where the fault is.
    for groups in cases, actions, np.zeros_like(actions):
        for quantity, name in enumerate(names):
            mean, variance, reach = listed[:, quantity]
            expected = Expectations(mean=mean, variance=variance, reach=reach)
            excess = disagreement(real[quantity], expected, groups)
            counts = np.bincount(groups)
            if name.startswith("the cost"):
                excess[counts < LEAST_GROUP] = 0
                if groups is cases:  # one state may not have met its rare costs
                    excess = excess.clip(0)
            if not excess.any():
                continue
            group = int(np.where(excess, counts, 0).argmax())
            where = "over all steps"
            if groups is cases:
                where = _case(problem, states[firsts[group]], actions[firsts[group]])
            elif groups is actions:
                where = f"for the action {problem.grid.actions[group]}"
            said = expected.mean[groups == group].mean()
            return (
                f"{where}, {name} averaged {said + excess[group]:.4g} in {counts[group]:,} "
                f"simulated steps, and outcomes gives {said:.4g}. Correct outcomes or step. List "
                "a rare cost as an outcome of its own."
            )
    return None


def _case(problem: PeriodMDP[Model], state: int, action: int) -> str:
    return f"for the state {_named(problem, state)} and the action {problem.grid.actions[action]}"


def _named(problem: PeriodMDP[Model], state: int) -> dict[str, object]:
    fields = vars(problem.grid.fields(0, np.array([state])))
    return {name: values[0].tolist() for name, values in fields.items()}


def _column_names(problem: PeriodMDP[Model]) -> list[str]:
    return [axis.name for axis in problem.grid.axes for _ in range(axis.width)]


def _played(
    problem: PeriodMDP[Model], best: Tables, episodes: int, rng: np.random.Generator
) -> Iterator[_Steps]:
    """Play some episodes side by side, and yield each period's steps."""
    model = problem.model
    grid = problem.grid
    batch = Batch(model, episodes)
    batch.restart(rng, batch.everyone)
    playing = batch.everyone.copy()
    states = grid.index(0, grid.read(batch.observations))
    _check_initial_states(problem, states)
    exploration = np.resize(EXPLORATION, episodes)
    habits = np.resize(HABITS, episodes)
    favourites = rng.integers(grid.action_count, size=episodes)

    for period in range(grid.periods):
        at_random = rng.integers(grid.action_count, size=episodes)
        at_random = np.where(rng.random(episodes) < habits, favourites, at_random)
        asked = np.where(
            rng.random(episodes) < exploration, at_random, best.actions[period][states]
        )
        rows = grid.actions[asked].reshape(episodes, -1).astype(float)
        batch.advance(rows, playing)  # it changes the rows to the actions as played

        state = grid.read(batch.observations)
        reached = grid.index(period + 1, state)
        later = best.values[period + 1]
        _check_clock(problem, period, batch, playing, state["period"], later[reached])
        actions = grid.action_index(rows.astype(int))
        costs = batch.report[COST]
        yield _compared(
            problem, period, later, *(x[playing] for x in (states, actions, reached, costs))
        )
        playing = playing & ~batch.ended
        states = reached
        if not playing.any():
            return


def _check_initial_states(problem: PeriodMDP[Model], states: np.ndarray) -> None:
    """Refuse `openings` that `start` does not bear out."""
    if problem.initial.draws:  # they were estimated from `start` itself
        return
    listed = problem.initial_mass()
    counts = np.bincount(states, minlength=len(listed))
    for state in np.flatnonzero(counts + listed).tolist():
        share = listed[state]
        # Whether an episode begins in this state is a Bernoulli trial.
        reach = max(share, 1 - share) if 0 < share < 1 else 0
        expected = Expectations(
            mean=np.full(len(states), share),
            variance=np.full(len(states), share * (1 - share)),
            reach=np.full(len(states), reach),
        )
        if (counts[state] and not share) or disagreement(states == state, expected, 0 * states):
            raise _disagreement(
                problem,
                f"{counts[state] / len(states):.2%} of {len(states):,} episodes began in the state "
                f"{_named(problem, state)}, and openings gives {share:.2%}. Correct it or start.",
            )


def _check_clock(
    problem: PeriodMDP[Model],
    period: int,
    batch: Batch,
    playing: np.ndarray,
    periods: np.ndarray,
    values: np.ndarray,
) -> None:
    """Refuse a step that is not one period, or an end that the solver does not know of."""
    model = problem.model
    going_on = playing & ~batch.ended
    elapsed = batch.report[ELAPSED][playing]
    if model.gamma < 1 and np.any(elapsed != 1):
        raise InputError(
            f"{type(model).__name__}.step gave {elapsed[elapsed != 1][0]:g} as the time elapsed, "
            "but the discount is for one step, whatever it takes. Return 1, or leave out discount."
        )
    if np.any(periods[going_on] != period + 1):
        fault = (
            f"a step went from period {period} to {periods[going_on & (periods != period + 1)][0]}"
        )
        raise _disagreement(problem, f"{fault}. Every step must take one period.")
    if period + 1 == problem.grid.periods and going_on.any() and model.step_limit != period + 1:
        fault = f"an episode went on after the last period, {period}"
        raise _disagreement(problem, f"{fault}. Have step return True when period is at its high.")
    if np.any(abs(values[playing & batch.ended]) > 1e-9 * abs(values).max()):
        raise _disagreement(
            problem,
            f"an episode ended in period {period}, and outcomes goes on to count costs. Let an end "
            "lead to a state that costs nothing and is never left.",
        )


def _compared(
    problem: PeriodMDP[Model],
    period: int,
    later: np.ndarray,
    states: np.ndarray,
    actions: np.ndarray,
    reached: np.ndarray,
    costs: np.ndarray,
) -> _Steps:
    """Set one period's real steps beside their listed outcomes. `later` has the next values."""
    grid = problem.grid
    codes, pair_of = np.unique(states * grid.action_count + actions, return_inverse=True)
    blocks = []
    for block in problem.transitions(period, *np.divmod(codes, grid.action_count)):
        possible = np.nonzero(block.probability > 0)
        parts = block.probability[possible], block.cost[possible], block.target[possible]
        blocks.append((block.rows.start + possible[1], *parts))
    pairs, probabilities, listed_costs, targets = map(np.concatenate, zip(*blocks, strict=True))

    # After the last period the state matters to nothing.
    matters = period + 1 < grid.periods
    count = grid.count(period + 1)
    is_listed = np.isin(pair_of * count + reached, pairs * count + targets)
    if matters and not is_listed.all():
        step = is_listed.argmin()
        raise _disagreement(
            problem,
            f"in period {period}, {_case(problem, states[step], actions[step])}, the simulator "
            f"reached {_named(problem, reached[step])}, which outcomes gives no probability. "
            "Correct outcomes or step.",
        )

    def quantities(arrivals: np.ndarray, paid: np.ndarray) -> list[np.ndarray]:
        columns = np.unravel_index(arrivals if matters else 0 * arrivals, grid.shapes[period + 1])
        return [*columns, paid, paid + problem.model.gamma * later[arrivals]]

    listed = [
        expectations(pairs, probabilities, values).at(pair_of)
        for values in quantities(targets, listed_costs)
    ]
    real = np.array(quantities(reached, costs))
    return _Steps(states=states, actions=actions, real=real, listed=np.stack(listed, axis=1))

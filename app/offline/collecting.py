"""`collect` plays a policy on a batch of episodes, and logs each step."""

from __future__ import annotations

import math
from collections.abc import Iterator
from numbers import Real

import numpy as np
from gymnasium import spaces

from maintgym.envs.adapters.batch import Batch
from maintgym.envs.core.model import Model, counts_failures
from maintgym.envs.engine import actions
from maintgym.envs.engine.kernels import COST, ELAPSED, FAILURES
from maintgym.envs.errors import InputError, TooLargeError, whole_number
from maintgym.envs.lookup import EnvLike
from maintgym.envs.simulation.actor import Actor
from maintgym.envs.simulation.episodes import generators, is_consistent, rows_at_once
from maintgym.envs.simulation.policies import Policy, PolicyLike
from maintgym.exact.scoring.settings import actor_for
from maintgym.offline.datasets import MAX_BYTES, Columns, Dataset, dataset_of
from maintgym.offline.exploration import drawer

OTHER_BYTES = 50
"""About what a row takes, beside its observations and its masks."""


def collect(
    env: EnvLike, policy: PolicyLike, episodes: int, explore: float = 0, seed: int = 0
) -> Dataset:
    """Play a policy, and log each step with the probability of its action.

    A logged action is the one that was played, after any mask. Its probability is that of all the
    actions which are played as it, given the observation and anything that the policy remembers.
    Under one seed and with no exploring, a deterministic policy plays the episodes of `simulate`.

    Args:
        env: An environment, a model, a model's name or a scenario's path. Its actions must be
            finite. Unknown wrappers are left out, with a warning.
        policy: A function from one observation or a batch to actions or their probabilities, an
            SB3 model, an agent, or a solution. An SB3 model takes its likeliest action.
        episodes: How many to play. Their rows may take 4 GB.
        explore: The probability that an action is instead uniform among the allowed ones.
        seed: Decides the draws.

    Returns:
        The steps, episode by episode.

    Raises:
        InputError: The actions are continuous, or the policy draws its own random numbers, so that
            its probabilities are unknown.
        TooLargeError: The rows would take too much memory.

    Example:
        >>> import maintgym
        >>> best = maintgym.exact.solve("lot-sizing")
        >>> data = maintgym.collect("lot-sizing", best, episodes=100, explore=0.1)
        >>> data.observations.shape, bool(data.probabilities.max() >= 0.9)
        ((1000, 3), True)
    """
    episodes = whole_number("episodes", episodes, 1)
    seed = whole_number("seed", seed, 0)
    if isinstance(explore, bool) or not (isinstance(explore, Real) and 0 <= float(explore) <= 1):
        raise InputError(f"explore must be a probability from 0 to 1, not {explore!r:.60}.")
    actor = actor_for(env, policy)
    model = actor.model
    if isinstance(model.action_space(), spaces.Box):
        raise InputError('collect needs finite actions. Set actions="discrete".')
    _require_room(model, episodes * (model.step_limit or model.declared.horizon or 1))
    _require_known_probabilities(actor)

    parts = []
    rows = 0
    for part in _steps(actor, episodes, float(explore), seed):
        parts.append(part)
        rows += len(part["step"])
        _require_room(model, rows)
    return dataset_of(model, _by_episode(parts))


def _require_room(model: Model, rows: int) -> None:
    """Refuse so many rows, if they would take more memory than is allowed."""
    observed = sum(feature.width for feature in model.features)
    masks = sum(actions.levels(model.action_space()))
    most = MAX_BYTES // (8 * observed + masks + OTHER_BYTES)
    if rows > most:
        raise TooLargeError(
            f"episodes: they would have {rows:,} steps or more, and {MAX_BYTES / 1e9:g} GB holds "
            f"{most:,}. Collect fewer at a time, each with its own seed."
        )


def _require_known_probabilities(actor: Actor) -> None:
    """Refuse a function whose answer is seen to depend on more than the observation."""
    if isinstance(actor.policy, Policy) or is_consistent(actor) or actor.adapter.has_memory:
        return
    raise InputError(
        "The policy gave two answers to one observation, so the probability of its action is "
        "unknown. If it is random, return its action probabilities. If it has memory, pass that "
        "through predict(observation, state, episode_start)."
    )


def _steps(actor: Actor, episodes: int, explore: float, seed: int) -> Iterator[Columns]:
    """Yield the rows of each step of a batch, with the number of their `episode` and `step`."""
    model = actor.model
    draw = drawer(model, explore)
    width = rows_at_once(actor, min(episodes, model.declared.batch_size))
    events, choices = generators(seed)
    batch = Batch(model, width)
    batch.refuse_endless()
    actor.begin(batch.last_step, choices)
    batch.restart(events, batch.everyone)

    episode = np.arange(width)
    step = np.zeros(width, int)
    started = width
    while (playing := episode < episodes).any():
        seen = batch.observations.copy()
        drawn = draw(batch, actor(batch.observations, step == 0), choices)
        batch.advance(actions.to_rows(actor.space, drawn.actions, width), playing)
        is_cut = (step + 1 == (model.step_limit or math.inf)) & playing
        failures = batch.report[FAILURES] if counts_failures(model) else np.full(width, np.nan)
        columns = {
            "episode": episode,
            "step": step,
            "observations": seen,
            "actions": drawn.actions,
            "rewards": 0.0 - batch.report[COST],  # plain negation would turn 0 into -0
            "next_observations": batch.observations,
            "terminations": batch.ended,
            "truncations": is_cut,
            "probabilities": drawn.probabilities,
            "masks": drawn.masks,
            "elapsed": batch.report[ELAPSED],
            "failures": failures,
        }
        if playing.all():
            yield {name: values.copy() for name, values in columns.items()}
        else:
            yield {name: values.compress(playing, axis=0) for name, values in columns.items()}

        # A row opens the next episode as soon as its own has ended, as in a simulation.
        is_over = batch.ended | is_cut
        step = np.where(is_over, 0, step + playing)
        count = int(is_over.sum())
        episode[is_over] = started + np.arange(count)
        started += count
        if count:
            batch.restart(events, is_over)


def _by_episode(parts: list[Columns]) -> Columns:
    """Join the rows of all the steps, and put them in order of episode."""

    def joined(name: str) -> np.ndarray:
        return np.concatenate([part.pop(name) for part in parts])  # popping frees the memory

    episode = joined("episode")
    lengths = np.bincount(episode)
    firsts = lengths.cumsum() - lengths
    order = np.empty(len(episode), np.int64)
    order[firsts[episode] + joined("step")] = np.arange(len(episode))
    return {name: joined(name).take(order, axis=0) for name in list(parts[0])}

"""Plays a policy's episodes on a bare model: in one batch, on every core, or step by step.

In one batch or in several, a seed's n-th episode is the same. Every episode that starts is played
to its end, since stopping at a step count would favour short ones. Discounts are running products,
since on some processors NumPy and Python round a power differently.
"""

import copy
import itertools
import math
import sys
from collections.abc import Iterator
from functools import partial
from threading import Event
from typing import NamedTuple

import numpy as np

from maintgym.envs.adapters.batch import Batch, drawn_starts
from maintgym.envs.core.features import encode
from maintgym.envs.core.model import Model
from maintgym.envs.engine.actions import from_rows, to_rows
from maintgym.envs.engine.threads import in_order
from maintgym.envs.simulation.actor import Actor
from maintgym.envs.simulation.adapter import Form
from maintgym.envs.simulation.policies import Policy
from maintgym.envs.simulation.probabilities import sample

COHORT_CELLS = 2**18
"""Numbers in the states of one thread's batch. Large arrays leave Python's lock free for others."""
CHECKED_EPISODES = 128
CHECKED_STEPS = 12
"""How much is played to find out whether a policy answers consistently."""
ANSWER_TOLERANCE = 1e-4
"""How far two answers may differ, through rounding, and still count as the same."""
TRIAL_EPISODES = 7
"""The rows in the one batch that is shown to a policy to find out which `Form` it takes."""


class Finished(NamedTuple):
    """Some episodes that have just ended."""

    numbers: np.ndarray
    """Each one's place among the seed's episodes, counted from 0."""
    totals: np.ndarray
    """Discounted, with the rows of a batch's report, and a column for each episode."""
    steps: int
    """How many steps were taken since the last episodes were reported."""


def play_episodes(actor: Actor, episodes: int, seed: int) -> Iterator[Finished]:
    """Play episodes on the actor's model, on every core if that is safe. Yield them as they end."""
    model = actor.model
    # Only solutions and rules are known to be safe in threads; a network keeps state as it works.
    is_stateless = type(actor.policy) is Policy and not actor.filter
    if episodes > model.declared.batch_size and is_stateless and not model.kernels.loops.foreign:
        return _in_threads(actor, episodes, seed)
    return _in_one_batch(actor, episodes, seed)


def generators(seed: int) -> list[np.random.Generator]:
    """Return a generator for the model's events, and one for a random policy's choices.

    They are kept apart so that all policies meet the same events.
    """
    return np.random.default_rng(seed).spawn(2)


def _in_one_batch(actor: Actor, episodes: int, seed: int) -> Iterator[Finished]:
    """Play in one batch, where each row opens the next episode once its own has ended.

    Rows keep their places, so a policy with memory can follow them.
    """
    model = actor.model
    width = rows_at_once(actor, min(episodes, model.declared.batch_size))
    events, choices = generators(seed)
    batch = Batch(model, width)
    batch.refuse_endless()
    actor.begin(batch.last_step, choices)
    batch.restart(events, batch.everyone)

    playing = batch.everyone.copy()
    starts = batch.everyone.copy()
    numbers = np.arange(width)
    lengths = np.zeros(width, dtype=int)
    discounts = np.ones(width)
    totals = np.zeros_like(batch.report)
    started = width
    steps = 0
    limit = model.step_limit

    while playing.any():
        actions = sample(actor.space, actor(batch.observations, starts), choices)
        batch.advance(to_rows(actor.space, actions, width), playing)
        totals += batch.report if model.gamma == 1 else batch.report * discounts
        discounts *= model.gamma
        steps += int(np.count_nonzero(playing))
        lengths += playing

        starts = (batch.ended | (lengths == limit)) if limit else batch.ended.copy()
        over = np.flatnonzero(starts)
        if not len(over):
            continue
        yield Finished(numbers=numbers[over], totals=totals[:, over], steps=steps)

        steps = 0
        totals[:, over] = 0
        lengths[over] = 0
        discounts[over] = 1
        numbers[over] = started + np.arange(len(over))
        playing[over] = numbers[over] < episodes
        started += len(over)
        batch.restart(events, starts)  # idle rows too, so the policy sees only live states


# On every core.


class _Cohort(NamedTuple):
    """Consecutive episodes that one thread plays together."""

    first_number: int
    initial_states: np.ndarray
    seeds: np.ndarray
    """The seed of each episode's own stream of draws."""


class ShrinkingBatch(Batch):
    """Episodes that start together, and leave the batch as they end. Each thread plays its own."""

    def __init__(self, model: Model, initial_states: np.ndarray, seeds: np.ndarray) -> None:
        super().__init__(model, len(seeds))
        self.refuse_endless()
        self._states = np.array(initial_states, float, order="C")
        self._streams = seeds[:, None].copy()
        visible = self.observations.shape[1]
        self.observations[:] = encode(model.features, initial_states[:, :visible])

    def keep(self, rows: np.ndarray) -> None:
        """Drop every episode but those in `rows`, none of which has ended."""
        self._states = self._states.take(rows, axis=0)
        self._streams = self._streams.take(rows, axis=0)
        self.observations = self.observations.take(rows, axis=0)
        self.report = np.empty((len(self.report), len(rows)))
        self.ended = self.ended[: len(rows)]
        self.everyone = self.everyone[: len(rows)]


def _in_threads(actor: Actor, episodes: int, seed: int) -> Iterator[Finished]:
    """Play cohorts on every core, and yield them in order."""
    abandoned = Event()
    job = partial(_play_cohort, actor, abandoned)
    return in_order(job, _cohorts(actor.model, episodes, seed), abandoned)


def _cohorts(model: Model, episodes: int, seed: int) -> Iterator[_Cohort]:
    """Draw initial states as one batch would, and split them alike on any number of cores."""
    events, _ = generators(seed)
    first = 0
    while first < episodes:
        states, seeds = drawn_starts(model, events, model.declared.batch_size)
        states = states[: episodes - first]
        seeds = seeds[: episodes - first]

        count = min(math.ceil(states.size / COHORT_CELLS), len(seeds))
        parts = zip(np.array_split(states, count), np.array_split(seeds, count), strict=True)
        for own_states, own_seeds in parts:
            yield _Cohort(first_number=first, initial_states=own_states, seeds=own_seeds)
            first += len(own_seeds)


def _play_cohort(actor: Actor, abandoned: Event, cohort: _Cohort) -> Finished:
    """Play a cohort's episodes to their ends, or until the caller has `abandoned` them."""
    model = actor.model
    batch = ShrinkingBatch(model, cohort.initial_states, cohort.seeds)
    choices = np.random.default_rng(cohort.seeds[0])
    live = np.arange(len(cohort.seeds))
    totals = np.zeros_like(batch.report)
    ended_numbers = []
    ended_totals = []
    steps = 0
    discount = 1.0

    for _ in range(model.step_limit or sys.maxsize):
        actions = sample(actor.space, actor(batch.observations), choices)
        batch.advance(to_rows(actor.space, actions, len(live)), batch.everyone)
        totals += batch.report if model.gamma == 1 else batch.report * discount
        discount *= model.gamma
        steps += len(live)

        if batch.ended.all() or abandoned.is_set():
            break
        if batch.ended.any():
            over = np.flatnonzero(batch.ended)
            ended_numbers.append(live[over])
            ended_totals.append(totals.take(over, axis=1))
            going = np.flatnonzero(~batch.ended)
            live = live[going]
            totals = totals.take(going, axis=1)
            batch.keep(going)

    return Finished(
        numbers=cohort.first_number + np.concatenate([*ended_numbers, live]),
        totals=np.hstack([*ended_totals, totals]),
        steps=steps,
    )


# Step by step.


class Frame(NamedTuple):
    """One step of several episodes. Only the rows that are `playing` count."""

    observations: np.ndarray
    answer: np.ndarray
    """What the policy returned: actions, or their probabilities."""
    actions: np.ndarray
    report: np.ndarray
    """The step's cost, time, cost by kind and failures, with a column for each episode."""
    playing: np.ndarray


def trace(actor: Actor, episodes: int, seed: int) -> Iterator[Frame]:
    """Play a few episodes side by side, and yield every step."""
    events, choices = generators(seed)
    batch = Batch(actor.model, episodes)
    batch.refuse_endless()
    actor.begin(batch.last_step, choices)
    batch.restart(events, batch.everyone)
    playing = batch.everyone.copy()
    starts = batch.everyone.copy()

    for _ in range(actor.model.step_limit or sys.maxsize):
        seen = batch.observations.copy()
        answer = np.array(actor(seen, starts))
        rows = to_rows(actor.space, sample(actor.space, answer, choices), episodes)
        batch.advance(rows, playing)
        yield Frame(
            observations=seen,
            answer=answer,
            actions=from_rows(actor.space, rows),
            report=batch.report.copy(),
            playing=playing,
        )

        playing = playing & ~batch.ended
        if not playing.any():
            return
        starts = batch.ended.copy()
        batch.restart(events, starts)


def is_consistent(actor: Actor) -> bool:
    """Return whether a policy that has played briefly answers the same in another order."""
    actor = copy.copy(actor)
    actor.remembers = False  # the filter's memory is ours, and no part of the policy
    frames = list(itertools.islice(trace(actor, CHECKED_EPISODES, seed=0), CHECKED_STEPS))
    if actor.adapter.has_memory:
        return False

    # The rows are shuffled too, since a counter can survive a mere reversal.
    order = np.random.default_rng(0).permutation(CHECKED_EPISODES)
    return all(
        np.allclose(actor(frame.observations[order]), frame.answer[order], atol=ANSWER_TOLERANCE)
        for frame in reversed(frames)
    )


def rows_at_once(actor: Actor, most: int) -> int:
    """Return how many episodes a policy can play side by side: `most`, or else 1.

    A function of one observation that keeps its own memory can follow only one episode.
    """
    if actor.adapter.form is None and not isinstance(actor.policy, Policy):
        next(trace(actor, TRIAL_EPISODES, seed=0))  # one step settles the form
    if actor.adapter.form in (None, Form.BATCH) or actor.adapter.has_memory:
        return most
    return most if is_consistent(actor) else 1

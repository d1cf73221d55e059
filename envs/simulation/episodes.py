"""Plays a policy's episodes on a bare model: in one batch, on every core, or step by step.

In one batch or in several, a seed's n-th episode is the same. Every episode that starts is played
to its end, since stopping at a step count would favour short ones. Discounts are running products,
since on some processors NumPy and Python round a power differently.
"""

import copy
import itertools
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

PART_CELLS = 2**18
"""Numbers in the states of one thread's batch. Large arrays leave Python's lock free for others."""


class Finished(NamedTuple):
    numbers: np.ndarray
    totals: np.ndarray
    """Discounted, with a column for each episode."""
    steps: int
    """Taken since the last were reported."""


class _Starts(NamedTuple):
    first: int
    states: np.ndarray
    seeds: np.ndarray


class ShrinkingBatch(Batch):
    """Episodes that start together, and leave the batch as they end. Each thread plays its own."""

    def __init__(self, model: Model, initial_states: np.ndarray, seeds: np.ndarray) -> None:
        super().__init__(model, len(seeds))
        self._states = np.array(initial_states, float, order="C")
        self._streams = seeds[:, None].copy()
        self.observations[:] = encode(
            model.features, initial_states[:, : self.observations.shape[1]]
        )

    def keep(self, rows: np.ndarray) -> None:
        self._states, self._streams = self._states.take(rows, 0), self._streams.take(rows, 0)
        self.observations = self.observations.take(rows, 0)
        self.report = np.empty((len(self.keys), len(rows)))
        self.ended, self.everyone = self.ended[: len(rows)], self.everyone[: len(rows)]


def play(actor: Actor, episodes: int, seed: int) -> Iterator[Finished]:
    # Only solutions and rules are known to be safe in threads; a network keeps state as it works.
    stateless = type(actor.policy) is Policy and not actor.filter
    if (
        episodes > actor.model.declared.batch_size
        and stateless
        and not actor.model.kernels.loops.foreign
    ):
        return _in_threads(actor, episodes, seed)
    return _in_one_batch(actor, episodes, seed)


def _in_one_batch(actor: Actor, episodes: int, seed: int) -> Iterator[Finished]:
    """Rows keep their places, so a policy with memory can follow them."""
    model, width = actor.model, rows_at_once(actor, min(episodes, actor.model.declared.batch_size))
    events, choices = np.random.default_rng(seed).spawn(2)
    batch = Batch(model, width)
    actor.begin(batch.last_step)
    batch.restart(events, batch.everyone)
    playing, starts = batch.everyone.copy(), batch.everyone.copy()
    numbers, lengths = np.arange(width), np.zeros(width, dtype=int)
    totals, started, steps = np.zeros_like(batch.report), width, 0
    limit, discounts = model.step_limit, np.ones(width)

    while playing.any():
        actions = sample(actor.space, actor(batch.observations, starts), choices)
        batch.advance(to_rows(actor.space, actions, width), playing)
        totals += batch.report if model.gamma == 1 else batch.report * discounts
        discounts *= model.gamma
        steps += int(np.count_nonzero(playing))
        lengths += playing
        starts = batch.ended | (lengths == limit) if limit else batch.ended.copy()
        over = np.flatnonzero(starts)
        if len(over):
            yield Finished(numbers[over], totals[:, over], steps)
            totals[:, over], lengths[over], discounts[over], steps = 0, 0, 1, 0
            numbers[over] = started + np.arange(len(over))
            playing[over] = numbers[over] < episodes
            started += len(over)
            batch.restart(events, starts)  # idle rows too, so the policy sees only live states


def _in_threads(actor: Actor, episodes: int, seed: int) -> Iterator[Finished]:
    abandoned = Event()
    job = partial(_play_part, actor, abandoned)
    return in_order(job, _initial_states(actor.model, episodes, seed), abandoned)


def _initial_states(model: Model, episodes: int, seed: int) -> Iterator[_Starts]:
    """Drawn as one batch draws them, and split in a way that does not depend on the cores."""
    events, first = np.random.default_rng(seed).spawn(2)[0], 0
    while first < episodes:
        drawn = drawn_starts(model, events, model.declared.batch_size)
        states, seeds = (part[: episodes - first] for part in drawn)
        parts = min(-(-states.size // PART_CELLS), len(seeds))
        for part in zip(np.array_split(states, parts), np.array_split(seeds, parts), strict=True):
            yield _Starts(first, *part)
            first += len(part[1])


def _play_part(actor: Actor, abandoned: Event, initial_states: _Starts) -> Finished:
    model = actor.model
    batch = ShrinkingBatch(actor.model, initial_states.states, initial_states.seeds)
    choices = np.random.default_rng(initial_states.seeds[0])
    live = np.arange(len(initial_states.seeds))
    totals, steps, numbers, ended = np.zeros_like(batch.report), 0, [], []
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
            over, going = np.flatnonzero(batch.ended), np.flatnonzero(~batch.ended)
            numbers.append(live[over])
            ended.append(totals.take(over, 1))
            live, totals = live[going], totals.take(going, 1)
            batch.keep(going)
    order = initial_states.first + np.concatenate([*numbers, live])
    return Finished(order, np.hstack([*ended, totals]), steps)


class Frame(NamedTuple):
    """One step of several episodes. Only the rows that are `playing` count."""

    observations: np.ndarray
    answer: np.ndarray
    actions: np.ndarray
    report: np.ndarray
    playing: np.ndarray


def trace(actor: Actor, episodes: int, seed: int) -> Iterator[Frame]:
    """Play a few episodes side by side, and yield every step."""
    events, choices = np.random.default_rng(seed).spawn(2)
    batch = Batch(actor.model, episodes)
    actor.begin(batch.last_step)
    batch.restart(events, batch.everyone)
    playing, starts = batch.everyone.copy(), batch.everyone.copy()
    for _ in range(actor.model.step_limit or sys.maxsize):
        seen = batch.observations.copy()
        answer = np.array(actor(seen, starts))
        rows = to_rows(actor.space, sample(actor.space, answer, choices), episodes)
        batch.advance(rows, playing)
        yield Frame(seen, answer, from_rows(actor.space, rows), batch.report.copy(), playing)
        playing, starts = playing & ~batch.ended, batch.ended.copy()
        if not playing.any():
            return
        batch.restart(events, starts)


def is_consistent(actor: Actor) -> bool:
    """Play briefly, then ask again in another order: the answers must be the same."""
    actor = copy.copy(actor)
    actor.remembers = False  # the filter's memory is ours, and no part of the policy
    frames = list(itertools.islice(trace(actor, episodes=128, seed=0), 12))
    order = np.random.default_rng(0).permutation(128)  # a counter can survive a mere reversal
    return not actor.adapter.has_memory and all(
        np.allclose(actor(frame.observations[order]), frame.answer[order], atol=1e-4)
        for frame in reversed(frames)
    )


def rows_at_once(actor: Actor, most: int) -> int:
    """A function of one observation that keeps its own memory can follow only one episode."""
    if actor.adapter.form is None and not isinstance(actor.policy, Policy):
        next(trace(actor, episodes=7, seed=0))
    if actor.adapter.form in (None, Form.BATCH) or actor.adapter.has_memory:
        return most
    return most if is_consistent(actor) else 1

"""Scores a policy by playing whole episodes."""

import math
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from scipy.special import stdtrit

from maintgym.envs.adapters.batch import COST, ELAPSED, Batch
from maintgym.envs.engine.actions import from_rows, to_rows
from maintgym.envs.errors import whole_number
from maintgym.envs.scoring.policies import Actor, are_probabilities

WIDTH = 4096
KEPT_EPISODES = 1_000_000
QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95, 0.99)


@dataclass(frozen=True)
class Simulation:
    """A policy's simulated cost: a mean total, or for a renewal model a ratio of sums."""

    cost: float
    stderr: float
    interval: tuple[float, float]
    """A 95% confidence interval for the cost."""
    by_kind: dict[str, float]
    """The parts of `cost`."""
    quantiles: dict[float, float]
    """Of one episode's total cost."""
    worst_mean: float
    """The mean total cost of the dearest 5% of episodes."""
    episodes: int
    steps: int
    episode_costs: np.ndarray = field(repr=False, compare=False)
    """The totals of the first million episodes, from which the spread is taken."""

    def to_dict(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "episode_costs"}


class Frame(NamedTuple):
    """One step of several episodes. Only the rows that are `playing` count."""

    observations: np.ndarray
    answer: np.ndarray
    actions: np.ndarray
    report: np.ndarray
    playing: np.ndarray


def simulate(
    env: Any, policy: Any, episodes: int = 100_000, seed: int = 0, *, made_for: Any = None
) -> Simulation:
    """Play `episodes` whole episodes. With one seed, all policies meet the same random draws."""
    episodes = whole_number("episodes", episodes, 2)
    actor = Actor(env, policy, made_for)
    model = actor.model
    kept = np.empty(min(episodes, KEPT_EPISODES))
    sums, products = np.zeros(2 + len(model.cost_kinds)), np.zeros((2, 2))
    origin, steps = np.zeros(2), 0
    for numbers, totals, played in _play(actor, episodes, whole_number("seed", seed, 0)):
        if not model.renewal:
            totals[ELAPSED] = 1  # a mean is then the same ratio of sums
        kept[numbers[numbers < len(kept)]] = totals[COST, numbers < len(kept)]
        # Moments about the first episodes' mean do not cancel when the spread is small.
        origin = totals[:2].mean(axis=1) if not steps else origin
        centred = totals[:2] - origin[:, None]
        sums, products, steps = sums + totals.sum(axis=1), products + centred @ centred.T, played

    cost, drift = sums[COST] / sums[ELAPSED], sums[:2] / episodes - origin
    covariance = (products - episodes * np.outer(drift, drift)) / (episodes - 1)
    gradient = np.array([1, -cost]) * episodes / sums[ELAPSED]  # the delta method
    stderr = math.sqrt(max(gradient @ covariance @ gradient, 0) / episodes)
    margin = float(stdtrit(episodes - 1, 0.975)) * stderr
    ranked = np.sort(kept)
    return Simulation(
        cost=float(cost),
        stderr=stderr,
        interval=(float(cost - margin), float(cost + margin)),
        by_kind=dict(zip(model.cost_kinds, (sums[2:] / sums[ELAPSED]).tolist(), strict=True)),
        quantiles=dict(zip(QUANTILES, np.quantile(ranked, QUANTILES).tolist(), strict=True)),
        worst_mean=float(ranked[-math.ceil(len(ranked) / 20) :].mean()),
        episodes=episodes,
        steps=steps,
        episode_costs=kept,
    )


def _play(actor: Actor, episodes: int, seed: int) -> Iterator[tuple[np.ndarray, np.ndarray, int]]:
    """Yield finished episodes: their numbers, their discounted totals, and the steps so far.

    Every episode that starts is played to its end, since stopping at a step count would favour
    short ones. Rows keep their places, so a policy with memory can follow them.
    """
    model, width = actor.model, min(episodes, WIDTH)
    world, dice = np.random.default_rng(seed).spawn(2)
    batch = Batch(model, width)
    batch.restart(world, batch.everyone)
    playing, starts = batch.everyone.copy(), batch.everyone.copy()
    numbers, ages = np.arange(width), np.zeros(width, dtype=int)
    totals, started, steps = np.zeros_like(batch.report), width, 0
    limit = model.step_limit

    while playing.any():
        actions = sample(actor.space, actor(batch.observations, starts), dice)
        batch.advance(to_rows(actor.space, actions, width), playing)
        totals += batch.report if model.gamma == 1 else batch.report * model.gamma**ages
        steps += int(np.count_nonzero(playing))
        ages += playing
        starts = batch.ended | (ages == limit) if limit else batch.ended.copy()
        over = np.flatnonzero(starts)
        if len(over):
            yield numbers[over], totals[:, over], steps
            totals[:, over], ages[over] = 0, 0
            numbers[over] = started + np.arange(len(over))
            playing[over] = numbers[over] < episodes
            started += len(over)
            batch.restart(world, starts)  # idle rows too, so the policy sees only live states


def sample(space: spaces.Space, answer: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A policy's answer as actions, drawn if it gave probabilities."""
    if not are_probabilities(space, answer):
        return answer
    if isinstance(space, spaces.MultiBinary):
        return rng.random(answer.shape) < answer
    sums = answer.cumsum(axis=1)
    return (sums <= rng.random((len(answer), 1)) * sums[:, -1:]).sum(axis=1)


def watch(actor: Actor, episodes: int, seed: int) -> Iterator[Frame]:
    """Play a few episodes side by side, and yield every step."""
    world, dice = np.random.default_rng(seed).spawn(2)
    batch = Batch(actor.model, episodes)
    batch.restart(world, batch.everyone)
    playing, starts = batch.everyone.copy(), batch.everyone.copy()
    for _ in range(actor.model.step_limit or sys.maxsize):
        seen = batch.observations.copy()
        answer = np.array(actor(seen, starts))
        rows = to_rows(actor.space, sample(actor.space, answer, dice), episodes)
        batch.advance(rows, playing)
        yield Frame(seen, answer, from_rows(actor.space, rows), batch.report.copy(), playing)
        playing, starts = playing & ~batch.ended, batch.ended.copy()
        if not playing.any():
            return
        batch.restart(world, starts)

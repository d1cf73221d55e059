"""Scores a policy by playing whole episodes."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import stdtrit

from maintgym.envs.adapters.batch import COST, ELAPSED, Batch
from maintgym.envs.core.model import Model
from maintgym.envs.engine.actions import to_rows
from maintgym.envs.errors import whole_number
from maintgym.envs.lookup import EnvLike, model_of
from maintgym.envs.scoring.actor import Actor
from maintgym.envs.scoring.asking import Asker
from maintgym.envs.scoring.playing import MAX_EPISODES, Episodes, play_stack
from maintgym.envs.scoring.policies import Policy, PolicyLike
from maintgym.envs.scoring.probabilities import sample
from maintgym.envs.scoring.provenance import WrappedError, actor_for, as_one
from maintgym.envs.scoring.stacks import Stack
from maintgym.envs.scoring.tracing import rows_at_once

WIDTH = 4096
KEPT_EPISODES = 1_000_000
QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95, 0.99)

Finished = tuple[np.ndarray, np.ndarray, int]
"""Some episodes' numbers, their discounted totals, and the steps taken so far."""


@dataclass(frozen=True)
class Simulation:
    """A policy's simulated cost, as `maintgym.simulate` returns it.

    Attributes:
        cost: The mean total cost, discounted if the model is; in a renewal model, the total cost
            over the total time.
        stderr: The standard error of `cost`.
        interval: A 95% confidence interval for `cost`.
        by_kind: The parts of `cost`, by the model's kinds of cost.
        quantiles: Of one episode's total cost, by share.
        worst_mean: The mean total cost of the dearest 5% of episodes.
        episodes: How many episodes were played.
        steps: How many steps they took.
        episode_costs: The totals of the first million episodes, from which the spread is taken.

    Example:
        >>> import maintgym
        >>> run = maintgym.simulate("lot-sizing", maintgym.exact.solve("lot-sizing"), 1000)
        >>> list(run.by_kind), run.steps
        (['setup', 'holding', 'lost_sales', 'pm', 'cm'], 10000)
    """

    cost: float
    stderr: float
    interval: tuple[float, float]
    by_kind: dict[str, float]
    quantiles: dict[float, float]
    worst_mean: float
    episodes: int
    steps: int
    episode_costs: np.ndarray = field(repr=False, compare=False)

    def to_dict(self) -> dict[str, Any]:
        """Every attribute but `episode_costs`, as plain data."""
        return {name: value for name, value in vars(self).items() if name != "episode_costs"}


def simulate(
    env: EnvLike,
    policy: PolicyLike,
    episodes: int = 100_000,
    seed: int = 0,
    *,
    made_for: EnvLike | None = None,
) -> Simulation:
    """Estimate a policy's cost by playing whole episodes. It needs no solver.

    If `env`'s wrappers change what is played, the episodes are played in a copy of them.

    Args:
        env: An environment, a model, a model's name or a scenario's path.
        policy: A function from one observation or a batch to actions or their probabilities,
            an SB3 model, an agent, or a solution. One with memory needs SB3's `predict`.
        episodes: How many episodes to play; at least 2.
        seed: Decides the draws. Under one seed, all policies start from the same machines.
        made_for: The model that `policy` was made for, if that is not `env`'s and the policy does
            not know it. States and decisions are then translated between the two.

    Returns:
        The cost, with its standard error, its parts and its spread.

    Raises:
        InputError: The policy does not fit the model, or gives an action outside its space.

    Example:
        >>> import maintgym
        >>> best = maintgym.exact.solve("lot-sizing")
        >>> run = maintgym.simulate("lot-sizing", best, episodes=10_000)
        >>> abs(run.cost - best.cost) < 4 * run.stderr
        True
    """
    episodes = whole_number("episodes", episodes, 2)
    seed = whole_number("seed", seed, 0)
    try:
        actor = actor_for(env, policy, made_for)
    except WrappedError as wrapped:
        stack, model = wrapped.copy_of_stack(), model_of(env)
        episodes = whole_number("episodes", episodes, 2, MAX_EPISODES)
        return summary_of(model, play_stack(stack, model, player(stack, policy), episodes, seed))
    return _summary(actor.model, episodes, _play(actor, episodes, seed))


def player(stack: EnvLike, policy: PolicyLike) -> Actor | Asker:
    """The policy, to be given just what the stack shows. One of ours is translated if need be."""
    model = model_of(stack)
    policy = as_one(model, policy)
    if isinstance(policy, Policy) and policy.model != model:
        return actor_for(model, policy)
    return Asker(policy, Stack(stack).action_space)


def summary_of(model: Model, played: Episodes) -> Simulation:
    count = len(played.regrets)
    return _summary(model, count, [(np.arange(count), played.totals.copy(), played.steps)])


def _summary(model: Model, episodes: int, finished: Iterable[Finished]) -> Simulation:
    kept = np.empty(min(episodes, KEPT_EPISODES))
    sums, products = np.zeros(2 + len(model.cost_kinds)), np.zeros((2, 2))
    origin, steps = np.zeros(2), 0
    for numbers, totals, played in finished:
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


def _play(actor: Actor, episodes: int, seed: int) -> Iterator[Finished]:
    """Yield episodes as they finish.

    Every episode that starts is played to its end, since stopping at a step count would favour
    short ones. Rows keep their places, so a policy with memory can follow them.
    """
    model, width = actor.model, rows_at_once(actor, min(episodes, WIDTH))
    events, choices = np.random.default_rng(seed).spawn(2)
    batch = Batch(model, width)
    actor.asker.begin(batch.reported)
    batch.restart(events, batch.everyone)
    playing, starts = batch.everyone.copy(), batch.everyone.copy()
    numbers, lengths = np.arange(width), np.zeros(width, dtype=int)
    totals, started, steps = np.zeros_like(batch.report), width, 0
    limit = model.step_limit

    while playing.any():
        actions = sample(actor.space, actor(batch.observations, starts), choices)
        batch.advance(to_rows(actor.space, actions, width), playing)
        totals += batch.report if model.gamma == 1 else batch.report * model.gamma**lengths
        steps += int(np.count_nonzero(playing))
        lengths += playing
        starts = batch.ended | (lengths == limit) if limit else batch.ended.copy()
        over = np.flatnonzero(starts)
        if len(over):
            yield numbers[over], totals[:, over], steps
            totals[:, over], lengths[over] = 0, 0
            numbers[over] = started + np.arange(len(over))
            playing[over] = numbers[over] < episodes
            started += len(over)
            batch.restart(events, starts)  # idle rows too, so the policy sees only live states

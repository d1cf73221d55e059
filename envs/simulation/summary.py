"""Simulates a policy on one bare model, and sums its episodes up as a `Simulation`."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from maintgym.envs.adapters.batch import COST, ELAPSED
from maintgym.envs.core.declaration import Smoothing
from maintgym.envs.core.fields import PlainData
from maintgym.envs.core.model import Model, counts_failures
from maintgym.envs.engine.kernels import BY_KIND
from maintgym.envs.errors import whole_number
from maintgym.envs.progress import Progress
from maintgym.envs.simulation.actor import Actor
from maintgym.envs.simulation.episodes import Finished, play_episodes
from maintgym.envs.simulation.intervals import Tally
from maintgym.envs.simulation.policies import Policy

MAX_SIMULATED = 10**10
"""Episodes. They take no memory, but so many take hours on the quickest model."""
KEPT_EPISODES = 1_000_000
"""Episodes whose costs are kept, for the quantiles."""
QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95, 0.99)


@dataclass(frozen=True)
class Simulation:
    """A policy's simulated cost, as `maintgym.simulate` returns it.

    Attributes:
        cost: The mean total cost, discounted if the model is; in a renewal model, the total cost
            over the total time. For a suite, the mean of its members' costs.
        stderr: The standard error of `cost`.
        interval: A 95% confidence interval for `cost`. Where a few costly failures make up the
            spread, it reaches much further up than `stderr` suggests.
        by_kind: The parts of `cost`, by the model's kinds of cost.
        quantiles: Of one episode's total cost, by share.
        worst_mean: The mean total cost of the costliest 5% of episodes. It and the quantiles are
            NaN where failure is charged by the belief, which would hide the real tail.
        episodes: How many episodes were played.
        steps: How many steps they took.
        episode_costs: The totals of the first million episodes, from which the spread is taken.
        notes: Caveats, in sentences, such as that too few failures were seen.
        failures: The mean failures, weighted as `cost` is. NaN if the model does not count them.
        failures_stderr: The standard error of `failures`.
        failures_interval: A 95% confidence interval for `failures`.
        tail_note: Where some costs are charged by their mean: why `episode_costs` and the figures
            from them are not the real ones, and how to get those.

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
    worst_mean: float = field(compare=False)  # NaN would make equal results unequal
    episodes: int
    steps: int
    episode_costs: np.ndarray = field(repr=False, compare=False)
    notes: tuple[str, ...] = ()
    failures: float = field(default=math.nan, compare=False)
    failures_stderr: float = field(default=math.nan, compare=False)
    failures_interval: tuple[float, float] = (math.nan, math.nan)
    tail_note: str = ""

    def to_dict(self) -> PlainData:
        """Return every attribute but `episode_costs`, as plain data."""
        return {name: value for name, value in vars(self).items() if name != "episode_costs"}


def simulate_policy(model: Model, policy: Policy, episodes: int, seed: int) -> Simulation:
    """Simulate one of our own policies on a model, as a solver does to tune or score a rule."""
    return simulate_actor(Actor(model, policy, made_for=policy.model), episodes, seed)


def simulate_actor(actor: Actor, episodes: int, seed: int) -> Simulation:
    """Play `episodes` on the actor's model, and sum them up."""
    seed = whole_number("seed", seed, 0)
    return summarise(actor.model, episodes, play_episodes(actor, episodes, seed))


def summarise(
    model: Model, episodes: int, finished: Iterable[Finished], is_model: bool = True
) -> Simulation:
    """Sum up episodes as they finish. Only the costs of the first million are kept.

    `is_model` is false if they are of the real environment, which the model only approximates.
    """
    kept_costs = np.empty(min(episodes, KEPT_EPISODES))
    tally = Tally(model)
    steps = 0
    progress = Progress(f"Simulating {model.slug()}")
    for numbers, totals, new_steps in finished:
        totals[ELAPSED] = model.declared.criterion.lengths(totals[ELAPSED])
        is_kept = numbers < len(kept_costs)
        kept_costs[numbers[is_kept]] = totals[COST, is_kept]
        tally.add(totals)
        steps += new_steps
        progress(f"{tally.episodes:,} of {episodes:,} episodes")

    uncertainty = tally.uncertainty()
    cost_by_kind = tally.sums[BY_KIND] / tally.sums[ELAPSED]
    return Simulation(
        cost=tally.cost,
        stderr=uncertainty.stderr,
        interval=uncertainty.interval,
        by_kind=dict(zip(model.cost_kinds, cost_by_kind.tolist(), strict=True)),
        episodes=episodes,
        steps=steps,
        notes=uncertainty.notes + (_run_notes(model) if is_model else ()),
        **spread_of(kept_costs, model.declared.smoothing if is_model else None),
        **(_failures_of(tally) if counts_failures(model) else {}),
    )


def _failures_of(tally: Tally) -> PlainData:
    """Return the attributes of a `Simulation` that describe its failures."""
    stderr, interval, _ = tally.failures_uncertainty()
    return {"failures": tally.failures, "failures_stderr": stderr, "failures_interval": interval}


def has_no_cycles(model: Model) -> bool:
    """Return whether a model's cost is a long-run rate, and its episodes only start a run."""
    return model.declared.criterion.per_time and model.step_limit is not None


def _run_notes(model: Model) -> tuple[str, ...]:
    if not has_no_cycles(model):
        return ()
    return (
        f"A simulated rate is over the first {model.step_limit:,} steps, since no state renews "
        "every policy. It may differ from the long-run rate, so it gives no gap.",
    )


def spread_of(episode_costs: np.ndarray, smoothing: Smoothing | None) -> PlainData:
    """Return the attributes of a `Simulation` that describe how the episodes' costs vary."""
    if smoothing and smoothing.hides_tail:
        quantiles = [math.nan] * len(QUANTILES)
        worst_mean = math.nan
    else:
        ranked = np.sort(episode_costs)
        quantiles = np.quantile(ranked, QUANTILES).tolist()
        worst_count = math.ceil(len(ranked) / 20)  # the costliest 5%
        worst_mean = float(ranked[-worst_count:].mean())
    return {
        "quantiles": dict(zip(QUANTILES, quantiles, strict=True)),
        "worst_mean": worst_mean,
        "episode_costs": episode_costs,
        "tail_note": smoothing.note if smoothing else "",
    }

"""The public functions that score a policy: `evaluate`, `play` and `simulate`."""

from __future__ import annotations

import math
from dataclasses import replace

from maintgym.envs.errors import whole_number
from maintgym.envs.lookup import EnvLike
from maintgym.envs.progress import showing_progress
from maintgym.envs.simulation.policies import PolicyLike
from maintgym.envs.simulation.summary import MAX_SIMULATED, Simulation
from maintgym.exact.lookup import solver_for
from maintgym.exact.results import Evaluation, Play
from maintgym.exact.scoring.gaps import Score
from maintgym.exact.scoring.playing import MAX_EPISODES
from maintgym.exact.scoring.routes import MAX_SEED, Purpose
from maintgym.exact.scoring.scores import score, simulated_cost
from maintgym.exact.values import PolicyValues


def evaluate(
    env: EnvLike,
    policy: PolicyLike,
    *,
    made_for: EnvLike | None = None,
    tolerance: float | None = None,
) -> Evaluation:
    """Find a policy's cost and its gap to the optimum, without simulation where that is possible.

    It is not where wear is hidden, as in `KOutOfN`. There this is `maintgym.play` over 4,000
    episodes, or fewer if they are long, and the gap is a range. Nor is it where `env` has wrappers
    that may change what is played: `env` is then reset and stepped, for 1,000 episodes.

    A policy may give probabilities in place of actions: a row for each observation. With
    `MultiBinary` actions each flag has its own probability. With `MultiDiscrete` ones each column
    has its own row, padded with 0. Either may instead have one probability for each joint action,
    with the last column changing fastest.

    Args:
        env: An environment, a model, a model's name or a scenario's path.
        policy: A function from one observation or a batch to actions or their probabilities,
            an SB3 model, an agent, or a solution.
        made_for: The model that `policy` was made for, if that is not `env`'s and the policy does
            not know it. States and decisions are then translated between the two.
        tolerance: For a model whose optimum is bracketed, as in `solve`.

    Returns:
        The cost and the optimum, each with its numerical error, and the gap between them.

    Raises:
        InputError: The policy has memory, draws its own random numbers or does not fit the model;
            or the model has no solver. `maintgym.play` scores such a policy.
        TooLargeError: The model is past the solver's size limit. Use `maintgym.simulate`.

    Example:
        >>> from maintgym import envs, exact
        >>> model = envs.LotSizing.preset()
        >>> def never_maintain(observations):
        ...     return model.action(pm=False, lot=10 - model.read(observations).stock)
        >>> exact.evaluate(model, never_maintain).gap > 0.5
        True
    """
    result = score(env, policy, purpose=Purpose.EVALUATE, made_for=made_for, tolerance=tolerance)
    gap = result.estimate
    evaluation = Evaluation(
        cost=result.cost,
        error=result.error,
        gap=gap,
        optimum=result.optimum.cost,
        optimum_error=result.optimum.error,
        gap_range=(gap, gap) if result.exact and not result.at_most else result.gap_range,
        simulated=result.is_sampled,
        notes=result.notes + (() if result.is_sampled else result.on_optimum),
        gaps=result.gaps,
        above_best_known=result.above_best_known,
        excess=result.excess,
        at_most=result.at_most and not math.isnan(result.baseline),
        by_kind=dict(result.by_kind),
        failures=result.failures,
        failures_error=result.failures_error,
        feasible=result.feasible,
    )
    if result.actor and not result.is_sampled:
        values = PolicyValues(solver_for(result.actor.model), result.actor, result.cost)
        object.__setattr__(evaluation, "_values", values)  # the class is frozen
    return evaluation


def play(
    env: EnvLike,
    policy: PolicyLike,
    episodes: int = 1_000,
    seed: int = 0,
    *,
    made_for: EnvLike | None = None,
    tolerance: float | None = None,
) -> Play:
    """Play a policy in your own stack of wrappers, and measure its gap from inside.

    The environment at the bottom notes each step that it really takes, and that step's regret. So
    the gap is right whatever the wrappers do and whatever the policy remembers, and it needs far
    fewer episodes than a mean of costs does. `env` itself is reset and stepped, with any
    normaliser's statistics held still.

    A model that `tabulate` made with a `grid` or with `actions` is played in the environment that
    it was made from, which is left as it was. The result is then the mean cost there.

    Every function that scores a policy treats wrappers alike:

    - Some are known, by their exact type, to leave the problem alone. They are those that
      `gym.make` adds; the libraries' own for vectors, monitoring, video, rewards and normalising;
      and a time limit that cannot cut an episode short. Under those, the score is that of the
      model.
    - Any other stack is played, and each episode counts against the model that it really ran on.
      Episodes that are cut short, repeat a seed or start in chosen states have a cost and no gap.
    - `regret` and `advise` need tables, so they leave unknown wrappers out, with a warning.
    - An `env` that is not of Gymnasium, SB3 or PettingZoo is refused, and so is one whose steps do
      not reach an environment of ours.

    What a policy is shown depends on what it is:

    - A plain function sees what `env` shows. If it calls a normalised model, pass the
      `VecNormalize` as `env`.
    - One of our own sees the same, unless `env` normalises, rescales or reshapes observations. Then
      it sees the model's own.
    - An SB3 model that was trained in this process brings its normaliser. If it had unknown
      wrappers and `env` has none, it is played in a copy of its training environment. The copy
      shares the original's classes and modules, so a wrapper should keep its state in itself.
      Wrappers in worker processes cannot be copied, so there the original is played.
    - An SB3 model from a file sees what `env` shows. It is refused if `env` has a normaliser whose
      statistics are plainly not its own.

    Use `gap_range` in place of 1.96 standard errors, since it allows for a few episodes that hold
    most of the regret. If fewer than 30 episodes had a failure, its top also allows for a policy
    that would leave one unrepaired to the end.

    Args:
        env: An environment, single or vector, of Gymnasium, SB3 or PettingZoo, with any wrappers;
            or a model, a model's name or a scenario's path.
        policy: A function, an SB3 model, an agent or a solution. It is given what `env` shows: one
            observation at a time if that is a single environment. One with memory is told where
            episodes start, through SB3's `predict(observation, state, episode_start)`.
        episodes: How many episodes to play; at least 2. A suite's members share them evenly, and
            each gets at least 2, or 30 cycles.
        seed: What `env` is reset with.
        made_for: The model that `policy` was made for, as in `exact.evaluate`.
        tolerance: For a model whose optimum is bracketed, as in `exact.solve`.

    Returns:
        The cost and the gap, with their standard errors.

    Raises:
        InputError: `env` is a vector of unlike models, its steps do not reach the environment
            beneath its wrappers, or the policy's answer does not fit it.

    Example:
        >>> import gymnasium as gym
        >>> import maintgym
        >>> env = gym.wrappers.StickyAction(gym.make("maintgym/LotSizing-v0"), 0.2)
        >>> result = maintgym.play(env, maintgym.exact.solve(env), episodes=200)
        >>> result.gap > 2 * result.gap_stderr > 0
        True
    """
    seed = whole_number("seed", seed, 0, MAX_SEED)
    episodes = whole_number("episodes", episodes, 2, MAX_EPISODES)
    result = score(
        env, policy, episodes, seed, purpose=Purpose.PLAY, made_for=made_for, tolerance=tolerance
    )
    assert result.simulation
    return Play(
        cost=result.cost,
        stderr=result.error,
        gap=result.estimate,
        gap_stderr=_gap_stderr(result),
        at_most=result.at_most and not math.isnan(result.baseline),
        simulation=result.simulation,
        notes=result.notes,
        gap_range=result.gap_range,
        gaps=result.gaps,
        above_best_known=result.above_best_known,
        excess=result.excess,
        feasible=result.feasible,
    )


def _gap_stderr(result: Score) -> float:
    """Return the standard error of the gap's estimate.

    A `Score` whose gap is an upper limit has none, since that limit allows for sampling already.
    """
    if result.gap_stderr:
        return result.gap_stderr
    if result.baseline:
        return result.error / abs(result.baseline)
    return math.inf if result.at_most else 0.0


def simulate(
    env: EnvLike,
    policy: PolicyLike,
    episodes: int = 100_000,
    seed: int = 0,
    *,
    made_for: EnvLike | None = None,
    progress: bool = True,
) -> Simulation:
    """Estimate a policy's cost by playing whole episodes. It needs no solver.

    If `env` has wrappers that may change what is played, it is reset and stepped itself.
    Solutions and rules are played on every core, with the same result on any number of them.

    Wear and demand share one stream of random numbers. So two policies have common random numbers
    only until one has made more draws than the other.

    A cost rate is a ratio of sums, and its standard error comes from the delta method. The
    `interval` also allows for the skew of the costs, and for one more failure than was seen, at the
    model's price. A model of your own has no known price of failure, so there a note names any kind
    of cost that was never met.

    Args:
        env: An environment, a model, a model's name or a scenario's path.
        policy: A function from one observation or a batch to actions or their probabilities,
            an SB3 model, an agent, or a solution. One with memory needs SB3's `predict`.
        episodes: How many episodes to play, from 2 to 10 billion. A suite's members share them
            evenly, and each gets at least 2, or 30 cycles.
        seed: Decides the draws. Under one seed, all policies start from the same machines.
        made_for: The model that `policy` was made for, if that is not `env`'s and the policy does
            not know it. States and decisions are then translated between the two.
        progress: Whether a long run reports how far it is on standard error.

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
    episodes = whole_number("episodes", episodes, 2, MAX_SIMULATED)
    seed = whole_number("seed", seed, 0)
    with showing_progress(progress):
        run = simulated_cost(env, policy, episodes, seed, made_for)
    return replace(run, notes=(*run.notes, run.tail_note)) if run.tail_note else run

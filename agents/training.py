"""Trains an agent, and records its learning curve."""

from __future__ import annotations

import time
from importlib import metadata
from typing import NamedTuple

from rich.console import Console
from rich.progress import Progress

from maintgym.agents.agent import Agent, Curve
from maintgym.agents.algorithms import learner_class, settings_for
from maintgym.envs.core.fields import PlainData
from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError, warn, whole_number
from maintgym.envs.lookup import EnvLike, is_a, layers, model_of
from maintgym.envs.simulation.policies import PolicyLike
from maintgym.envs.suites.suite import Suite
from maintgym.exact.scoring.gaps import Score
from maintgym.exact.scoring.routes import Purpose
from maintgym.exact.scoring.scores import score
from maintgym.exact.scoring.wrappers import NORMALISERS, REWARD_WRAPPERS, wrappers_of

_PACKAGES = (
    "maintgym",
    "gymnasium",
    "numpy",
    "scipy",
    "numba",
    "torch",
    "stable-baselines3",
    "sb3-contrib",
)
"""Those whose versions an agent records."""

MAX_TRAINING_SEED = 2**32 - 1
"""SB3 seeds NumPy's global generator, which takes 32 bits."""
MOST_CURVE_POINTS = 10_000
EPISODES = 2_000
"""How many are played for a point of the curve, if its score cannot be exact."""
CURVE_MEMBERS = 10
"""How many of the models in a suite, its members, are scored for the curve."""
_CHANGING_WRAPPER_BASES = [
    f"gymnasium.{vector}{part}Wrapper"
    for vector in ("", "Vector")
    for part in ("Observation", "Action", "Reward")
]


class CurvePoint(NamedTuple):
    """A policy's score, and how long it had been trained for."""

    seconds: float
    score: Score


class Recorder:
    """Records a learning curve, by scoring the policy whenever it is asked to.

    Its clock starts when it is made, and stands still while it scores.
    """

    def __init__(self, model: Model) -> None:
        self.model = model[:CURVE_MEMBERS] if isinstance(model, Suite) else model
        """What the policy is scored on."""
        self._started = time.perf_counter()
        self.points: dict[int, CurvePoint] = {}
        """The curve so far, by the steps that had been taken."""
        self.steps: int | None = None
        """The number of steps that was last reported."""

    @property
    def seconds(self) -> float:
        """The time spent training so far."""
        return time.perf_counter() - self._started

    def record(self, steps: int, policy: PolicyLike, env: EnvLike | None = None) -> None:
        """Score the policy, and add the result to the curve at `steps`.

        `env`, if given, is `self.model` in the wrappers that the policy needs.
        """
        seconds = self.seconds
        scored_on = self.model if env is None else env
        result = score(scored_on, policy, EPISODES, purpose=Purpose.MONITOR)
        self.points[steps] = CurvePoint(seconds=seconds, score=result)
        self.steps = steps
        self._started = time.perf_counter() - seconds  # so that scoring is not counted

    def curves(self) -> dict[str, Curve]:
        """Return the curves of gap, cost and seconds, under their names in an agent."""
        points = sorted(self.points.items())
        return {
            "curve": tuple((steps, point.score.gap) for steps, point in points),
            "cost_curve": tuple((steps, point.score.cost) for steps, point in points),
            "time_curve": tuple((steps, point.seconds) for steps, point in points),
        }


def check_wrappers(env: EnvLike, model: Model) -> None:
    """Refuse wrappers whose purpose is to change the episodes, and warn of any that might.

    The learners train on the bare model, so they would leave such a wrapper out.
    """
    # These are the names of wrappers that may change observations, actions, masks or endings. A
    # time limit is among them if it may cut an episode short.
    unknown = wrappers_of(env, model).unknown
    names = {*unknown, *(type(layer).__name__ for layer in layers(env))}
    changing = names & (NORMALISERS | REWARD_WRAPPERS)
    for layer in layers(env):
        if is_a(layer, *_CHANGING_WRAPPER_BASES):
            changing.add(type(layer).__name__)
    # A renewal model's cycle may well end within a time limit, so there it gets only the warning.
    if model.step_limit or model.declared.horizon:
        # Our vector environment's own limit is no wrapper, so it goes by its argument's name.
        changing |= {"TimeLimit", "max_episode_steps"}.intersection(unknown)

    advice = (
        "train does not run wrappers. Pass the model, to train without them; or train "
        "Stable-Baselines3 on your stack, and follow its gap with agents.GapCallback."
    )
    if changing:
        raise InputError(f"{', '.join(sorted(changing))} changes env's episodes, and {advice}")
    if unknown:
        warn(f"{', '.join(unknown)} is left out, since {advice}")


def train(
    env: EnvLike,
    algorithm: str = "ppo",
    steps: int | None = None,
    seed: int = 0,
    *,
    progress: bool = True,
    curve: int = 0,
    **settings: object,
) -> Agent:
    """Train an agent, and return it as it is at the end. Ctrl-C returns the agent so far.

    A run of at most 2.5 million steps, and under half the usual number, starts from defaults that
    were tuned for few samples. Its batch shrinks too, so that it still makes enough updates.

    Every learner takes `n_envs`, the environments that are stepped together, and `gamma`, which is
    by default the model's discount. The networks take `net_arch`, the widths of their hidden
    layers. PPO on a fleet uses only the first, and for `recurrent-ppo` the first is the LSTM's.

    The learners from SB3 take its numeric arguments. Their `learning_rate`, and PPO's `ent_coef`,
    fall linearly to 0. They divide costs by a step's mean cost under random actions, so the unit of
    money does not matter.

    `q-learning` takes `rounds`, how often its targets are renewed; `forgetting`, how fast old ones
    fade; and `optimism`, how many standard errors guide its exploration.

    `rollout` counts every simulated step in `steps`. It uses two threads, and gives the same agent
    on one core. It takes:

    - `candidates` and `trials`: how many actions are compared in a state, and how often each is
      tried.
    - `evenness`: at 0, states get trials as often as they are visited. At 1, each gets as many.
    - `focus`: the smaller it is, the more the fit ignores actions that are far from the best.
    - `ramps`: the most inputs for one state field, in the networks' thermometer encoding.
    - `action_ramps`: above 0, neighbouring lots or waits share about this many outputs, and so
      learn from each other.
    - `softness`: how far from greedy the policy is whose values are learned, early in the run.
    - `replay`: above 0, trials are kept, and each round makes this many updates from them. It saves
      steps and costs time.
    - `learning_rate` and `weight_decay`: those of the optimiser, which is Adam along the principal
      axes of each layer's inputs.

    Args:
        env: An environment, a model, a model's name or a scenario's path.
        algorithm: `ppo` for any actions; `rollout`, `dqn` or `q-learning` for discrete ones; or
            `sac` for continuous ones. `recurrent-ppo` is PPO with an LSTM. All but `rollout` and
            `q-learning` need the extra `[agents]`.
        steps: How many steps to train for; by default as many as were tuned for the model. A much
            shorter run starts from other settings, which were tuned for short runs.
        seed: Decides the agent, given the same machine and versions.
        progress: Whether to show a progress bar.
        curve: How many times to record the gap, cost and time on the way. Learning is not affected.
            Of a suite, the first 10 members are scored.
        **settings: Override the learner's defaults, such as `learning_rate`, `n_envs` or
            `net_arch`. An agent's `settings` lists them.

    Returns:
        The last agent, never one picked by its score.

    Raises:
        InputError: The algorithm or a setting is unknown or out of range, or does not suit the
            model's actions; `env` has a wrapper that changes what is played; or training diverged.
        ImportError: The algorithm needs the extra `[agents]`.

    Warns:
        UncheckedWarning: `env` has a wrapper of your own. The model is trained on without it.

    Example:
        >>> from maintgym import agents, exact
        >>> agent = agents.train("inspection-planning", "q-learning", 500_000, progress=False)
        >>> exact.evaluate("inspection-planning", agent).gap < 0.01
        True
    """
    model = model_of(env)
    learner_type = learner_class(algorithm)
    check_wrappers(env, model)
    seed = whole_number("seed", seed, 0, MAX_TRAINING_SEED)
    curve = whole_number("curve", curve, 0, MOST_CURVE_POINTS)
    chosen = _checked_settings(algorithm, model, steps, settings)
    total_steps = chosen["steps"]
    learner_type.fit_budget(algorithm, chosen, set(settings))

    versions = package_versions()
    recorder = Recorder(model)
    learner = learner_type(algorithm, model, chosen, seed)

    def snapshot(interrupted: bool = False) -> Agent:
        return Agent(
            model=model,
            algorithm=algorithm,
            settings=chosen,
            seed=seed,
            steps=learner.steps,
            interrupted=interrupted,
            versions=versions,
            weights=learner.weights(),
            **recorder.curves(),
        )

    with Progress(console=Console(stderr=True), disable=not progress, redirect_stdout=False) as bar:
        task = bar.add_task(f"Training {algorithm}", total=total_steps)

        def on_progress() -> None:
            bar.update(task, completed=learner.steps)
            # The points are evenly spaced, and the last is left until learning has ended.
            next_point = len(recorder.points) + 1
            if next_point < curve and learner.steps * curve >= total_steps * next_point:
                recorder.record(learner.steps, snapshot())

        try:
            learner.learn(on_progress)
            if curve:
                recorder.record(learner.steps, snapshot())
        except KeyboardInterrupt:
            return snapshot(interrupted=True)
    return snapshot()


def _checked_settings(
    algorithm: str, model: Model, steps: int | None, given: dict[str, object]
) -> PlainData:
    """Return all the settings for a run, after checking those that every learner takes."""
    if steps is not None:
        given = given | {"steps": whole_number("steps", steps, 1)}
    settings = settings_for(algorithm, model, given)

    settings["n_envs"] = whole_number("n_envs", settings["n_envs"], 1)
    gamma = settings["gamma"]
    if not isinstance(gamma, int | float) or not 0 <= gamma <= 1:
        raise InputError(f"gamma must be a number from 0 to 1, not {gamma!r}.")
    return settings


def package_versions() -> dict[str, str]:
    """Return the version of each installed package that can affect training."""
    versions = {}
    for package in _PACKAGES:
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            continue
    return versions

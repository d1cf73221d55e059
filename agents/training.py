"""Trains an agent."""

from importlib import metadata
from typing import Any

from rich.console import Console
from rich.progress import Progress

from maintgym.agents.agent import Agent
from maintgym.agents.learners import learner_class, settings_for
from maintgym.envs.catalog import model_of
from maintgym.envs.errors import InputError, whole_number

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


def train(
    env: Any,
    algorithm: str = "ppo",
    steps: int | None = None,
    seed: int = 0,
    *,
    progress: bool = True,
    curve: int = 0,
    **settings: Any,
) -> Agent:
    """Train `ppo`, `dqn`, `sac` or `q-learning`, and return the agent as it is at the end.

    `settings` override the defaults for the model. `curve` is the number of times to record the
    gap on the way, which has no effect on learning. Ctrl-C returns the agent so far.
    """
    model, make = model_of(env), learner_class(algorithm)
    seed, curve = whole_number("seed", seed, 0, 2**32 - 1), whole_number("curve", curve, 0, 10_000)
    chosen = settings_for(algorithm, model, settings)
    total = chosen["steps"] = whole_number("steps", chosen["steps"] if steps is None else steps, 1)
    chosen["n_envs"] = whole_number("n_envs", chosen["n_envs"], 1)
    if not isinstance(chosen["gamma"], int | float) or not 0 <= chosen["gamma"] <= 1:
        raise InputError(f"gamma must be a number from 0 to 1, not {chosen['gamma']!r}.")
    make.fit_budget(algorithm, chosen, set(settings))
    learner, versions = make(algorithm, model, chosen, seed), _versions()
    gaps: dict[int, float] = {}

    def snapshot(interrupted: bool = False) -> Agent:
        history = tuple(gaps.items())
        return Agent(
            model,
            algorithm,
            chosen,
            seed,
            learner.steps,
            interrupted,
            history,
            versions,
            learner.weights(),
        )

    def record() -> None:
        from maintgym.agents.scoring import score

        gaps[learner.steps] = score(model, snapshot(), episodes=2_000).gap

    with Progress(console=Console(stderr=True), disable=not progress, redirect_stdout=False) as bar:
        task = bar.add_task(f"Training {algorithm}", total=total)

        def on_progress() -> None:
            bar.update(task, completed=learner.steps)
            if len(gaps) + 1 < curve and learner.steps * curve >= total * (len(gaps) + 1):
                record()

        try:
            learner.learn(on_progress)
            if curve:
                record()
        except KeyboardInterrupt:
            return snapshot(interrupted=True)
    return snapshot()


def _versions() -> dict[str, str]:
    found = {}
    for package in _PACKAGES:
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            continue
    return found

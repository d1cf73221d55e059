"""The commands `train` and `benchmark`."""

import math
import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

from maintgym.agents.algorithms import ALGORITHMS
from maintgym.cli.options import (
    INTERRUPTED,
    Json,
    ModelName,
    Preset,
    Scheduler,
    Seed,
    Sets,
    Settings,
    Steps,
    Workers,
    check_outputs,
    learner_settings,
    open_model,
    show,
    tell,
    training_model,
    write,
)
from maintgym.envs import catalog
from maintgym.envs.errors import InputError, whole_number

if TYPE_CHECKING:
    from maintgym.exact.scoring.gaps import Score
    from maintgym.studies.benchmark.tasks import TaskLike

MOST_SCORED = 50
"""How many of a suite's members a trained agent is scored on. Each has to be solved."""
CURVE_POINTS = 10
"""How often an agent is scored while it trains."""
_AGENT_KEYS = "algorithm", "seed", "steps", "interrupted", "curve", "cost_curve"
"""The attributes of the agent that `train --json` gives."""


def train(
    model: ModelName,
    algorithm: Annotated[str, Option(help=f"One of {', '.join(ALGORITHMS)}.")] = "ppo",
    preset: Preset = None,
    sets: Sets = None,
    steps: Steps = None,
    seed: Seed = 0,
    settings: Settings = None,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Where to save; by default MODEL-ALGORITHM.agent.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Train an agent, save it and print its gap. Ctrl-C saves the agent so far."""
    from maintgym import agents
    from maintgym.envs.suites.suite import Suite
    from maintgym.exact.scoring.scores import score

    opened = open_model(model, preset, sets)
    suite = opened if isinstance(opened, Suite) else None
    model_name = model if suite else opened.slug()
    path = out or _unused_path(f"{model_name}-{algorithm}")
    check_outputs(path)

    chosen = learner_settings(settings, steps)
    agent = agents.train(opened, algorithm, seed=seed, curve=CURVE_POINTS, **chosen)
    if agent.interrupted and path.is_file():  # the agent that is there may be a finished one
        path = _unused_path(f"{path.with_suffix('')}-interrupted")
    write((path, agent.save))
    if agent.interrupted:
        tell(f"Training was interrupted after {agent.steps:,} steps.")

    scored_on = opened
    if suite and len(suite) > MOST_SCORED:
        tell(f"Scoring on the first {MOST_SCORED} members, which the agent was trained on.")
        scored_on = suite[:MOST_SCORED]
    result = score(scored_on, agent)

    data = {"model": opened.slug(), "file": str(path), **result.figures()}
    data |= {key: getattr(agent, key) for key in _AGENT_KEYS}
    show(as_json, data, f"{agent!r}: {_score_in_words(result)}")
    if agent.interrupted:
        raise Exit(INTERRUPTED)


def _unused_path(stem: str) -> Path:
    """Return `STEM.agent`, numbered if need be, so that no earlier agent is overwritten."""
    path = Path(f"{stem}.agent")
    number = 1
    while path.exists():
        number += 1
        path = Path(f"{stem}-{number}.agent")
    return path


def _score_in_words(result: "Score") -> str:
    """Give the cost, and how far that is from the optimum or else from the best known."""
    from maintgym.explain import text

    kind = "exact" if result.exact else "numerical" if result.numerical else "simulated"
    cost = f"{kind} cost {result.cost:.7g}"
    if result.feasible is False:
        return f"{cost}, with {result.failures:.4g} failures, which is {text.OVER_LIMIT}"
    if not math.isnan(result.gap):
        gap = text.percent(result.gap)
        return f"{cost}, at most {gap} from optimal" if result.at_most else f"{cost}, gap {gap}"
    if not math.isnan(result.best_known):
        return f"{cost}, {text.percent(result.above_best_known)} above the best known"
    return cost


def benchmark(
    models: Annotated[
        list[str] | None,
        Argument(
            metavar="[MODEL[:PRESET]]...",
            help="Names, suites such as lot-sizing@test, data sets such as fleet@rule-small, "
            "scenario files or MODULE:CLASS; by default every model with the preset.",
        ),
    ] = None,
    algorithm: Annotated[
        list[str] | None,
        Option(
            help=f"Any of {', '.join(ALGORITHMS)}, or your own MODULE:FUNCTION; by default ppo."
        ),
    ] = None,
    seeds: Annotated[str, Option(help="Which seeds, such as 0-4 or 1,7.")] = "0-4",
    preset: Preset = None,
    sets: Sets = None,
    steps: Steps = None,
    settings: Settings = None,
    out: Annotated[Path, Option(metavar="FOLDER", help="Where runs are kept.")] = Path("runs"),
    table: Annotated[
        Path | None, Option(metavar="FILE", help="Write the gaps for a paper: .csv or .tex.")
    ] = None,
    checkpoints: Annotated[int, Option(help="How often to score a run on the way.")] = 10,
    equal_footing: Annotated[
        bool,
        Option("--equal-footing", help="Keep the optimal cost rate out of your learner's rewards."),
    ] = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    as_json: Json = False,
) -> None:
    """Train models by algorithms by seeds, in parallel. Run it again to resume.

    A split of a suite is scored after training on that suite's train split.
    """
    from maintgym.studies.benchmark import api as benchmarks

    tasks = _tasks(models or _default_models(preset), preset, sets)
    algorithms = [name for names in algorithm or ["ppo"] for name in names.split(",")]
    options: dict[str, Any] = {
        "out": out,
        "table": table,
        "checkpoints": checkpoints,
        "equal_footing": equal_footing,
        "workers": workers,
        "scheduler": scheduler,
    }
    chosen = learner_settings(settings, steps, reserved=(*options, "tasks", "algorithms", "seeds"))
    check_outputs(out / "summary.json", table)

    try:
        # Files that could not be written are reported below, after the result.
        with warnings.catch_warnings(action="ignore", category=benchmarks.UnwrittenWarning):
            result = benchmarks.benchmark(tasks, algorithms, _seeds(seeds), **options, **chosen)
    except KeyboardInterrupt:
        tell("Interrupted. Finished runs are kept; the same command resumes.")
        raise
    show(as_json, result.to_dict(), result)
    if result._unwritten:
        raise InputError("\n".join(result._unwritten))


def _default_models(preset: str | None) -> list[str]:
    """Return the models to run if none is named: those with the `preset`, or else all with gaps.

    Not every model has a preset of each name, and only one that was named is then a mistake.

    A model has no gaps if its solver `has_best_known`, which means that it has no bound.
    """
    from maintgym.exact.lookup import solver_class

    classes = {name: catalog.find(name) for name in catalog.slugs()}
    with_preset = [name for name, model in classes.items() if preset in model.presets]
    if with_preset:
        return with_preset
    return [name for name, model in classes.items() if not solver_class(model).has_best_known]


def _tasks(labels: list[str], preset: str | None, sets: list[str] | None) -> dict[str, "TaskLike"]:
    """Open each `MODEL[:PRESET]`. Return, by name, what to train on and what to score on.

    `preset` is for the labels that have none of their own.
    """
    from maintgym.studies.benchmark.tasks import is_fixed_dataset, name_and_preset

    tasks: dict[str, TaskLike] = {}
    for label in labels:
        if is_fixed_dataset(label):
            if preset or sets:
                raise InputError(f"{label} is a fixed data set. Leave out --preset and --set.")
            tasks[label] = label
            continue
        name, own_preset = name_and_preset(label)
        scored_on = open_model(name, own_preset or preset, sets)
        trained_on = training_model(name, scored_on, sets)
        task_name = f"{label}:{preset}" if preset and not own_preset else label
        tasks[task_name] = trained_on, scored_on
    return tasks


def _seeds(written: str) -> list[int]:
    """Read `--seeds`: seeds and inclusive ranges, with commas between them."""
    from maintgym.studies.benchmark.api import MAX_SEEDS

    seeds: list[int] = []
    for part in written.split(","):
        match = re.fullmatch(r"\s*(?P<first>\d{1,9})(?:-(?P<last>\d{1,9}))?\s*", part)
        if not match:
            raise InputError(
                f"--seeds takes seeds and ranges, such as 0-4 or 1,7; not {written!r}."
            )
        first = int(match["first"])
        last = int(match["last"] or first)
        span = range(first, last + 1)
        whole_number("The number of --seeds", len(span), 1, MAX_SEEDS)
        seeds += span
    return seeds

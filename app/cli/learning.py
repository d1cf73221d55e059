"""`train` and `benchmark`."""

import math
import re
import warnings
from pathlib import Path
from typing import Annotated, Any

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

MOST_SCORED = 50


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
    from maintgym.explain import text

    opened = open_model(model, preset, sets)
    path = out or _unused(f"{model if isinstance(opened, Suite) else opened.slug()}-{algorithm}")
    check_outputs(path)
    agent = agents.train(
        opened, algorithm, seed=seed, curve=10, **learner_settings(settings, steps)
    )
    if agent.interrupted and path.is_file():  # the agent that is there may be a finished one
        path = _unused(f"{path.with_suffix('')}-interrupted")
    write((path, agent.save))
    if agent.interrupted:
        tell(f"Training was interrupted after {agent.steps:,} steps.")
    scored = opened
    if isinstance(opened, Suite) and len(opened) > MOST_SCORED:
        tell(f"Scoring on the first {MOST_SCORED} members, which the agent was trained on.")
        scored = opened[:MOST_SCORED]
    result = score(scored, agent)
    data = {"model": opened.slug(), "file": str(path), **result.figures()}
    data |= {
        key: getattr(agent, key)
        for key in ("algorithm", "seed", "steps", "interrupted", "curve", "cost_curve")
    }
    verdict = f"{'exact' if result.exact else 'simulated'} cost {result.cost:.7g}"
    if not math.isnan(result.gap):
        gap = text.percent(result.gap)
        verdict += f", at most {gap} from optimal" if result.at_most else f", gap {gap}"
    elif not math.isnan(result.best_known):
        verdict += f", {text.percent(result.above_best_known)} above the best known"
    show(as_json, data, f"{agent!r}: {verdict}")
    if agent.interrupted:
        raise Exit(INTERRUPTED)


def _unused(stem: str) -> Path:
    """A default name never overwrites an earlier agent."""
    path, number = Path(f"{stem}.agent"), 1
    while path.exists():
        number += 1
        path = Path(f"{stem}-{number}.agent")
    return path


def _seeds(written: str) -> list[int]:
    from maintgym.studies.benchmark.api import MAX_SEEDS

    seeds: list[int] = []
    for part in written.split(","):
        if not (match := re.fullmatch(r"\s*(\d{1,9})(?:-(\d{1,9}))?\s*", part)):
            raise InputError(
                f"--seeds takes seeds and ranges, such as 0-4 or 1,7; not {written!r}."
            )
        span = range(int(match[1]), int(match[2] or match[1]) + 1)
        whole_number("The number of --seeds", len(span), 1, MAX_SEEDS)
        seeds += span
    return seeds


def benchmark(
    models: Annotated[
        list[str] | None,
        Argument(
            metavar="[MODEL[:PRESET]]...",
            help="Names, suites such as lot-sizing@test, scenario files or MODULE:CLASS; "
            "by default every model with the preset.",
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
    workers: Workers = None,
    scheduler: Scheduler = None,
    as_json: Json = False,
) -> None:
    """Train models by algorithms by seeds, in parallel. Run it again to resume.

    A split of a suite is scored after training on that suite's train split.
    """
    from maintgym.exact.lookup import solver_class
    from maintgym.studies.benchmark import api as benchmarks

    tasks = {}
    # Not every model has a preset of each name, and only one that was named is then a mistake.
    usual = [n for n in catalog.slugs() if not solver_class(catalog.find(n)).has_best_known]
    fitting = (name for name in catalog.slugs() if preset in catalog.find(name).presets)
    for label in models or list(fitting) or usual:
        name, own_preset = benchmarks.name_and_preset(label)
        scored_on = open_model(name, own_preset or preset, sets)
        trained_on = training_model(name, scored_on, sets)
        tasks[f"{label}:{preset}" if preset and not own_preset else label] = trained_on, scored_on
    algorithms = [name for names in algorithm or ["ppo"] for name in names.split(",")]
    own: dict[str, Any] = {
        "table": table,
        "checkpoints": checkpoints,
        "workers": workers,
        "scheduler": scheduler,
    }
    options = learner_settings(settings, steps, taken=(*own, "out", "tasks", "algorithms", "seeds"))
    check_outputs(out / "summary.json", table)
    try:
        with warnings.catch_warnings(action="ignore", category=benchmarks.UnwrittenWarning):
            result = benchmarks.benchmark(
                tasks, algorithms, _seeds(seeds), out=out, **options | own
            )
    except KeyboardInterrupt:
        tell("Interrupted. Finished runs are kept; the same command resumes.")
        raise
    show(as_json, result.to_dict(), result)
    if result._unwritten:
        raise InputError("\n".join(result._unwritten))

"""Carries a benchmark's runs out: trains each policy, scores it, and makes the run's record."""

import functools
import math
import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from maintgym.agents.agent import to_bytes
from maintgym.agents.training import package_versions, train
from maintgym.envs.core.model import Model
from maintgym.envs.lookup import EnvLike
from maintgym.envs.simulation.policies import PolicyLike
from maintgym.envs.suites.suite import Suite, member_class, members_of
from maintgym.exact.capabilities import Capabilities
from maintgym.exact.lookup import forget_solvers, solver_for
from maintgym.exact.scoring.gaps import baseline
from maintgym.exact.scoring.scores import score
from maintgym.exact.solver import Solver
from maintgym.explain import text
from maintgym.studies.benchmark.own_training import OwnTraining
from maintgym.studies.benchmark.runs import Record, Run, identifying_fields
from maintgym.studies.jobs import run_jobs
from maintgym.studies.provenance import imported_code

_AGENT_KEYS = "steps", "settings", "versions", "curve", "cost_curve", "time_curve"
"""The attributes of an agent that its run's record repeats."""


class FinishedRun(NamedTuple):
    """A run, with the content of its files."""

    run: Run
    record: str
    """Its figures, as JSON."""
    agent: bytes | None
    """The saved agent, or None if a user's function trained it."""


def execute(
    runs: Sequence[Run], workers: int | None, scheduler: str | None
) -> Iterator[FinishedRun]:
    """Carry the runs out, and yield each as it ends. Splits of a suite share their training."""
    by_training: dict[object, list[Run]] = {}
    for run in runs:
        training = run.training
        key = training.model, training.data, training.algorithm, training.seed
        by_training.setdefault(key, []).append(run)
    jobs = list(by_training.values())

    # A worker must have our code for each class of model, and for each function that it imports.
    # A cluster is sent a named function's source, and does not import it.
    models = {member_class(run.model): run.model for run in runs}
    imported = [] if scheduler else [run.training.own for run in runs]
    functions = {own.reference: own for own in imported if own}
    code = functools.partial(_imported_code, list(models.values()), list(functions.values()))

    do_job = functools.partial(_train_and_score, on_cluster=scheduler is not None)
    for index, (records, agent) in run_jobs(do_job, jobs, workers, scheduler, code):
        for run, record in zip(jobs[index], records, strict=True):
            yield FinishedRun(run=run, record=text.to_json(record), agent=agent)


def _imported_code(models: list[Model], functions: list[OwnTraining]) -> list[str]:
    """Return the digests of the models' and the functions' code, as this process loads it."""
    return imported_code(models, (own.function(on_cluster=False) for own in functions))


def _train_and_score(runs: Sequence[Run], on_cluster: bool) -> tuple[list[Record], bytes | None]:
    """Do the one training that the runs share. Return their records, and any agent's file."""
    if any(solver_for(run.model).was_interrupted for run in runs):  # in an earlier `exact.solve`
        forget_solvers()
    own = runs[0].training.own
    if own:
        return _with_own_function(runs, own, on_cluster), None
    return _with_our_learner(runs)


def _with_own_function(runs: Sequence[Run], own: OwnTraining, on_cluster: bool) -> list[Record]:
    """Train with a user's function, and return each run's record."""
    training = runs[0].training
    trained, recorder = own.train(
        training.model, training.seed, training.settings, on_cluster, training.data
    )
    on_training = {
        "own_function": True,
        "steps": max(recorder.points, default=recorder.steps),
        "settings": training.settings,
        "versions": package_versions(),
        **recorder.curves(),
        "seconds": recorder.seconds,
    }
    records = []
    for run in runs:
        env, policy = trained.to_score(run.model, training.model, own.equal_footing)
        records.append(_scored(run, env, policy) | on_training)
    return records


def _with_our_learner(runs: Sequence[Run]) -> tuple[list[Record], bytes]:
    """Train one of our learners. Return each run's record, and the agent's file."""
    training = runs[0].training
    # A curve on a suite would be of the training members, and could be taken for the result.
    checkpoints = 0 if isinstance(training.model, Suite) else training.checkpoints
    started = time.perf_counter()
    agent = train(
        training.model,
        training.algorithm,
        seed=training.seed,
        progress=False,
        curve=checkpoints,
        **training.settings,
    )
    if agent.interrupted:
        raise KeyboardInterrupt

    if checkpoints:
        _, seconds = agent.time_curve[-1]  # which leaves out the time spent on scoring
    else:
        seconds = time.perf_counter() - started
    on_training = {key: getattr(agent, key) for key in _AGENT_KEYS} | {"seconds": seconds}
    records = [_scored(run, run.model, agent) | on_training for run in runs]
    return records, to_bytes(agent)


def _scored(run: Run, env: EnvLike, policy: PolicyLike) -> Record:
    """Score a run's policy, and return all of its record but the part on training."""
    model = run.model
    solver = solver_for(model)
    result = score(env, policy)
    figures = dict(result.figures())
    if any(map(math.isnan, result.gaps)):  # a mean over some of the members is not the suite's
        figures["gap"] = math.nan
    return {
        "model": model.slug(),
        "fields": identifying_fields(model) if isinstance(model, Suite) else model.to_dict(),
        "algorithm": run.training.algorithm,
        "seed": run.training.seed,
        **figures,
        "notes": [note for note in result.notes if note not in result.on_optimum],
        "optimum": baseline(solver),
        "solved": Capabilities.OPTIMUM in solver.capabilities,
        "rule_gaps": _rule_gaps(solver),
        "has_limit": any(member.declared.max_failures is not None for member in members_of(model)),
    }


@functools.lru_cache(maxsize=16)
def _rule_gaps(solver: Solver[Model]) -> dict[str, float]:
    """Return each tuned rule's gap. A model that has only a best known policy has no gaps."""
    if solver.has_best_known:
        return {}
    return {name: score(solver.model, solver.rule(name)).gap for name in solver.usable_rules}

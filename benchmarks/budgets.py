"""Time and memory against fixed budgets."""

import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from unittest import mock

import numpy as np
from measure import Result, fastest, in_fresh_process, seconds

from maintgym import agents, exact
from maintgym.agents.deep.training_env import TrainingEnv
from maintgym.envs import Fleet, InspectionPlanning, Model, catalog
from maintgym.envs.core.renewal import RenewalModel
from maintgym.exact.lookup import new_solver


def within(name: str, taken: float, budget: float) -> Result:
    return Result(name, f"{taken:.2f} s", f"{budget:g} s", taken < budget)


def start_up() -> Iterator[Result]:
    commands = {
        "import maintgym": (["-c", "import maintgym"], 0.5),
        "maintgym --help": (["-m", "maintgym", "--help"], 0.5),
    }
    commands |= {
        f"maintgym solve {name}": (["-m", "maintgym", "solve", name], 2) for name in catalog.slugs()
    }
    for name, (arguments, budget) in commands.items():
        run = partial(subprocess.run, [sys.executable, *arguments], capture_output=True, check=True)
        yield within(name, *fastest(run, repeats=3), budget)


def solve_anew(model: Model, rule: str | None = None) -> None:
    _ = new_solver(model).rule(rule) if rule else new_solver(model).solution


def solvers() -> Iterator[Result]:
    for kind in [k for k in map(catalog.find, catalog.slugs()) if issubclass(k, RenewalModel)]:
        models = [kind.preset(name) for name in kind.presets]
        solves = fastest(*(partial(solve_anew, model) for model in models), repeats=1)
        tunes = [seconds(partial(solve_anew, m, rule)) for m in models for rule in exact.rules(m)]
        yield within(f"solve {kind.slug()}, slowest preset", max(solves), 2)
        yield within(f"tune {kind.slug()}, slowest rule", max(tunes), 5)

    year = InspectionPlanning.preset(demand=np.resize(InspectionPlanning.preset().demand, 52))
    yield within("fixed-plan, 52 periods", seconds(partial(solve_anew, year, "fixed-plan")), 10)
    taken, peak = in_fresh_process(
        "fleet = envs.Fleet.preset(machines=8)", "exact.evaluate(fleet, exact.solve(fleet))"
    )
    yield Result(
        "solve and evaluate 8 machines",
        f"{taken:.0f} s, {peak:.0f} MB",
        "60 s, 2 GB",
        taken < 60 and peak < 2000,
    )
    unlike = Fleet.preset("large", machines=100, crews=20, pm_cost=np.linspace(20, 80, 100))
    yield within("bound, 100 unlike machines", seconds(new_solver(unlike).bound), 10)
    taken, peak = in_fresh_process(
        "best = exact.solve('lot-sizing')", "maintgym.simulate('lot-sizing', best, 10**7)"
    )
    yield Result(
        "simulate 100 million steps", f"{taken:.0f} s, {peak:.0f} MB", "500 MB", peak < 500
    )


def training_share(name: str) -> Result:
    spent = []

    def timed(method):
        def wrapper(*arguments, **options):
            results = []
            spent.append(seconds(lambda: results.append(method(*arguments, **options))))
            return results[0]

        return wrapper

    agents.train(name, "ppo", 100, progress=False)
    methods = {
        method: timed(getattr(TrainingEnv, method)) for method in ("step_wait", "env_method")
    }
    with mock.patch.multiple(TrainingEnv, **methods):
        total = seconds(lambda: agents.train(name, "ppo", 200_000, n_envs=1024, progress=False))
    return Result(
        f"environment's share of PPO, {name}",
        f"{sum(spent) / total:.1%}",
        "10%",
        sum(spent) < total / 10,
    )


def results() -> Iterator[Result]:
    yield from start_up()
    yield from solvers()
    yield from map(training_share, catalog.slugs())

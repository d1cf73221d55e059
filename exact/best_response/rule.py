"""The rule `best-response`: plan, tune, score and store.

The components' controllers are planned as if each kept to its own, and the central step then does
better than that. So the search can misjudge how much caution pays, and a few are
tried by simulation.
"""

import math
from collections.abc import Iterator
from numbers import Real
from typing import NamedTuple

import numpy as np

from maintgym.envs.core.inspected import InspectedSystem
from maintgym.envs.errors import InputError, TooLargeError
from maintgym.envs.progress import Progress, showing_progress
from maintgym.envs.simulation.policies import Policy
from maintgym.envs.simulation.summary import Simulation, simulate_policy
from maintgym.exact import cache
from maintgym.exact.best_response.lookahead import (
    MOST_BRANCHES,
    LookingAhead,
    joint_branches,
)
from maintgym.exact.best_response.plans import Controller
from maintgym.exact.best_response.policy import Replanning
from maintgym.exact.best_response.problem import System
from maintgym.exact.best_response.search import Plan, PlanSearch
from maintgym.exact.results import Solution
from maintgym.exact.solver import Solver
from maintgym.exact.tuning import SCORING_SEED, TUNING_SEED

NAME = "best-response"
CAUTIONS = (1.0, 1.15, 1.35)
MAX_SIZE = 12_000_000
PRECISION = 0.0027
"""The standard error that scoring aims for, as a share of the cost."""
TUNING_WORK, SCORING_WORK = 4e9, 2e10
"""Each allows so many episodes times the work of one, which is about 2e6 at 100 components."""
MOST_TUNED, LEAST_EPISODES, MOST_EPISODES = 10_000, 100, 100_000


class Size(NamedTuple):
    """Of a `System`, which is known before it is built."""

    components: int
    kinds: int
    periods: int
    ages: int
    states: int
    signals: int

    @property
    def numbers(self) -> int:
        """About a hundredth of the bytes that the plans take; or as much, of the work to score."""
        cells = sum(min(period + 1, self.ages) for period in range(self.periods))
        return max(
            self.components * self.periods**2,
            self.kinds
            * cells
            * self.states
            * (3 * self.periods + self.signals * self.states // 10),
        )

    @property
    def fits(self) -> bool:
        return self.numbers <= MAX_SIZE

    def require_fit(self) -> None:
        if not self.fits:
            raise TooLargeError(
                f"This system is {self.numbers / MAX_SIZE:.3g} times too large for {NAME}. Use "
                "fewer periods, states or kinds of component, or another rule."
            )


class _ScoredPlan(NamedTuple):
    plan: Plan
    caution: float
    cost: float
    stderr: float


def _episodes(system: System, work: float, most: int) -> int:
    each = len(system.kind_of) * system.periods**2 * (20 + system.thresholds.max())
    if len(system.kinds[0].steps) == 1 and joint_branches(system) <= MOST_BRANCHES:
        each *= joint_branches(system)  # without ages, looking ahead seldom meets a state twice
    return int(np.clip(work / each, LEAST_EPISODES, most))


def _policy(model: InspectedSystem, system: System, plan: Plan, caution: float) -> Policy:
    if joint_branches(system) <= MOST_BRANCHES:  # it sees for itself what caution allows for
        policy = Policy(model, LookingAhead(model, system, plan))
    else:
        policy = Policy(model, Replanning(model, system.with_risk_times(caution), plan))
    policy._most_episodes = _episodes(system, SCORING_WORK, 10**9)
    return policy


def _trials(
    model: InspectedSystem, system: System, cautions: tuple[float, ...]
) -> Iterator[tuple[Simulation, Plan, float]]:
    progress, episodes = (
        Progress(f"Planning {model.slug()}"),
        _episodes(system, TUNING_WORK, MOST_TUNED),
    )
    for number, caution in enumerate(cautions):
        progress(f"{number} of {len(cautions)} plans")
        search = PlanSearch(system.with_risk_times(caution))
        plan = search.plan(search.best())
        policy = _policy(model, system, plan, caution)
        with showing_progress(False):
            run = simulate_policy(model, policy, episodes, TUNING_SEED)
        yield run, plan, caution


def _planned(model: InspectedSystem, system: System, cautions: tuple[float, ...]) -> _ScoredPlan:
    trial, plan, caution = min(_trials(model, system, cautions), key=lambda each: each[0].cost)
    needed = trial.episodes * (trial.stderr / (PRECISION * trial.cost)) ** 2 if trial.cost else 0
    episodes = _episodes(
        system, SCORING_WORK, min(max(math.ceil(needed), trial.episodes), MOST_EPISODES)
    )
    run = simulate_policy(model, _policy(model, system, plan, caution), episodes, SCORING_SEED)
    return _ScoredPlan(plan, caution, run.cost, run.stderr)


def _to_arrays(found: _ScoredPlan) -> cache.Arrays:
    arrays = {"choices": found.plan.choices, "figures": np.array(found[1:])}
    arrays["counts"] = np.array([len(each) for each in found.plan.controllers])
    flat = [part for each in found.plan.controllers for controller in each for part in controller]
    return arrays | cache.packed("controllers", flat)


def _from_arrays(arrays: cache.Arrays) -> _ScoredPlan:
    parts = iter(cache.unpacked("controllers", arrays))
    controllers = [
        [Controller(*(next(parts) for _ in Controller._fields)) for _ in range(count)]
        for count in arrays["counts"]
    ]
    return _ScoredPlan(Plan(controllers, arrays["choices"]), *arrays["figures"].tolist())


def best_response_rule(
    solver: Solver[InspectedSystem], system: System, caution: object
) -> Solution:
    """It plans as if a failure cost `caution` times what it does."""
    cautions: tuple[float, ...] = CAUTIONS
    if caution is not None:
        if isinstance(caution, bool) or not (
            isinstance(caution, Real) and 0 < float(caution) <= 1000
        ):
            raise InputError(f"caution must be a number above 0 and up to 1,000, not {caution!r}.")
        cautions = (float(caution),)
    model = solver.model
    found = solver.kept(
        lambda: _planned(model, system, cautions),
        _to_arrays,
        _from_arrays,
        variant=(NAME, cautions),
    )
    policy = _policy(model, system, found.plan, found.caution)
    note = "The rule is tuned and scored by simulation."
    parameters = {"caution": found.caution}
    return Solution(found.cost, found.stderr, policy, parameters, (note,), simulated=True)

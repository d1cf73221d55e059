"""The rules `best-response` and `decentralised`: plan, tune, score and store.

The components' controllers are planned as if each kept to its own, and the central step then does
better than that. So the search can misjudge how much caution pays, and a few cautions are tried by
simulation. A caution is a factor on the cost of failure, for planning only.

A controller is one component's set of conditional plans. The central step, `Replanning`, chooses
among them again in each period, from all the components' beliefs. A joint branch is an operation
and a signal for each component, and `LookingAhead` tries them all before that step.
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
from maintgym.exact.best_response.decentralised import TeamPolicy, decentralised_plan
from maintgym.exact.best_response.lookahead import MOST_BRANCHES, LookingAhead, joint_branches
from maintgym.exact.best_response.plans import Controller
from maintgym.exact.best_response.policy import Replanning
from maintgym.exact.best_response.problem import System
from maintgym.exact.best_response.search import Plan, PlanSearch
from maintgym.exact.results import Solution
from maintgym.exact.solver import Solver
from maintgym.exact.tuning import SCORING_SEED, TUNING_SEED

NAME = "best-response"
DECENTRALISED = "decentralised"
CAUTIONS = (1.0, 1.15, 1.35)
MAX_CAUTION = 1000
MAX_SIZE = 12_000_000
"""The limit on `Size.numbers`."""
PRECISION = 0.0027
"""The standard error that scoring aims for, as a share of the cost."""
TUNING_WORK, SCORING_WORK = 4e9, 2e10
"""Each allows so many episodes times the work of one, which is about 2e6 at 100 components."""
LEAST_EPISODES = 100
MOST_TUNING_EPISODES = 10_000
MOST_SCORING_EPISODES = 100_000


class Size(NamedTuple):
    """The size of a `System`, which is known before it is built."""

    components: int
    kinds: int
    periods: int
    ages: int
    states: int
    signals: int

    @property
    def numbers(self) -> int:
        """The larger of the work to score, and about a hundredth of the bytes that plans take."""
        scoring = self.components * self.periods**2
        periods_and_ages = sum(min(period + 1, self.ages) for period in range(self.periods))
        for_each_state = 3 * self.periods + self.signals * self.states // 10
        memory = self.kinds * periods_and_ages * self.states * for_each_state
        return max(scoring, memory)

    @property
    def fits(self) -> bool:
        return self.numbers <= MAX_SIZE

    def require_fit(self) -> None:
        """Raise `TooLargeError` if the system is too large to plan for."""
        if not self.fits:
            raise TooLargeError(
                f"This system is {self.numbers / MAX_SIZE:.3g} times too large for {NAME}. Use "
                "fewer periods, states or kinds of component, or another rule."
            )


class _Trial(NamedTuple):
    """The plan for one caution, and its simulation on the tuning seed."""

    plan: Plan
    caution: float
    run: Simulation


class _ScoredPlan(NamedTuple):
    """The chosen plan, with its cost on fresh episodes. This is what the cache keeps."""

    plan: Plan
    caution: float
    cost: float
    stderr: float


def best_response_rule(
    solver: Solver[InspectedSystem], system: System, caution: object
) -> Solution:
    """Plan for `system`, which states the solver's model, and score the policy by simulation.

    It plans as if a failure cost `caution` times what it does. If that is None, it is tuned.
    """
    cautions = CAUTIONS if caution is None else (_checked_caution(caution),)
    model = solver.model
    found = solver.cached(
        lambda: _tuned_and_scored(model, system, cautions),
        _to_arrays,
        _from_arrays,
        variant=(NAME, cautions),
    )
    return Solution(
        cost=found.cost,
        error=found.stderr,
        policy=_policy(model, system, found.plan, found.caution),
        parameters={"caution": found.caution},
        notes=("The rule is tuned and scored by simulation.",),
        simulated=True,
    )


def decentralised_rule(solver: Solver[InspectedSystem], system: System) -> Solution:
    """Plan a controller for each component, and score by simulation the policy that keeps to it."""
    model = solver.model

    def planned_and_scored() -> _ScoredPlan:
        plan = decentralised_plan(system)
        policy = TeamPolicy(model, system, plan)
        episodes = _affordable_episodes(system, TUNING_WORK, MOST_TUNING_EPISODES)
        with showing_progress(False):
            trial = simulate_policy(model, policy, episodes, TUNING_SEED)
        run = _scored(model, system, policy, trial)
        return _ScoredPlan(plan=plan, caution=1.0, cost=run.cost, stderr=run.stderr)

    found = solver.cached(planned_and_scored, _to_arrays, _from_arrays, variant=(DECENTRALISED,))
    return Solution(
        cost=found.cost,
        error=found.stderr,
        policy=TeamPolicy(model, system, found.plan),
        notes=("The rule is scored by simulation.",),
        simulated=True,
    )


def _checked_caution(caution: object) -> float:
    if not isinstance(caution, bool) and isinstance(caution, Real):
        number = float(caution)
        if 0 < number <= MAX_CAUTION:
            return number
    raise InputError(
        f"caution must be a number above 0 and up to {MAX_CAUTION:,}, not {caution!r}."
    )


def _tuned_and_scored(
    model: InspectedSystem, system: System, cautions: tuple[float, ...]
) -> _ScoredPlan:
    """Keep the caution whose plan costs least, and score it on enough fresh episodes."""
    best = min(_trials(model, system, cautions), key=lambda trial: trial.run.cost)
    run = _scored(model, system, _policy(model, system, best.plan, best.caution), best.run)
    return _ScoredPlan(plan=best.plan, caution=best.caution, cost=run.cost, stderr=run.stderr)


def _scored(
    model: InspectedSystem, system: System, policy: Policy, trial: Simulation
) -> Simulation:
    """Simulate a policy on as many fresh episodes as a `trial` shows that it needs."""
    # A standard error falls as the square root of the number of episodes.
    needed = trial.episodes * (trial.stderr / (PRECISION * trial.cost)) ** 2 if trial.cost else 0
    wanted = min(max(math.ceil(needed), trial.episodes), MOST_SCORING_EPISODES)
    episodes = _affordable_episodes(system, SCORING_WORK, wanted)
    return simulate_policy(model, policy, episodes, SCORING_SEED)


def _trials(
    model: InspectedSystem, system: System, cautions: tuple[float, ...]
) -> Iterator[_Trial]:
    """Plan with each caution in turn, and simulate the plans on common random numbers."""
    progress = Progress(f"Planning {model.slug()}")
    episodes = _affordable_episodes(system, TUNING_WORK, MOST_TUNING_EPISODES)
    for number, caution in enumerate(cautions):
        progress(f"{number} of {len(cautions)} plans")
        search = PlanSearch(system.with_risk_times(caution))
        plan = search.plan(search.best())
        policy = _policy(model, system, plan, caution)
        with showing_progress(False):
            run = simulate_policy(model, policy, episodes, TUNING_SEED)
        yield _Trial(plan=plan, caution=caution, run=run)


def _policy(model: InspectedSystem, system: System, plan: Plan, caution: float) -> Policy:
    """Return the policy that plays a plan. It looks ahead if the system is small enough."""
    if joint_branches(system) <= MOST_BRANCHES:
        # Looking ahead sees for itself what caution allows for, so it is given the true costs.
        policy = Policy(model, LookingAhead(model, system, plan))
    else:
        policy = Policy(model, Replanning(model, system.with_risk_times(caution), plan))
    # The policy is slow to ask, so a comparison simulates it for no more episodes than this.
    policy._most_episodes = _affordable_episodes(system, SCORING_WORK, most=10**9)
    return policy


def _affordable_episodes(system: System, work: float, most: int) -> int:
    """Return how many episodes this much `work` pays for, from `LEAST_EPISODES` up to `most`."""
    episode_work = len(system.kind_of) * system.periods**2 * (20 + system.thresholds.max())
    has_ages = len(system.kinds[0].steps) > 1
    if not has_ages and joint_branches(system) <= MOST_BRANCHES:
        # Without ages, looking ahead seldom meets a state twice.
        episode_work *= joint_branches(system)
    return int(np.clip(work / episode_work, LEAST_EPISODES, most))


def _to_arrays(found: _ScoredPlan) -> cache.Arrays:
    """Pack a scored plan for the cache."""
    by_kind = found.plan.controllers
    arrays = {
        "choices": found.plan.choices,
        "figures": np.array([found.caution, found.cost, found.stderr]),
        "counts": np.array([len(controllers) for controllers in by_kind]),
    }
    fields: list[np.ndarray] = []
    for controllers in by_kind:
        for controller in controllers:
            fields.extend(controller)
    return arrays | cache.packed("controllers", fields)


def _from_arrays(arrays: cache.Arrays) -> _ScoredPlan:
    """Rebuild the scored plan that `_to_arrays` packed."""
    fields = iter(cache.unpacked("controllers", arrays))

    def next_controller() -> Controller:
        return Controller._make([next(fields) for _ in Controller._fields])

    by_kind = [[next_controller() for _ in range(count)] for count in arrays["counts"]]
    plan = Plan(controllers=by_kind, choices=arrays["choices"])
    caution, cost, stderr = arrays["figures"].tolist()
    return _ScoredPlan(plan=plan, caution=caution, cost=cost, stderr=stderr)

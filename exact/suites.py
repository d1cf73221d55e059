"""A suite's solver: each member's own, made when it is first needed, and the mean of their results.

The optimum of a suite knows which member it plays. That is no more than the context shows, and more
than an agent has without one.
"""

from __future__ import annotations

import functools
import itertools
import operator
import re
import statistics
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError
from maintgym.envs.progress import Progress
from maintgym.envs.simulation.policies import Policy
from maintgym.envs.suites.suite import Suite, title
from maintgym.exact.capabilities import Capabilities
from maintgym.exact.results import Bound, Solution
from maintgym.exact.solver import Solver

MOST_KEPT = 128
"""Members whose solvers stay in memory. The others' solutions come back from the cache folder."""


def member_notes(notes: Iterable[Iterable[str]], suite: Suite) -> tuple[str, ...]:
    """Each note once, with how many members have it. Those that differ only in figures are one."""
    kinds = defaultdict[str, list[str]](list)
    for note in itertools.chain.from_iterable(notes):
        kinds[re.sub(r"\d[\d.,e+-]*", "", note)].append(note)
    return tuple(
        f"For {len(alike):,} of {len(suite):,} members"
        f"{', with other figures for some' * (len(set(alike)) > 1)}: {alike[0]}"
        for alike in sorted(kinds.values(), key=len, reverse=True)
    )


class MemberPolicies(Policy):
    """A policy for each member of a suite, which is fetched when it is first needed."""

    model: Suite
    has_memory = True  # so that `predict` is asked, and told the member

    def __init__(self, suite: Suite, policy_of: Callable[[int], Policy]) -> None:
        super().__init__(suite, lambda observations: self.predict(observations)[0])
        self._policy_of = functools.cache(policy_of)

    def __reduce__(self) -> tuple[type[MemberPolicies], tuple[object, ...]]:
        return MemberPolicies, (
            self.model,
            tuple(map(self._policy_of, range(len(self.model)))).__getitem__,
        )

    def _for_model(self, model: Model) -> Policy:
        if isinstance(model, Suite) and model.models == self.model.models:
            return self if model == self.model else MemberPolicies(model, self._policy_of)
        if isinstance(model, Suite):
            return MemberPolicies(model, lambda number: self._for_model(model[number]))
        if model not in self.model.models:
            raise InputError(
                "The policy is each member's own optimum, and this model is no member of its "
                "suite. Solve the model itself, or give one member's solution."
            )
        return self._policy_of(self.model.models.index(model))

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
        action_masks: ArrayLike | None = None,
        member: ArrayLike | None = None,
    ) -> tuple[np.ndarray, object]:
        """As `Policy.predict`. Without the `member` of `info`, it goes by the context."""
        seen, space = np.atleast_2d(observation), self.model.action_space()
        members = self.model.members_shown(seen) if member is None else np.resize(member, len(seen))
        named, memories = vars(self.model.read(seen)), dict(state or {})
        chosen = np.zeros((len(seen), *(space.shape or ())), space.dtype)
        for number in np.unique(members).tolist():
            policy, rows = self._policy_of(number), members == number
            # One with memory gets every row, so that each keeps its place.
            asked = (
                np.where(rows, np.arange(len(rows)), rows.argmax()) if policy.has_memory else rows
            )
            own = policy.model.observe(
                **{f.name: named[f.name][asked] for f in policy.model.features}
            )
            starts = None if episode_start is None else np.resize(episode_start, len(seen))[asked]
            answer, memories[number] = policy.predict(own, memories.get(number), starts)
            chosen[rows] = answer[rows] if policy.has_memory else answer
        remembers = any(memory is not None for memory in memories.values())
        return chosen[0] if np.ndim(observation) == 1 else chosen, memories if remembers else None


class SuiteSolver(Solver[Suite]):
    def __init__(self, model: Suite, new_solver: Callable[..., Solver[Model]]) -> None:
        super().__init__(model)
        self._new_solver = new_solver
        self.of_member = functools.lru_cache(MOST_KEPT)(self._of_member)
        """From a member's number to its solver."""

    def _of_member(self, number: int) -> Solver[Model]:
        return self._new_solver(self.model[number], self.tolerance, self.uses_cache)

    def each(self, work: str) -> Iterator[Solver[Model]]:
        """The members' solvers in turn. The progress shown is by member, under the word `work`."""
        progress = Progress(f"{work} {title(self.model)}")
        for number in range(len(self.model)):
            progress(f"{number:,} of {len(self.model):,} members")
            yield self.of_member(number)

    @cached_property
    def _capabilities(self) -> list[Capabilities]:
        return [self._of_member(number).capabilities for number in range(len(self.model))]

    @property
    def capabilities(self) -> Capabilities:
        return functools.reduce(operator.and_, self._capabilities)

    def refusal(self) -> InputError:
        number = self._capabilities.index(min(self._capabilities, key=lambda given: given.value))
        error = self.of_member(number).refusal()
        return type(error)(f"Member {number}: {error}")

    def rule(self, name: str, /, **parameters: object) -> Solution:
        raise InputError(f"A rule is tuned for one model. Work out {name} on a member: suite[0].")

    def as_data(self) -> object:
        raise InputError("A suite cannot be exported as one problem. Export a member: suite[0].")

    @cached_property
    def solution(self) -> Solution:
        self.require(self.capabilities & Capabilities.BRACKET or Capabilities.OPTIMUM)
        found = []
        for solver in self.each("Solving"):
            best = solver.solve(progress=False)
            if solver.was_interrupted:
                raise KeyboardInterrupt
            found.append((best.cost, best.error, best.notes))
        costs, errors, notes = zip(*found, strict=True)
        return Solution(
            statistics.fmean(costs),
            statistics.fmean(errors),
            MemberPolicies(self.model, self._policy_of),
            notes=member_notes(notes, self.model),
            details={"costs": list(costs)},
        )

    def _policy_of(self, number: int) -> Policy:
        return self.of_member(number).solution.policy

    def bound(self) -> Bound:
        return self._bound

    @cached_property
    def _bound(self) -> Bound:
        if Capabilities.BRACKET in self.capabilities:
            _ = self.solution  # which shows progress by member, and not each bracket's rounds
        each = [solver.bound() for solver in self.each("Bounding")]
        cost, error = np.mean([(bound.cost, bound.error) for bound in each], axis=0).tolist()
        method = f"the mean of the members' bounds: {each[0].method}"
        return Bound(cost, error, method, all(bound.proven for bound in each))

    def state_values(self, observations: np.ndarray) -> np.ndarray:
        values = np.zeros(len(observations))
        for number, rows, own in self.model.by_member(observations):
            values[rows] = self.of_member(number).state_values(own)
        return values

    def pair_values(self, observations: np.ndarray, actions: np.ndarray) -> np.ndarray:
        values = np.zeros(len(observations))
        for number, rows, own in self.model.by_member(observations):
            values[rows] = self.of_member(number).pair_values(own, actions[rows])
        return values

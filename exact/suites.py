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


_FIGURE = re.compile(r"\d[\d.,e+-]*")


def member_notes(notes: Iterable[Iterable[str]], suite: Suite) -> tuple[str, ...]:
    """Merge the members' notes: each once, with how many members have it, the commonest first.

    Notes that differ only in their figures count as one.
    """
    by_wording = defaultdict[str, list[str]](list)
    for note in itertools.chain.from_iterable(notes):
        by_wording[_FIGURE.sub("", note)].append(note)

    merged = []
    for alike in sorted(by_wording.values(), key=len, reverse=True):
        caveat = ", with other figures for some" if len(set(alike)) > 1 else ""
        merged.append(f"For {len(alike):,} of {len(suite):,} members{caveat}: {alike[0]}")
    return tuple(merged)


class MemberPolicies(Policy):
    """A policy for each member of a suite, which is fetched when it is first needed."""

    model: Suite
    has_memory = True  # so that `predict` is asked, and told the member

    def __init__(self, suite: Suite, policy_of: Callable[[int], Policy]) -> None:
        super().__init__(suite, lambda observations: self.predict(observations)[0])
        self._policy_of = functools.cache(policy_of)

    def __reduce__(self) -> tuple[type[MemberPolicies], tuple[object, ...]]:
        """Pickle every member's policy, and not the solvers that they are fetched from."""
        policies = tuple(map(self._policy_of, range(len(self.model))))
        return MemberPolicies, (self.model, policies.__getitem__)

    def _for_model(self, model: Model) -> Policy:
        """Return a member's own policy or, for a suite of members, the policy of each."""
        if isinstance(model, Suite):
            if model.models != self.model.models:
                return MemberPolicies(model, lambda number: self._for_model(model[number]))
            return self if model == self.model else MemberPolicies(model, self._policy_of)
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
        """Return each row's action from its member's policy, and any memories, as SB3 does.

        `member` is each row's number, as `info` gives it. Without it, the context tells. `state`
        holds the policies' memories, by member.
        """
        seen = np.atleast_2d(observation)
        count = len(seen)
        members = self.model.members_shown(seen) if member is None else np.resize(member, count)
        starts = None if episode_start is None else np.resize(episode_start, count)
        fields = vars(self.model.read(seen))
        memories = dict(state or {})

        space = self.model.action_space()
        actions = np.zeros((count, *(space.shape or ())), space.dtype)
        for number in np.unique(members).tolist():
            policy = self._policy_of(number)
            is_own = members == number
            asked = is_own
            if policy.has_memory:
                # It gets every row, so that each keeps its place. One of its own fills the others.
                asked = np.where(is_own, np.arange(count), is_own.argmax())
            own_fields = {f.name: fields[f.name][asked] for f in policy.model.features}
            own_seen = policy.model.observe(**own_fields)
            own_starts = None if starts is None else starts[asked]
            answer, memories[number] = policy.predict(own_seen, memories.get(number), own_starts)
            actions[is_own] = answer[is_own] if policy.has_memory else answer

        remembers = any(memory is not None for memory in memories.values())
        if np.ndim(observation) == 1:
            actions = actions[0]
        return actions, memories if remembers else None


class SuiteSolver(Solver[Suite]):
    """Gives what all its members' solvers give. `new_solver` makes the solver of one member."""

    def __init__(self, model: Suite, new_solver: Callable[..., Solver[Model]]) -> None:
        super().__init__(model)
        self._new_solver = new_solver
        self.of_member = functools.lru_cache(MOST_KEPT)(self._of_member)
        """From a member's number to its solver."""

    def _of_member(self, number: int) -> Solver[Model]:
        return self._new_solver(self.model[number], self.tolerance, self.uses_cache)

    def each(self, work: str) -> Iterator[Solver[Model]]:
        """Yield the members' solvers in turn, and show progress by member under the word `work`."""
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

    @property
    def is_stale(self) -> bool:
        return self.of_member(0).is_stale

    def refusal(self) -> InputError:
        """Return the refusal of the member whose solver gives least."""
        least = min(self._capabilities, key=lambda given: given.value)
        number = self._capabilities.index(least)
        error = self.of_member(number).refusal()
        return type(error)(f"Member {number}: {error}")

    def rule(self, name: str, /, **parameters: object) -> Solution:
        raise InputError(f"A rule is tuned for one model. Work out {name} on a member: suite[0].")

    def as_data(self) -> object:
        raise InputError("A suite cannot be exported as one problem. Export a member: suite[0].")

    @cached_property
    def solution(self) -> Solution:
        """Each member's own best policy, with the mean of their costs."""
        if Capabilities.BRACKET not in self.capabilities:
            self.require(Capabilities.OPTIMUM)

        # Only the figures are kept, since a policy would keep its tables in memory.
        costs = []
        errors = []
        notes = []
        for solver in self.each("Solving"):
            best = solver.solve(progress=False)
            if solver.was_interrupted:
                raise KeyboardInterrupt
            costs.append(best.cost)
            errors.append(best.error)
            notes.append(best.notes)
        return Solution(
            cost=statistics.fmean(costs),
            error=statistics.fmean(errors),
            policy=MemberPolicies(self.model, self._policy_of),
            notes=member_notes(notes, self.model),
            details={"costs": costs},
        )

    def _policy_of(self, number: int) -> Policy:
        return self.of_member(number).solution.policy

    def bound(self) -> Bound:
        """Return the mean of the members' bounds."""
        return self._bound

    @cached_property
    def _bound(self) -> Bound:
        if Capabilities.BRACKET in self.capabilities:
            _ = self.solution  # which shows progress by member, and not each bracket's rounds
        bounds = [solver.bound() for solver in self.each("Bounding")]
        cost, error = np.mean([(bound.cost, bound.error) for bound in bounds], axis=0).tolist()
        return Bound(
            cost=cost,
            error=error,
            method=f"the mean of the members' bounds: {bounds[0].method}",
            proven=all(bound.proven for bound in bounds),
        )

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

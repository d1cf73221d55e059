"""A k-out-of-n system of which only the last signals are observed.

The belief is a function of the history, so the bracket is that of the system which observes it.
Each of that system's policies is played behind a Bayes filter of its own.

A bracket is a proven lower and upper bound on the optimum. The feature `seen` is by row, component
and flag. The flags tell the last operation, its signal and, if failures are seen, any failure.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from maintgym.envs.core.features import decode, split
from maintgym.envs.core.model import Model, known_features
from maintgym.envs.errors import InputError
from maintgym.envs.models.k_out_of_n import KOutOfN
from maintgym.envs.models.k_out_of_n.filtering import evidence_in, posterior
from maintgym.envs.simulation.policies import Policy
from maintgym.exact.capabilities import Capabilities
from maintgym.exact.lookup import new_solver, solver_for
from maintgym.exact.models.k_out_of_n.solver import KOutOfNSolver
from maintgym.exact.results import Bound, Solution
from maintgym.exact.solver import Solver


def _refuse(observations: np.ndarray) -> np.ndarray:
    """Raise the error for a call that gives the policy observations without its state."""
    raise InputError(
        "The policy keeps a belief, so it has memory. Score it with maintgym.play, or ask it with "
        "predict(observation, state, episode_start), and pass on the state that it returns."
    )


class FilteringPolicy(Policy):
    """Plays `inner`, a policy of beliefs, on observations of signals."""

    model: KOutOfN
    has_memory = True

    def __init__(self, model: KOutOfN, inner: Policy) -> None:
        super().__init__(model, _refuse)
        self.inner = inner

    def _for_model(self, model: Model) -> Policy:
        """Return this policy for its own model, and the policy of beliefs for any other."""
        return self if model == self.model else self.inner

    def _plays_as(self, other: Policy) -> bool:
        """Compare the inner policies, so that scoring can recognise the solver's own policy."""
        return isinstance(other, FilteringPolicy) and self.inner._plays_as(other.inner)

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
        action_masks: ArrayLike | None = None,
    ) -> tuple[np.ndarray, object]:
        """Return the actions, and the `state` to pass next time.

        That state is the beliefs, with the inner policy's own state. `episode_start` is not needed,
        since a first observation is the only kind that shows nothing at all. `deterministic` and
        `action_masks` are ignored, and are there for callers that use SB3's signature.
        """
        model = self.model
        features = vars(model.read(np.atleast_2d(observation)))
        seen = features.pop("seen")
        starts = ~seen.any(axis=(1, 2))
        evidence = evidence_in(seen, model.failures_seen)

        belief = np.tile(model.initial, (len(seen), 1, 1))
        inner_state = None
        if not starts.all():
            if not state:
                _refuse(seen)
            last_belief, inner_state = state
            belief[~starts] = posterior(model.parameters, last_belief, evidence)[~starts]

        with_beliefs = self.inner.model.observe(**features, belief=belief)
        # The only inner policy with memory is inspect-and-repair, which repairs on the raw signals.
        extras: dict[str, Any] = {"signals": evidence.signals} if self.inner.has_memory else {}
        actions, inner_state = self.inner.predict(with_beliefs, inner_state, starts, **extras)
        return (actions[0] if np.ndim(observation) == 1 else actions), (belief, inner_state)


@KOutOfNSolver.add_variant(lambda model: model.observation == "signals")
class SignalsSolver(Solver[KOutOfN]):
    """Passes each question to the solver for beliefs, and puts a filter before each policy."""

    @cached_property
    def _believing(self) -> Solver[Model]:
        """The solver of the same system, with its beliefs observed."""
        model = self.model.replace(observation="beliefs")
        if self.uses_cache:
            return solver_for(model, self.tolerance)
        return new_solver(model, self.tolerance, cache=False)

    @cached_property
    def capabilities(self) -> Capabilities:
        # Not from `_believing`, since this is asked before the tolerance is settled.
        return new_solver(self.model.replace(observation="beliefs")).capabilities

    def refusal(self) -> InputError:
        return self._believing.refusal()

    def as_data(self) -> object:
        return self._believing.as_data()

    def _filtering(self, solution: Solution) -> Solution:
        """Return a solution for beliefs with its policy made to play on signals."""
        return replace(solution, policy=FilteringPolicy(self.model, solution.policy))

    def solve(self, progress: bool = True) -> Solution:
        return self._filtering(self._believing.solve(progress))

    @property
    def solution(self) -> Solution:
        return self._filtering(self._believing.solution)

    @property
    def was_interrupted(self) -> bool:
        return self._believing.was_interrupted

    @property
    def initial_value(self) -> float:
        return self._believing.initial_value

    def bound(self) -> Bound:
        return self._believing.bound()

    def _beliefs(self, known: np.ndarray) -> np.ndarray:
        """Turn rows that hold both the signals and the beliefs into observations of beliefs."""
        features = known_features(self.model)
        by_name = split(features, decode(features, known))
        del by_name["seen"]
        return self._believing.model.observe(**by_name)

    # The rows given to these two methods are observations followed by the unobserved beliefs.
    def state_values(self, observations: np.ndarray) -> np.ndarray:
        return self._believing.state_values(self._beliefs(observations))

    def pair_values(self, observations: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self._believing.pair_values(self._beliefs(observations), actions)

    @property
    def rules(self) -> Any:  # type: ignore[override]
        return self._believing.rules

    @property
    def fitting_rules(self) -> list[str]:
        return self._believing.fitting_rules

    @property
    def usable_rules(self) -> list[str]:
        return self._believing.usable_rules

    def rule(self, name: str, /, **parameters: object) -> Solution:
        return self._filtering(self._believing.rule(name, **parameters))

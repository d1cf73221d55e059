"""The solver of a model with `max_failures`, which runs the model's own at several prices.

`prices` has the method. The values, and so the regrets, remain those of the problem with no limit.
They still measure any policy's cost, and `initial_value` says from where.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, cached_property, partial

import numpy as np

from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError
from maintgym.envs.progress import Progress, showing_progress
from maintgym.envs.simulation.actor import Actor
from maintgym.envs.simulation.mixtures import Mixture
from maintgym.envs.simulation.policies import Act, Policy
from maintgym.exact.cache import packed_data, unpacked_data
from maintgym.exact.capabilities import Capabilities
from maintgym.exact.limited.prices import (
    TOLERANCE,
    PriceSearch,
    Trial,
    TrialAt,
    chord_price,
    search_corner,
    search_least_price,
)
from maintgym.exact.results import (
    LIMIT_ROUNDING,
    Assessment,
    CostEstimate,
    Decisions,
    Solution,
    is_within,
    mixed,
    relative_gap,
    rounded_outwards,
)
from maintgym.exact.solver import M, ObservedPairValues, Solver

BLENDS = 3
"""How many policies are tried between the two at a corner, where actions are continuous."""
SHORT = 0.99
"""Each is aimed this far towards the limit, so that rounding does not take it over."""
OVER_THE_LIMIT = "No setting of this rule keeps to max_failures, so it is tuned without the limit."

Optimiser = Callable[[Solver[Model]], Solution]
"""From a solver to the policy that it finds best: its optimum, or one of its rules."""
Search = Callable[[TrialAt, float], PriceSearch]
"""Searches over the price, for a limit."""


def trial_at(solver: Solver[Model], optimise: Optimiser, price: float) -> Trial:
    """Find the best policy at a price on failures, and its figures on the solver's own model."""
    model = solver.model
    priced = solver.priced(price)
    with showing_progress(False):
        solution = optimise(priced)
    policy = solution.policy
    if priced.model is not model:
        # An observation's scale may follow from the costs, and then it must be translated.
        has_same_coding = priced.model.features == model.features
        policy = Policy(
            model, policy._act if has_same_coding else Actor(model, policy, priced.model)
        )
    figures = solver.assess(Actor(model, policy))
    return Trial(price=price, solution=replace(solution, policy=policy), figures=figures)


def _as_played(trial: Trial) -> Solution:
    """Return a trial's solution with its cost as it plays, without the price of its failures."""
    figures = trial.figures
    return replace(trial.solution, cost=figures.cost, error=figures.error, details={})


def added_by_determinism(deterministic: float, optimum: float) -> str:
    """Say what a deterministic policy costs above the randomised optimum."""
    share = relative_gap(deterministic, optimum)
    return (
        f"A deterministic policy within the limit costs {deterministic:.7g}, which adds "
        f"{deterministic - optimum:.3g}, or {100 * share:.2g}%."
    )


class LimitedSolver(Solver[M]):
    """Finds the cheapest policy, and the cheapest setting of each rule, within `max_failures`."""

    def __init__(self, unlimited: Solver[M], limit: float) -> None:
        super().__init__(unlimited.model)
        if Capabilities.OPTIMUM not in unlimited.capabilities:
            raise InputError(
                f"max_failures needs a known optimum. Leave it out, or mend this: "
                f"{unlimited.refusal()}"
            )
        self._unlimited = unlimited
        self._limit = limit
        self.uses_cache = unlimited.uses_cache
        vars(self).update(rules=unlimited.rules, tracks_state=unlimited.tracks_state)

    def _searched(
        self, name: str | None, optimise: Optimiser, search: Search
    ) -> PriceSearch | Trial:
        """Search over the price; or return the trial at 0, if that is within the limit.

        The prices at which the search ends are stored under `name`, unless that is None.
        """
        progress = Progress(f"Keeping {self.model.slug()} to its limit on failures")

        @cache
        def at(price: float) -> Trial:
            progress(f"trying a price of {price:.6g}")
            return trial_at(self._unlimited, optimise, price)

        if is_within(at(0).figures.failures, self._limit):
            return at(0)
        compute = partial(search, at, self._limit)
        if name is None:
            return compute()
        return self.cached(
            compute,
            lambda found: packed_data([trial and trial.price for trial in found]),
            lambda arrays: PriceSearch._make(
                None if price is None else at(price) for price in unpacked_data(arrays)
            ),
            variant=("prices", name),
        )

    # The optimum.

    @cached_property
    def solution(self) -> Solution:
        """The cheapest policy within the limit. It is a mixture of two, if that costs less."""
        # Only a finite problem has a proven error.
        search = partial(search_corner, is_smooth=not self.error_is_proven)
        found = self._searched("the optimum", lambda solver: solver.solution, search)
        if isinstance(found, Trial):
            return found.solution
        if found.within is None:
            least = found.over.figures.failures / (1 + LIMIT_ROUNDING / 2)
            raise InputError(
                f"max_failures: no policy has as few as {self._limit:.6g} failures. The least "
                f"possible is {rounded_outwards(0, least, digits=5)[1]}; give at least that."
            )

        best = self._between(found.over, found.within, found.bounding)
        # The priced problem's note on its error is of another cost.
        priced = found.within.solution
        stale = self._unlimited.error_notes(priced.cost, priced.error)
        notes = [note for note in best.notes if note not in stale]
        return replace(best, notes=(*notes, *self._unlimited.error_notes(best.cost, best.error)))

    def _between(self, over: Trial, within: Trial, bounding: Trial) -> Solution:
        """Return the best policy that the two trials on either side of the limit give."""
        bound = bounding.value(bounding.price, self._limit)
        error = float(bounding.solution.error + within.figures.error)
        price = chord_price(over, within) or within.price
        deterministic = replace(_as_played(self._blended(over, within)), price=price)
        # Where the solver itself only estimates, a coin is not worth a saving in the fifth figure.
        negligible = error if self.error_is_proven else max(error, TOLERANCE * abs(bound))
        if deterministic.cost - bound <= negligible:
            return replace(deterministic, error=error + max(deterministic.cost - bound, 0))

        probability = self._probability_over(over.figures, within.figures)
        policy = Mixture(over.solution.policy, within.solution.policy, probability)
        cost = mixed([over.figures, within.figures], policy.probabilities).cost
        episode = self.model.declared.criterion.episode
        note = (
            f"The optimum is randomised: {probability:.1%} of its {episode}s follow a policy with "
            f"{over.figures.failures:.5g} failures, and the others one with "
            f"{within.figures.failures:.5g}. {added_by_determinism(deterministic.cost, cost)}"
        )
        return replace(
            deterministic,
            cost=cost,
            error=error + abs(cost - bound),
            policy=policy,
            notes=(note, *deterministic.notes),
            _deterministic=deterministic,
        )

    def _blended(self, over: Trial, within: Trial) -> Trial:
        """Return the cheapest policy within the limit, of `within` and some between the two."""
        best = within
        low, high = 0.0, 1.0
        at_low, at_high = within.figures.failures, over.figures.failures
        for _ in range(BLENDS):
            share = low + (high - low) * (self._limit - at_low) / (at_high - at_low)
            policy = self._unlimited.blend(
                within.solution.policy, over.solution.policy, share * SHORT
            )
            if policy is None:
                break
            figures = self.assess(policy)
            if not is_within(figures.failures, self._limit):
                high, at_high = share * SHORT, figures.failures
                continue
            low, at_low = share * SHORT, figures.failures
            if figures.cost < best.figures.cost:
                best = within._replace(
                    solution=replace(within.solution, policy=policy), figures=figures
                )
        return best

    def _probability_over(self, over: Assessment, within: Assessment) -> float:
        """Return the share of episodes that may follow the policy that is over the limit."""
        excess = (over.failures - self._limit) * over.length
        room = max(self._limit - within.failures, 0) * within.length
        return room / (room + excess)

    # The rules.

    def rule(self, name: str, /, **parameters: object) -> Solution:
        """Build the rule `name` at these `parameters`, with the others tuned within the limit."""
        if parameters:
            return self._rule_within_limit(name, parameters)
        if name not in self._tuned:
            self._tuned[name] = self._rule_within_limit(name, {})
        return self._tuned[name]

    def _rule_within_limit(self, name: str, given: dict[str, object]) -> Solution:
        def tuned(solver: Solver[Model]) -> Solution:
            return solver.rule(name, **given)

        found = self._searched(None if given else name, tuned, search_least_price)
        if isinstance(found, Trial):
            return found.solution
        if found.within:
            return _as_played(found.within)
        without_limit = tuned(self._unlimited)
        return replace(without_limit, notes=(*without_limit.notes, OVER_THE_LIMIT))

    # The rest is as without the limit.

    @property
    def unlimited(self) -> Solver[M]:
        return self._unlimited

    @property
    def capabilities(self) -> Capabilities:
        return self._unlimited.capabilities

    @property
    def is_approximate(self) -> bool:
        return self._unlimited.is_approximate

    @property
    def error_is_proven(self) -> bool:
        return self._unlimited.error_is_proven

    @property
    def caveats(self) -> tuple[str, ...]:
        return self._unlimited.caveats

    @property
    def rule_notes(self) -> tuple[str, ...]:
        return self._unlimited.rule_notes

    @property
    def usable_rules(self) -> list[str]:
        return self._unlimited.usable_rules

    @property
    def initial_value(self) -> float:
        return self._unlimited.initial_value

    @property
    def rough_cost(self) -> float:
        return self._unlimited.rough_cost

    def as_data(self) -> object:
        raise InputError("An export has no place for max_failures. Export the model without it.")

    def evaluate(self, policy: Act) -> CostEstimate:
        found = self.assess(policy)
        return CostEstimate(found.cost, found.error)

    def _assess(self, policy: Act) -> Assessment:
        return self._unlimited.assess(policy)

    def state_values(self, observations: np.ndarray) -> np.ndarray:
        return self._unlimited.state_values(observations)

    def pair_values(self, observations: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self._unlimited.pair_values(observations, actions)

    def policy_pair_values(self, policy: Act, cost: float) -> ObservedPairValues:
        return self._unlimited.policy_pair_values(policy, cost)

    def unpaid_costs(self, observations: np.ndarray) -> np.ndarray:
        return self._unlimited.unpaid_costs(observations)

    def decisions(self, policy: Act) -> Iterator[Decisions]:
        return self._unlimited.decisions(policy)

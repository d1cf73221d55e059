"""The fields of a system whose components have fatigue cracks, and their coding.

The presets are the uncorrelated k-out-of-n systems of IMP-MARL (Apache-2.0): Leroy, Morato, Pisane,
Kolios and Ernst (2023), arXiv 2306.11551.
"""

from __future__ import annotations

from functools import cached_property, lru_cache, partial
from types import SimpleNamespace
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from maintgym.envs.core import labels
from maintgym.envs.core.chosen import require
from maintgym.envs.core.declaration import (
    USUAL_BATCH,
    Components,
    Declaration,
    Filter,
    Named,
    TotalCost,
)
from maintgym.envs.core.features import Feature
from maintgym.envs.core.fields import (
    MAX_ENTRIES,
    Cost,
    Duration,
    Matrix,
    Positive,
    Probabilities,
    Probability,
    WearChain,
    normalised,
)
from maintgym.envs.core.inspected import NO_SIGNAL, REPAIR, InspectedSystem, conditioned
from maintgym.envs.core.labels import Reading, Track
from maintgym.envs.engine.draws import drawn_from
from maintgym.envs.errors import InputError, TooLargeError
from maintgym.envs.models.crack_growth import dynamics, paris

MAX_BINS, MAX_PERIODS = 100, 200
FAILED_SIZE = 1.05
"""For its detection, a failed crack counts as so many times the critical one."""
BATCH_CELLS = 2**21
MOST_LABELLED = 10

PRESETS = {
    f"{required}-of-{components}{suffix}": {"components": components, "required": required, **costs}
    for suffix, costs in (("", {}), ("-campaign", {"inspection_cost": 0.2, "setup_cost": 5}))
    for required, components in ((2, 3), (4, 5), (9, 10), (48, 50), (95, 100))
}

_matrices = lru_cache(16)(lambda law, edges, ages: paris.matrices(law, np.array(edges), ages))


def _never_shrinks(matrix: Matrix) -> Matrix:
    for number, row in enumerate(matrix):
        if any(row[:number]):
            raise ValueError(f"row {number} moves to a smaller bin; a crack never shrinks")
    return matrix


class CrackGrowth(InspectedSystem):
    """Components with hidden fatigue cracks that grow by Paris's law, of which some must work.

    The state is the `period`, each component's `age`, and its `belief` over the bins of crack size.
    Each period the decision is which components to `repair` and which to `inspect`. A repair takes
    the period, and leaves a new component. An inspection comes after the period's growth, and
    detects a crack or does not. Lengths may be in any one unit; the defaults are in millimetres.

    Raises:
        InputError: A field is unknown, missing or out of range.

    Example:
        >>> from maintgym import envs
        >>> model = envs.CrackGrowth.preset("4-of-5", stress_mean=75)
        >>> model.chains.shape, model.observation_space().shape
        ((30, 30, 30), (156,))
    """

    discount: Annotated[float, Field(gt=0, le=1, description="Discount factor a period")] = 0.95
    periods: Annotated[int, Field(ge=1, le=MAX_PERIODS, description="The horizon")] = 30
    paris_exponent: Annotated[float, Field(gt=0, le=10, description="m in Paris's law")] = 3.5
    log_coefficient_mean: Annotated[
        float, Field(ge=-200, le=50, description="The mean of ln C, which is normal")
    ] = -35.2
    log_coefficient_sd: Annotated[
        float, Field(ge=0, le=5, description="Its standard deviation")
    ] = 0.5
    stress_mean: Annotated[
        Positive, Field(description="The mean of the stress range S, which is normal")
    ] = 70
    stress_sd: Annotated[Duration, Field(description="Its standard deviation")] = 10
    cycles: Annotated[Positive, Field(description="Stress cycles in a period")] = 1e6
    new_crack_mean: Annotated[
        Positive, Field(description="The mean size of a new crack, which is exponential")
    ] = 1
    critical_crack: Annotated[
        float, Field(gt=0, le=1e12, description="A component with a larger crack has failed")
    ] = 20
    smallest_crack: Annotated[
        float,
        Field(ge=1e-12, description="The top of the first bin; the edges are geometric from there"),
    ] = 1e-4
    bins: Annotated[
        int, Field(ge=2, le=MAX_BINS, description="How many bins of size; the last is failure")
    ] = 30
    detection_scale: Annotated[
        Positive,
        Field(description="A crack of size d is detected with probability 1 - exp(-d / this)"),
    ] = 8
    transitions: Annotated[
        tuple[Annotated[WearChain, AfterValidator(_never_shrinks)], ...] | None,
        Field(description="A matrix for each age from 0, in place of Paris's law"),
    ] = None
    initial_belief: Annotated[
        Probabilities | None,
        Field(description="With transitions, each bin's probability when new"),
    ] = None
    detection: Annotated[
        tuple[Probability, ...] | None,
        Field(description="Each bin's probability of detection, in place of detection_scale"),
    ] = None
    repair_cost: Annotated[Cost, Field(description="Repairing a component")] = 20
    inspection_cost: Annotated[Cost, Field(description="Inspecting a component")] = 1
    setup_cost: Annotated[
        Cost,
        Field(description="A campaign: paid once in any period with a repair or an inspection"),
    ] = 0
    failure_cost: Annotated[
        Cost, Field(description="The system's failure; it is charged as a risk")
    ] = 10_000
    risk: Annotated[
        Literal["published", "onset"],
        Field(description="published: as IMP-MARL charges it; onset: the probability of failing"),
    ] = "published"

    presets = PRESETS
    step = staticmethod(dynamics.step)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.smallest_crack >= self.critical_crack:
            raise ValueError(
                f"smallest_crack must be below critical_crack, which is {self.critical_crack:g}"
            )
        if self.initial_belief is None and self.new_crack_mean >= self.critical_crack:
            raise ValueError(
                f"new_crack_mean must be below critical_crack, which is {self.critical_crack:g}; "
                "give both in the same unit"
            )
        if self.initial_belief is not None and self.transitions is None:
            raise ValueError(
                "initial_belief needs transitions too, since the matrices of Paris's law follow "
                "from the new crack; give those, or new_crack_mean"
            )
        if self.transitions is not None and len(self.transitions) < self.periods:
            raise ValueError(
                f"transitions has {len(self.transitions)} matrices; give one for each of the "
                f"{self.periods} ages, or lower periods"
            )
        given = [("initial_belief", self.initial_belief), ("detection", self.detection)]
        for name, rows in (*given, *(("transitions", m) for m in self.transitions or ())):
            if rows is not None and len(rows) != self.bins:
                raise ValueError(f"{name} is for {len(rows)} bins, and bins is {self.bins}")
        if (entries := self.periods * self.bins**2) > MAX_ENTRIES:
            raise TooLargeError(
                f"The matrices would have {entries:,} entries, and the limit is {MAX_ENTRIES:,}. "
                "Lower bins or periods."
            )
        return self

    @cached_property
    def edges(self) -> np.ndarray:
        """The crack sizes that lie between the bins."""
        return np.geomspace(self.critical_crack, self.smallest_crack, self.bins - 1)[::-1].copy()

    @property
    def _law(self) -> paris.Paris:
        return paris.Paris(
            self.paris_exponent,
            (self.log_coefficient_mean, self.log_coefficient_sd),
            (self.stress_mean, self.stress_sd),
            self.cycles,
            self.new_crack_mean,
        )

    @cached_property
    def chains(self) -> np.ndarray:
        """The transition probabilities, by age, bin and next bin."""
        if self.transitions is None:
            return _matrices(self._law, tuple(self.edges), self.periods).copy()
        return normalised(self.transitions[: self.periods])

    @cached_property
    def initial(self) -> np.ndarray:
        """The probability of each bin in a new component."""
        return normalised(self.initial_belief or paris.new_bins(self._law, self.edges))

    @cached_property
    def signal_probabilities(self) -> np.ndarray:
        """By bin, the probability that an inspection finds nothing, and that it finds a crack."""
        middles = (np.append(0, self.edges[:-1]) + self.edges) / 2
        sizes = np.append(middles, FAILED_SIZE * self.critical_crack)
        found = np.array(self.detection or -np.expm1(-sizes / self.detection_scale), float)
        return np.column_stack([1 - found, found])

    @cached_property
    def parameters(self) -> dynamics.Parameters:
        belief_at = dynamics.AGE_AT + self.components
        wear_at = belief_at + self.components * self.bins
        return dynamics.Parameters(
            self.chains,
            *dynamics.sparse(self.chains),
            initial=self.initial,
            likelihoods=self.signal_probabilities.T.copy(),
            repair_cost=float(self.repair_cost),
            inspection_cost=float(self.inspection_cost),
            setup_cost=float(self.setup_cost),
            failure_cost=float(self.failure_cost),
            required=self.required,
            periods=self.periods,
            onset=self.risk == "onset",
            belief_at=belief_at,
            wear_at=wear_at,
            signals_at=wear_at + self.components,
            scratch_at=wear_at + 2 * self.components,
        )

    @cached_property
    def features(self) -> tuple[Feature, ...]:
        return (
            Feature("period", self.periods),
            Feature("age", self.periods, size=self.components),
            Feature("belief", 1, grain=1, whole=False, size=self.bins, rows=self.components),
        )

    @cached_property
    def declared(self) -> Declaration:
        period, *own = self.features
        wear_at, count = sum(feature.width for feature in self.features), self.components
        return Declaration(
            TotalCost(self.gamma),
            self.periods,
            Components("component", (period,), tuple(own), self.action_space(), binned=True),
            reported={"signals": slice(wear_at + count, wear_at + 2 * count)},
            secret={"wear": slice(wear_at, wear_at + count)},
            filter_of=self._filter_of,
            draws_from=(self.initial.tobytes(), self._scratch),
            batch_size=min(BATCH_CELLS // wear_at, USUAL_BATCH),
        )

    def _filter_of(self, other: CrackGrowth) -> Filter | None:
        if (other.components, other.bins) != (self.components, self.bins):
            raise InputError("The policy is for other numbers of components or of bins.")
        names = "chains", "initial", "signal_probabilities"
        if all(np.array_equal(getattr(self, name), getattr(other, name)) for name in names):
            return None
        return partial(self._believed, other)

    def _believed(self, own: CrackGrowth, before: Named | None, now: Named, step: Named) -> Named:
        """The state for a policy that was made for the model `own`."""
        if before is None:  # a belief that follows from the age alone is the policy's to work out
            plain = np.isclose(now["belief"], self.uninspected[now["age"]], 1e-4, 1e-30).all(
                axis=-1
            )
            ours = own.uninspected[now["age"].clip(0, own.periods)]
            return {**now, "belief": np.where(plain[..., None], ours, now["belief"])}
        belief = own.filtered(before["belief"], before["age"], step["signals"])
        belief[step["played"] == REPAIR] = own.initial
        return {**now, "belief": belief}

    def filtered(self, belief: np.ndarray, age: np.ndarray, signal: np.ndarray) -> np.ndarray:
        """Update beliefs over a period without a repair.

        Args:
            belief: The probability of each bin, along a last axis.
            age: For each belief, the age at the start of the period.
            signal: For each, 1 if a crack was then detected, 0 if not, and -1 with no inspection.

        Returns:
            The beliefs a period later.
        """
        prior = np.empty(belief.shape)
        for each in np.unique(age):
            prior[age == each] = belief[age == each] @ self.chains[min(each, self.periods - 1)]
        heard = self.signal_probabilities.T[signal]
        return conditioned(prior, np.where(signal[..., None] == NO_SIGNAL, 1, heard))

    @cached_property
    def uninspected(self) -> np.ndarray:
        """By age, the belief of a component that has not been inspected since it was new."""
        beliefs = [self.initial]
        for chain in self.chains:
            beliefs.append(beliefs[-1] @ chain)
        return np.array(beliefs)

    def start(self, rng: np.random.Generator, count: int) -> np.ndarray:
        p, sums = self.parameters, self.initial.cumsum()
        wear = np.searchsorted(sums, rng.random((count, self.components)) * sums[-1], "right")
        blank = np.zeros((1, self.components))
        row = np.hstack([[[0]], blank, np.tile(self.initial, (1, self.components))])
        states = np.hstack([row, blank, self._unused(blank)]).repeat(count, axis=0)
        states[:, p.wear_at : p.signals_at] = wear
        return states

    def complete_state(self, state: SimpleNamespace) -> None:
        """If the beliefs are left out, no component has been inspected."""
        require(state.age <= state.period[:, None], "no age can be above the period")
        left_out = (state.belief == self.initial).all(axis=(1, 2), keepdims=True)
        state.belief = np.where(left_out, self.uninspected[state.age], state.belief)
        super().complete_state(state)

    def draw_hidden(self, rng: np.random.Generator, state: SimpleNamespace) -> np.ndarray:
        wear = drawn_from(state.belief, rng)
        return np.hstack([wear, self._unused(wear)])

    @property
    def _scratch(self) -> int:
        return max(self.bins, super()._scratch)


@labels.readings.register
def _readings(model: CrackGrowth, observation: np.ndarray) -> list[Reading]:
    state = model.read(observation)
    failed = 100 * state.belief[:, -1]
    if model.components <= MOST_LABELLED:
        each = [Reading("age", tuple(state.age)), Reading("failed in %", tuple(failed.round(2)))]
    else:
        each = [
            Reading("mean age", (state.age.mean(),), digits=3),
            Reading("expected failures", (round(failed.sum() / 100, 3),)),
        ]
    return [Reading("period", (state.period + 1,)), *each]


@labels.tracks.register
def _tracks(model: CrackGrowth, states: SimpleNamespace) -> list[Track]:
    rows = "component 1", f"component {model.components}"
    worst = max(model.uninspected[-1, -1] / 4, 1e-12)  # a tended component stays far below that
    return [
        Track("P(failed)", states.belief[..., -1], worst, rows=rows),
        Track("age", states.age, model.periods, rows=rows),
    ]

"""The fields of a system whose components have fatigue cracks, and their coding.

The presets are the uncorrelated k-out-of-n systems of IMP-MARL (Apache-2.0): Leroy, Morato, Pisane,
Kolios and Ernst (2023), arXiv 2306.11551.

A row of state is laid out as follows, and `parameters` has the column at which each part begins:

    period | ages | beliefs, by component and bin || true bins | last signals | room to work in

Only the part before the double bar is observed.
"""

from __future__ import annotations

from collections.abc import Sized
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
from maintgym.envs.core.inspected import NO_SIGNAL, REPAIR, SMOOTHING, InspectedSystem, conditioned
from maintgym.envs.core.labels import Reading, Track
from maintgym.envs.engine.draws import drawn_from
from maintgym.envs.errors import InputError, TooLargeError
from maintgym.envs.models.crack_growth import dynamics, paris

MAX_BINS = 100
MAX_PERIODS = 200
FAILED_SIZE = 1.05
"""For its detection, a failed crack counts as so many times the critical one."""
BATCH_CELLS = 2**21
"""The most observed numbers in a batch of episodes that are simulated side by side."""
MOST_LABELLED = 10
"""A state's label lists up to this many components, and summarises a larger system."""

PRESETS = {
    f"{required}-of-{components}{suffix}": {"components": components, "required": required, **costs}
    for suffix, costs in (("", {}), ("-campaign", {"inspection_cost": 0.2, "setup_cost": 5}))
    for required, components in ((2, 3), (4, 5), (9, 10), (48, 50), (95, 100))
}


@lru_cache(16)
def _matrices(law: paris.Paris, edges: tuple[float, ...], ages: int) -> np.ndarray:
    """Return `paris.matrices`. They are slow to find, and many models share them."""
    return paris.matrices(law, np.array(edges), ages)


def _never_shrinks(matrix: Matrix) -> Matrix:
    """Return a transition `matrix`, or refuse it if a crack could move to a smaller bin."""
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
    charge_true_state: Annotated[
        bool,
        Field(description="Charge failure_cost when it truly fails; the mean is that of onset"),
    ] = False

    presets = PRESETS
    step = staticmethod(dynamics.step)

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_cracks()
        self._check_tables()
        return self

    def _check_cracks(self) -> None:
        """Refuse sizes at which a crack would already be critical."""
        if self.smallest_crack >= self.critical_crack:
            raise ValueError(
                f"smallest_crack must be below critical_crack, which is {self.critical_crack:g}"
            )
        if self.initial_belief is None and self.new_crack_mean >= self.critical_crack:
            raise ValueError(
                f"new_crack_mean must be below critical_crack, which is {self.critical_crack:g}; "
                "give both in the same unit"
            )

    def _check_tables(self) -> None:
        """Refuse given probabilities that do not fit the model, and matrices that are too large."""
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

        by_bin: list[tuple[str, Sized | None]] = [
            ("initial_belief", self.initial_belief),
            ("detection", self.detection),
        ]
        by_bin += [("transitions", matrix) for matrix in self.transitions or ()]
        for name, rows in by_bin:
            if rows is not None and len(rows) != self.bins:
                raise ValueError(f"{name} is for {len(rows)} bins, and bins is {self.bins}")

        entries = self.periods * self.bins**2
        if entries > MAX_ENTRIES:
            raise TooLargeError(
                f"The matrices would have {entries:,} entries, and the limit is {MAX_ENTRIES:,}. "
                "Lower bins or periods."
            )

    @cached_property
    def edges(self) -> np.ndarray:
        """The crack sizes that lie between the bins."""
        return np.geomspace(self.critical_crack, self.smallest_crack, self.bins - 1)[::-1].copy()

    @property
    def _law(self) -> paris.Paris:
        return paris.Paris(
            exponent=self.paris_exponent,
            log_coefficient=(self.log_coefficient_mean, self.log_coefficient_sd),
            stress=(self.stress_mean, self.stress_sd),
            cycles=self.cycles,
            mean_new_crack=self.new_crack_mean,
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
        # Unless `detection` is given, each working bin counts as a crack of its middle size.
        found = np.array(self.detection or -np.expm1(-sizes / self.detection_scale), float)
        return np.column_stack([1 - found, found])

    @cached_property
    def parameters(self) -> dynamics.Parameters:
        belief_at = dynamics.AGE_AT + self.components
        wear_at = belief_at + self.components * self.bins
        moves, jumps = dynamics.sparse(self.chains)
        return dynamics.Parameters(
            chains=self.chains,
            moves=moves,
            jumps=jumps,
            initial=self.initial,
            likelihoods=self.signal_probabilities.T.copy(),
            repair_cost=float(self.repair_cost),
            inspection_cost=float(self.inspection_cost),
            setup_cost=float(self.setup_cost),
            failure_cost=float(self.failure_cost),
            required=self.required,
            periods=self.periods,
            onset=self.risk == "onset" or self.charge_true_state,
            charge_true_state=self.charge_true_state,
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
            # Beliefs are not rounded. A grain of 1 gives a learner the fewest levels for each bin.
            Feature("belief", 1, grain=1, whole=False, size=self.bins, rows=self.components),
        )

    @cached_property
    def declared(self) -> Declaration:
        period, *own = self.features
        components = Components(
            noun="component",
            shared=(period,),
            own=tuple(own),
            joint_space=self.action_space(),
            binned=True,
        )
        # `parameters` has these columns too, but it would work out the matrices.
        wear_at = sum(feature.width for feature in self.features)
        signals_at = wear_at + self.components
        return Declaration(
            TotalCost(self.gamma),
            horizon=self.periods,
            components=components,
            reported={"signals": slice(signals_at, signals_at + self.components)},
            secret={"wear": slice(wear_at, signals_at)},
            filter_of=self._filter_of,
            draws_from=(self.initial.tobytes(), self._scratch),
            batch_size=min(BATCH_CELLS // wear_at, USUAL_BATCH),
            smoothing=None if self.charge_true_state else SMOOTHING,
            failure_costs={"failure": self.failure_cost} if self.charge_true_state else None,
        )

    def _filter_of(self, other: CrackGrowth) -> Filter | None:
        """Return the filter by which a policy made for `other` keeps its own beliefs here.

        It is None if both models would give the same beliefs.
        """
        if (other.components, other.bins) != (self.components, self.bins):
            raise InputError("The policy is for other numbers of components or of bins.")
        names = "chains", "initial", "signal_probabilities"
        if all(np.array_equal(getattr(self, name), getattr(other, name)) for name in names):
            return None
        return partial(self._believed, other)

    def _believed(
        self, assumed: CrackGrowth, before: Named | None, now: Named, step: Named
    ) -> Named:
        """Return the state as a policy sees it that was made for the model `assumed`.

        `before` is what this returned a period ago, or None at the start. `now` is the observed
        state, and `step` has the actions that were played and the signals that they gave.
        """
        if before is None:  # a belief that follows from the age alone is the policy's to work out
            by_age = self.uninspected[now["age"]]
            is_uninspected = np.isclose(now["belief"], by_age, rtol=1e-4, atol=1e-30).all(axis=-1)
            assumed_by_age = assumed.uninspected[now["age"].clip(0, assumed.periods)]
            belief = np.where(is_uninspected[..., None], assumed_by_age, now["belief"])
        else:
            belief = assumed.filtered(before["belief"], before["age"], step["signals"])
            belief[step["played"] == REPAIR] = assumed.initial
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
        for one_age in np.unique(age):
            chain = self.chains[min(one_age, self.periods - 1)]
            prior[age == one_age] = belief[age == one_age] @ chain
        likelihood = self.signal_probabilities.T[signal]
        return conditioned(prior, np.where(signal[..., None] == NO_SIGNAL, 1, likelihood))

    @cached_property
    def uninspected(self) -> np.ndarray:
        """By age, the belief of a component that has not been inspected since it was new."""
        beliefs = [self.initial]
        for chain in self.chains:
            beliefs.append(beliefs[-1] @ chain)
        return np.array(beliefs)

    def start(self, rng: np.random.Generator, count: int) -> np.ndarray:
        p = self.parameters
        # The episodes start alike, apart from their hidden wear.
        first = np.zeros((1, p.scratch_at + self._scratch))
        first[:, p.belief_at : p.wear_at] = np.tile(self.initial, self.components)
        first[:, p.signals_at : p.scratch_at] = NO_SIGNAL
        states = first.repeat(count, axis=0)

        cumulative = self.initial.cumsum()
        draws = rng.random((count, self.components)) * cumulative[-1]
        states[:, p.wear_at : p.signals_at] = np.searchsorted(cumulative, draws, "right")
        return states

    def complete_state(self, state: SimpleNamespace) -> None:
        """Check a chosen `state`. If its beliefs are left out, no component has been inspected."""
        require(state.age <= state.period[:, None], "no age can be above the period")
        # A field that is left out arrives with its initial value, which is how it is recognised.
        left_out = (state.belief == self.initial).all(axis=(1, 2), keepdims=True)
        state.belief = np.where(left_out, self.uninspected[state.age], state.belief)
        super().complete_state(state)

    def draw_hidden(self, rng: np.random.Generator, state: SimpleNamespace) -> np.ndarray:
        wear = drawn_from(state.belief, rng)
        return np.hstack([wear, self._initial_tail(wear)])

    @property
    def _scratch(self) -> int:
        """How many columns of the state `step` works in. It needs room to copy one belief."""
        return max(self.bins, super()._scratch)


@labels.readings.register
def _readings(model: CrackGrowth, observation: np.ndarray) -> list[Reading]:
    """Return the parts of one observation's label. Periods count from 1 in text."""
    state = model.read(observation)
    period = Reading("period", (state.period + 1,))
    percent_failed = 100 * state.belief[:, -1]
    if model.components <= MOST_LABELLED:
        return [
            period,
            Reading("age", tuple(state.age)),
            Reading("failed in %", tuple(percent_failed.round(2))),
        ]
    return [
        period,
        Reading("mean age", (state.age.mean(),), digits=3),
        Reading("expected failures", (round(percent_failed.sum() / 100, 3),)),
    ]


@labels.tracks.register
def _tracks(model: CrackGrowth, states: SimpleNamespace) -> list[Track]:
    """Return what a picture of an episode shows: each component's risk and age."""
    rows = "component 1", f"component {model.components}"
    # A tended component stays far below the risk that an untended one has at the horizon.
    # `uninspected` is by age and bin, and the last bin is failure.
    untended_risk = model.uninspected[-1, -1]
    return [
        Track("P(failed)", states.belief[..., -1], top=max(untended_risk / 4, 1e-12), rows=rows),
        Track("age", states.age, top=model.periods, rows=rows),
    ]

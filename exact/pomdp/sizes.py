"""The work and the memory that each bound needs, reckoned from a problem's sizes.

Nothing is timed, so that every machine decides alike. Work is in nominal seconds: the coefficients
are rough fits to the presets' times on two cores of an AMD EPYC.

The lower bound is solved on a grid of beliefs, whose posteriors are each written as a mixture of
its points. The upper bound finds a conditional plan at each of some belief points, in a backup for
each period. A backup either tries every action, or keeps each point's action from the last backup.

The checkpoints are the periods with 1, 2, 3, 5, 8 and so on to go. Without a horizon, a round has
about `IMPROVEMENTS` backups that try every action, each followed by `repeats` that do not.
"""

import math
from typing import NamedTuple

import numpy as np

from maintgym.exact.pomdp.alpha_vectors import VECTOR
from maintgym.exact.pomdp.controllers import IMPROVEMENTS, repeats
from maintgym.exact.pomdp.point_based import FEW_SLOTS
from maintgym.exact.pomdp.problem import checkpoints, failures_known, most_terms, slots_of
from maintgym.exact.pomdp.refinement import MOST_MIXING

MAX_WORK = 150
"""The most for one round of either bound."""
MAX_BYTES = 1.1e9
"""The most for each bound. The last round's plans are still held, which adds half as much."""
FIRST_BELIEF_POINTS = 64
MAX_BELIEF_POINTS = 2**15
MAX_COMPONENTS = 8
MAX_STATES = 32
"""The most states, and the most signals, of one component."""
MAX_JOINT_STATES = 3**8
MAX_JOINT_SLOTS = 5**8
MAX_TERMS = 6_000_000  # each thread lists them, in 24 bytes each


class Sizes(NamedTuple):
    """The sizes of a factored POMDP. States, signals and slots are those of one component."""

    components: int
    states: int
    signals: int
    slots: int
    """How many posteriors can follow a belief."""
    terms: int
    """The most pairs of joint state and joint signal that one action makes possible."""
    split: bool
    """Whether failures are always seen, so that plans are grouped by their pattern of failures."""
    periods: int | None
    discount: float
    number_bytes: int = 4
    """The size of one stored value."""

    @property
    def fit(self) -> bool:
        """Whether there is room for a first bracket."""
        return (
            self.components <= MAX_COMPONENTS
            and max(self.states, self.signals) <= MAX_STATES
            and self.states**self.components <= MAX_JOINT_STATES
            and max(self.slots, self.signals) ** self.components <= MAX_JOINT_SLOTS
            and self.terms <= MAX_TERMS
            and self.upper_work(FIRST_BELIEF_POINTS) <= MAX_WORK
        )

    def lower_work(self, nodes: int, widest: float, sweeps: int) -> float:
        """Return the work of a lower bound, or infinity if it would not fit in memory.

        The joint grid has `nodes` beliefs and is backed up `sweeps` times. `widest` is the most
        points in one component's grid.
        """
        # The policy is kept at each checkpoint, in 2 bytes a node.
        action_tables = len(checkpoints(self.periods or 1))
        bytes_a_node = 5 * self.number_bytes + 2 * action_tables
        if nodes * bytes_a_node > MAX_BYTES:
            return math.inf
        backup_work = nodes * sweeps * 8e-9 * 1.5**self.components
        mixing = min(widest**2 * self.signals * self.states**2, MOST_MIXING)
        return backup_work + 2e-8 * mixing

    def upper_work(self, points: int) -> float:
        """Return the work of an upper bound at so many belief points, or infinity if too many."""
        if points > MAX_BELIEF_POINTS or self._upper_bytes(points) > MAX_BYTES:
            return math.inf
        joint_states = self.states**self.components
        joint_slots = self.slots**self.components
        backups = self.periods or (2 + repeats(self.discount)) * IMPROVEMENTS

        # A search meets each belief point with each plan.
        working_slots = self.slots - 1 if self.split else self.slots
        pair_work = 1e-10 * self._full_searches * working_slots**self.components
        pair_work += 5e-11 * backups * self._pattern_states
        if self.split:
            pair_work /= 3  # a pattern has only a part of the plans

        # The rest of a backup grows only with the points.
        usual_terms = (joint_states * self.terms) ** 0.5  # a plan inspects only some components
        evaluated_entries = self.components * joint_states + usual_terms
        backup_work = 2e-9 * joint_slots + 3e-9 * evaluated_entries + 3e-6

        point_work = backups * backup_work + (200 + points) * pair_work
        pattern_points = 2**self.components if self.split else 0
        return (points + pattern_points) * point_work

    def _upper_bytes(self, points: int) -> int:
        """Return the memory of the stored alpha vectors, and of the backup in progress."""
        joint_states = self.states**self.components
        vector_sets = self.periods or IMPROVEMENTS
        # Each pattern's plans are padded to a multiple of `VECTOR`.
        stored = vector_sets * (points * self._pattern_states + VECTOR * joint_states)
        in_use = points * (5 * joint_states + 2 * self.signals**self.components)
        return (stored + in_use) * self.number_bytes

    @property
    def _pattern_states(self) -> int:
        """The most joint states in one pattern of failures."""
        states = self.states - 1 if self.split else self.states
        return states**self.components

    @property
    def _full_searches(self) -> int:
        """How many backups of an upper bound try every action."""
        if not self.periods:
            return IMPROVEMENTS
        # This must match the choice in `point_based.backward_pass`.
        if self.slots**self.components <= FEW_SLOTS:
            return self.periods
        return len(checkpoints(self.periods))


def sizes_of(
    likelihoods: np.ndarray, initial: np.ndarray, periods: int | None, discount: float
) -> Sizes:
    """Measure a `FactoredPOMDP` by its small fields, since the whole may be too large to build."""
    components, _, signals, states = likelihoods.shape
    split = failures_known(likelihoods, initial)
    return Sizes(
        components=components,
        states=states,
        signals=signals,
        slots=int(slots_of(likelihoods, split).max()) + 1,
        terms=most_terms(likelihoods),
        split=split,
        periods=periods,
        discount=discount,
    )

"""A batch of episodes in progress: the one simulator behind every adapter."""

from collections.abc import Callable

import numpy as np

from maintgym.envs.core.features import scaling
from maintgym.envs.core.model import Model
from maintgym.envs.engine import kernels
from maintgym.envs.engine.actions import check_space
from maintgym.envs.engine.compiling import bind
from maintgym.envs.errors import TooLargeError

MAX_CELLS = 100_000_000
COST, ELAPSED = 0, 1


class Batch:
    """Holds the states, and overwrites `observations`, `report` and `ended` at each step.

    `report` has one row for each of `keys`: the cost, the time elapsed, then the cost by kind.
    """

    def __init__(self, model: Model, size: int) -> None:
        check_space(model.action_space())
        self.model = model
        self.keys = ("cost", "elapsed", *(f"cost_{kind}" for kind in model.cost_kinds))
        self._scaling = scaling(model.features)
        visible = self._scaling.shape[1]
        if size * visible > MAX_CELLS:
            raise TooLargeError(
                f"num_envs: {size:,} environments of {visible} columns exceed the limit of "
                f"{MAX_CELLS:,} numbers. Use at most {MAX_CELLS // visible:,}."
            )
        self.observations = np.zeros((size, visible), dtype=np.float32)
        self.report = np.zeros((len(self.keys), size))
        self.ended = np.zeros(size, dtype=bool)
        self.everyone = np.ones(size, dtype=bool)
        self._states = np.zeros((size, 0))
        self._streams = np.zeros((size, 1), dtype=np.uint64)
        # Scratch space for the compiled loops, which allocate nothing.
        self._rows, self._costs = np.zeros(size, np.uint32), np.zeros(len(model.cost_kinds))
        self._rng: np.random.Generator | None = None
        self._advance: Callable[..., None] | None = None
        self._forget_openings()

    def _forget_openings(self) -> None:
        self._openings, self._seeds, self._used = np.zeros((0, 0)), np.zeros(0, np.uint64), 0

    def _draw_openings(self, rng: np.random.Generator) -> None:
        # Drawing many at once spreads SciPy's cost for a call. Seeded paths depend on this count.
        count = max(256, min(4 * len(self.ended), len(self.ended) + 16_384))
        fresh = np.require(self.model.start(rng, count), float, ["C", "W"])
        seeds = rng.integers(2**64, size=count, dtype=np.uint64)
        if self._used < len(self._seeds):
            fresh = np.concatenate([self._openings[self._used :], fresh])
            seeds = np.concatenate([self._seeds[self._used :], seeds])
        self._openings, self._seeds, self._used = fresh, seeds, 0
        if not self._states.size:
            self._states = np.zeros((len(self.ended), fresh.shape[1]))

    def restart(self, rng: np.random.Generator, chosen: np.ndarray) -> None:
        """Open new episodes in the chosen rows. A generator's n-th episode is always the same."""
        if rng is not self._rng:
            self._rng = rng
            self._forget_openings()
        if len(self._seeds) - self._used < len(chosen):
            self._draw_openings(rng)
        self._used = kernels.restart(
            self._states,
            self._streams,
            self._scaling,
            self.observations,
            chosen,
            self._openings,
            self._seeds,
            self._used,
            self._rows,
        )

    def advance(self, actions: np.ndarray, playing: np.ndarray) -> None:
        """Step the rows that are playing; the others report zeros.

        `actions` holds checked rows, and is changed to the actions as played.
        """
        arguments = (
            self.model.parameters,
            self._states,
            self._streams,
            self._scaling,
            self.observations,
            actions,
            playing,
            self.report,
            self.ended,
            self._rows,
            self._costs,
        )
        if self._advance is None:
            self._advance = bind(self.model._kernels.advance, arguments)
        self._advance(*arguments)

    def masks(self) -> np.ndarray:
        if not self._states.size:
            return self.model.masks(self.observations)
        return self.model._masking.masks(self._states)

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_advance": None}

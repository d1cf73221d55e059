"""The ages at which an age-based solver lets a policy decide.

With few enough ticks in a life, every tick is such an age. Otherwise, and always with continuous
actions, the grid is thinned. It must then still hold each kink, an age at which a hazard may jump,
since a best age that is missed there costs at first order.

A tick is the step of discrete waits. A target is an age just short of a kink, at which a policy
aims instead.
"""

import numpy as np

from maintgym.envs.core.renewal import RenewalModel


class AgeGrids:
    """Makes grids of ages that a policy's waits can reach.

    Args:
        model: Gives the tick, and the usual range of ages.
        horizon: The age beyond which nothing matters.
        knots: Ages that are dense wherever the machine's laws change quickly.
        kinks: Ages at which a hazard may jump.
        run_up: How many shortest waits before a kink an operation may be best begun.
    """

    def __init__(
        self,
        model: RenewalModel,
        horizon: float,
        knots: np.ndarray,
        kinks: np.ndarray,
        run_up: np.ndarray,
    ) -> None:
        self._model = model
        self._horizon = horizon
        self._knots = knots[knots <= horizon]
        self._run_up = run_up
        self.spacing = model.shortest_wait if model.continuous else model.tick
        """The least time between two decisions."""

        self._kinks = np.unique(kinks[(kinks > 0) & (kinks <= horizon)])
        # Waits are in float32, so a policy must aim a little short of a kink not to pass it.
        # 2e-7 is a little over float32's relative precision. The cap limits `margin_error`.
        self._margins = np.minimum(2e-7 * (self._kinks + model.max_interval), 1e-5 * self._kinks)
        self._targets = self._kinks - self._margins

    @property
    def margin_error(self) -> float:
        """The share of the cost rate that aiming short of the kinks may add."""
        margins = self._margins if self._model.continuous else np.zeros_like(self._margins)
        return (margins / self._kinks).max(initial=0)

    def snap(self, ages: np.ndarray) -> np.ndarray:
        """Round ages up to whole `spacing`s, and return them sorted from 0 without repeats.

        With continuous actions the spacings count back from the next kink, so as to meet it.
        """
        spacing = self.spacing
        targets = self._targets if self._model.continuous else np.zeros_like(self._targets)
        # An age up to a ninth of a spacing past a kink still counts from that kink. Later than the
        # last kink, ages count from 0. The 1e-6 and the 0.999 below allow for rounding.
        next_kink = np.searchsorted(self._kinks, ages - spacing / 9)
        origins = np.append(targets, 0)[next_kink]
        snapped = origins + np.ceil((ages - origins) / spacing - 1e-6) * spacing

        snapped = np.unique(np.append(snapped, 0))
        apart = np.diff(snapped, prepend=-np.inf) > 0.999 * spacing
        return snapped[apart] + 0.0  # which turns -0.0 into 0.0

    def trial_ages(self, count: int) -> np.ndarray:
        """Return about `count` unsorted ages: even over the usual range, and along the tails."""
        age_feature = self._model.features[0]
        # The feature's `unit` is the top of the usual range of ages.
        usual = min(2 * age_feature.unit, self._horizon)
        even = np.linspace(0, usual, count // 2)
        geometric = np.geomspace(self.spacing, max(self._horizon, self.spacing), count // 4)
        at_knots = self._knots[np.linspace(0, len(self._knots) - 1, count // 4).astype(int)]
        return np.concatenate([even, geometric, at_knots, self._targets])

    def thinned(self, count: int) -> np.ndarray:
        """Return a grid of about `count` trial ages, with the run-up to each kink."""
        before_kinks = self._targets[:, None] - self.spacing * self._run_up
        return self.snap(np.append(self.trial_ages(count), before_kinks[before_kinks > 0]))

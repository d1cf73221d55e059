"""Plays a policy in the user's own environment, for a table that only approximates it."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError
from maintgym.envs.simulation.episodes import Finished
from maintgym.exact.tabulation.stepping import Stepper
from maintgym.exact.tabulation.survey import Survey

STRETCH = 200
"""Under the average criterion, the most steps of one long run that count as an episode."""
MOST_STEPS = 1_000_000
"""An episode with no horizon and no discount is refused as endless after so many steps."""

Ask = Callable[[Any, bool, Callable[[], np.ndarray]], Any]
"""From an observation, whether it opens an episode, and a function for the masks, to an action."""


class RealEnvironment:
    """The environment that a table was made from, as it was then."""

    def __init__(self, stepper: Stepper, survey: Survey) -> None:
        self._stepper = stepper
        self._survey = survey

    def __reduce__(self) -> tuple[type[None], tuple[()]]:
        """Become None in a pickle, since a user's code may not survive one."""
        return type(None), ()

    def episodes(self, model: Model, ask: Ask, count: int, seed: int) -> Iterator[Finished]:
        """Play so many episodes, and yield each. Afterwards the environment is as it was."""
        as_found = Survey(self._stepper.env)
        try:
            self._survey.put_back()
            self._survey.seed_generators(seed)
            for number, (cost, time, failures, steps) in zip(
                range(count), self._totals(model, ask), strict=False
            ):
                totals = np.array(
                    [[cost], [time], [cost], [failures]]
                )  # a table has one kind of cost
                yield Finished(numbers=np.array([number]), totals=totals, steps=steps)
        finally:
            as_found.put_back()

    def _totals(self, model: Any, ask: Ask) -> Iterator[tuple[float, float, float, int]]:
        """Yield each episode's discounted cost, its time, its discounted failures and its steps."""
        stepper = self._stepper
        limit = STRETCH if model.average else model.periods or model.step_limit
        is_new = True
        while True:
            if is_new:
                result = stepper.reset()
            cost = time = failures = 0.0
            for step in itertools.count():
                result = stepper.play(ask(result.observation, is_new, stepper.masks))
                is_new = False
                cost += model.discount**step * result.cost
                failures += model.discount**step * result.failures
                time += result.duration
                if result.ended or step + 1 == limit:
                    break
                if step == MOST_STEPS and not limit:
                    raise InputError(
                        f"The policy has not ended an episode in {MOST_STEPS:,} steps. Give the "
                        "model a discount or a horizon."
                    )
            yield cost, time, failures, step + 1
            # Starting a long run again would bias its rate towards that of a new machine.
            is_new = result.ended or not model.average

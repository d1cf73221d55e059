"""What the two rescheduling models share: a machine that may be too busy for its PM."""

from typing import Annotated, Protocol

import numpy as np
from pydantic import Field
from scipy.special import expit, xlog1py

from maintgym.envs.core.chosen import draw_weighted, require
from maintgym.envs.core.distributions import Availability
from maintgym.envs.core.features import Feature
from maintgym.envs.core.fields import Cost
from maintgym.envs.core.labels import action_label
from maintgym.envs.core.renewal import GAIN, RenewalModel
from maintgym.envs.engine.compiling import compiled
from maintgym.envs.engine.draws import uniform

# The operations that follow `LEAVE`, which is 0.
ATTEMPT, FORCE = 1, 2
# The kinds of cost with which both models' `cost_kinds` begin.
PM, CM, RESCHEDULE, SHUTDOWN = range(4)

COMMANDS = ("wait {}", "attempt PM and wait {} if refused", "force PM")
"""Each operation's label, with a place for the wait."""

REFUSALS = Feature("refusals", high=2**22, usual=8, gain=GAIN)
"""The refused attempts in this cycle. Float32 observations keep counts exact up to its `high`."""

PAPER_COSTS = {
    "availability": {"family": "normal", "mean": 0.5, "sd": 0.5},
    "pm_cost": 200,
    "cm_cost": 1000,
    "reschedule_cost": 40,
    "shutdown_cost": 400,
}


class Prices(Protocol):
    """What `try_pm` reads of a model's parameters."""

    @property
    def pm_cost(self) -> float: ...

    @property
    def reschedule_cost(self) -> float: ...

    @property
    def shutdown_cost(self) -> float: ...


@compiled
def try_pm(
    p: Prices, operation: int, availability: float, stream: np.ndarray, costs: np.ndarray
) -> bool:
    """Attempt or force PM, charge it to `costs`, and return whether it was done.

    An attempt succeeds with the probability `availability`.
    """
    if operation == FORCE:
        costs[SHUTDOWN] = p.shutdown_cost
    elif uniform(stream) >= availability:
        costs[RESCHEDULE] = p.reschedule_cost
        return False
    costs[PM] = p.pm_cost
    return True


class ReschedulingModel(RenewalModel):
    """A renewal model in which an attempt at PM may be refused."""

    availability: Annotated[
        Availability, Field(description="Probability that the machine is free, drawn once a cycle")
    ]
    pm_cost: Annotated[Cost, Field(description="Preventive maintenance")]
    cm_cost: Annotated[Cost, Field(description="Corrective maintenance, after a failure")]
    reschedule_cost: Annotated[Cost, Field(description="Each refused attempt at PM")]
    shutdown_cost: Annotated[Cost, Field(description="Forcing PM, on top of pm_cost")]

    @property
    def operation_names(self) -> tuple[str, ...]:
        """What may be done at a decision, in the order of their numbers."""
        return "leave", "attempt", "force"

    def _draw_availability(self, rng: np.random.Generator, count: int) -> np.ndarray | float:
        """Draw the availability of `count` new cycles. A fixed one is returned as one number."""
        if isinstance(self.availability, float):
            return self.availability
        return self.availability.sample(rng, count)

    def _check_refusals(self, refusals: np.ndarray) -> None:
        """Refuse a chosen state in which a machine that is always free has refused PM."""
        if self.availability == 1:
            require(refusals == 0, "refusals must be 0 while availability is 1")

    def _availability_given(self, refusals: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw each cycle's hidden availability, given its number of `refusals` so far.

        After k refusals, the density of the availability p is in proportion to f(p) (1 - p)^k,
        where f is its density in a new cycle.
        """
        law = self.availability
        if isinstance(law, float):
            return np.full(len(refusals), law)
        if law.family == "beta":  # it stays a beta law, whose quantiles are slow to find
            shapes = dict(law.values)
            return rng.beta(shapes["a"], shapes["b"] + refusals)

        # Any other law is drawn by rejection, with a case for each distinct number of refusals.
        counts, cases = np.unique(refusals, return_inverse=True)

        def log_weight(case: np.ndarray, shares: np.ndarray) -> np.ndarray:
            """Return k log(1 - p), where p is the quantile at each of `shares`."""
            return xlog1py(counts[case], -law.ppf(shares))

        # The draw is of p's quantile. Many refusals leave only the lowest, so edges crowd there.
        # The inner ones have evenly spaced log odds, and run from about 1e-14 to 0.98.
        edges = np.concatenate([[0], expit(np.arange(-32.0, 5)), [1]])
        edges_by_case = np.tile(edges, (len(counts), 1))
        # The weight falls as p rises, so it is greatest at each interval's lower edge.
        log_ceilings = xlog1py(counts[:, None], -law.ppf(edges[:-1]))
        return law.ppf(draw_weighted(edges_by_case, log_ceilings, log_weight, cases, rng))


@action_label.register
def _action_label(model: ReschedulingModel, action: np.ndarray) -> str:
    operation, wait = model.decode(action)
    return COMMANDS[int(operation)].format(f"{wait:.4g}")

"""What one policy saves on another: as a share, in a year, and how sure that is.

A fit leaves a model's fields uncertain. The possible machines are copies of the model at points on
the boundary of each fit's 95% confidence region, and a saving's interval is found from its range
over them.
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

from maintgym.envs.core.model import Model
from maintgym.envs.core.renewal import RenewalModel
from maintgym.envs.errors import TooLargeError
from maintgym.envs.files.fits import fits_of, time_unit_of
from maintgym.envs.files.tables.cells import HOURS
from maintgym.envs.progress import Progress
from maintgym.envs.simulation.policies import PolicyLike
from maintgym.exact.lookup import new_solver
from maintgym.exact.scoring.settings import actor_for
from maintgym.explain import text
from maintgym.explain.units import money
from maintgym.studies.sensitivity import ALLOWING, combined_ends, confidence_regions


class Amount(NamedTuple):
    """The size of a saving. It is negative for a loss."""

    share: float
    """As a share of the other policy's cost."""
    cost: float
    """In the unit of the model's cost."""


class Year(NamedTuple):
    """A year, as a model measures it."""

    length: float
    """In the model's unit of time."""
    name: str
    """What a sentence calls it."""


@dataclass(frozen=True)
class Saving:
    """What the best policy saves on another."""

    model: Model
    other: str
    """What a sentence calls the other policy."""
    amount: Amount
    ends: tuple[Amount, Amount] | None
    """The ends of its 95% interval, with both policies held as they are. None if unknown."""
    why_no_ends: str = ""
    """Why they are unknown, as the end of a sentence."""
    by_records: float | None = None
    """The share that is saved under the records' own curve, where that can be had."""

    def sentences(self, alone: bool) -> list[str]:
        """Say what is saved in a year, and how sure the saving is.

        These follow a sentence that gives the share. That names no second policy if `alone`.
        """
        on_other = "" if alone else f" on {self.other}"
        year = year_of(self.model)
        said = []
        if year:
            yearly = money(self.model, text.figure(year.length * self.amount.cost, 2))
            subject = "That" if alone else f"The saving{on_other}"
            said.append(f"{subject} is about {yearly} for each machine in {year.name}.")
        if self.ends:
            said.append(_interval_in_words(self.model, self.ends, on_other, year))
        elif fits_of(self.model):
            said.append(f"This takes the fit as exact: {self.why_no_ends}.")
        return said

    def to_dict(self) -> dict[str, object]:
        """Return the saving as plain data, without the figures that are not known."""
        data: dict[str, object] = {"on": self.other, "share": self.amount.share}
        year = year_of(self.model)
        if year:
            data["a_year"] = year.length * self.amount.cost
        if self.ends:
            data["share_interval"] = [end.share for end in self.ends]
        elif fits_of(self.model):
            data["why_no_interval"] = self.why_no_ends
        if self.by_records is not None:
            data["share_by_records"] = self.by_records
        return data


def _interval_in_words(
    model: Model, ends: tuple[Amount, Amount], on_other: str, year: Year | None
) -> str:
    """Give a saving's interval as shares, and in money a year if the `year` is known."""
    low, high = ends
    if low.share < -1:  # a share of a cost near 0 says nothing
        span = f"at most {high.share:.0%}{on_other}, and may cost over twice as much"
        link = ": from"
        doubt = ""
    else:
        span = f"from {low.share:.0%} to {high.share:.0%}{on_other}"
        link = ", or"
        doubt = " So it may be no better." if low.share < 0 else ""
    if year:
        least, most = (text.figure(year.length * end.cost, 2) for end in ends)
        span += f"{link} {least} to {money(model, most)} a year"
    return f"{ALLOWING} it saves {span}.{doubt}"


def year_of(model: Model) -> Year | None:
    """Return the model's year, or None unless its costs are rates in a known unit of time."""
    unit = time_unit_of(model)
    if unit not in HOURS or not isinstance(model, RenewalModel):
        return None
    # Hours are usually read from a meter, which stops when the machine does.
    name = "a year" if HOURS[unit] >= HOURS["day"] else "a year of running without a stop"
    return Year(length=HOURS["year"] / HOURS[unit], name=name)


def amount(cost: float, other_cost: float) -> Amount:
    """Return what a policy of this `cost` saves on one of `other_cost`."""
    return Amount(share=1 - cost / other_cost, cost=other_cost - cost)


def saving_ends(
    model: Model, centre: Amount, policy: PolicyLike, other: PolicyLike
) -> tuple[Amount, Amount] | str:
    """Return the 95% interval of what `policy` saves on `other`, or else why none can be had.

    The same two policies are scored on each machine that the fits leave possible. `centre` is the
    saving on the fitted model itself.
    """
    if not isinstance(model, RenewalModel):
        return "only a renewal model's saving gets an interval"
    regions = confidence_regions(model)
    if not regions:
        return "the scenario does not hold its confidence region"

    progress = Progress("Allowing for the fit's uncertainty")
    count = sum(map(len, regions))
    done = itertools.count()

    def saving_on(possible: Model) -> Amount:
        progress(f"{next(done)} of {count} possible machines")
        # Defaults follow the fitted fields, and the policies need the ticks they were made for.
        alike = possible.replace(tick=model.tick, max_interval=model.max_interval)
        solver = new_solver(alike, None, cache=False)
        cost = solver.evaluate(actor_for(alike, policy, model)).cost
        other_cost = solver.evaluate(actor_for(alike, other, model)).cost
        return amount(cost, other_cost)

    try:
        by_fit = [[saving_on(possible) for possible in region] for region in regions]
    except TooLargeError as error:  # slow units may need a far larger grid than the fitted ones
        reason = str(error).rstrip(".")
        return f"a machine that the records leave possible is too large to solve ({reason})"
    low, high = (Amount(*end.tolist()) for end in combined_ends(centre, by_fit))
    # Margins that are added in squares can overshoot, but no more than the whole cost is saved.
    return low, high._replace(share=min(high.share, 1))

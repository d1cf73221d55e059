"""What one policy saves on another: as a share, in a year, and how sure that is."""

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
from maintgym.studies.sensitivity import ALLOWING, combined_ends, confidence_regions


class Amount(NamedTuple):
    share: float
    """Of the other policy's cost."""
    cost: float


@dataclass(frozen=True)
class Saving:
    model: Model
    other: str
    amount: Amount
    ends: tuple[Amount, Amount] | None
    """Of the 95% interval, with both policies held as they are."""

    def sentences(self, alone: bool) -> list[str]:
        """They follow one that gives the share; `alone` if that names no other policy."""
        on = "" if alone else f" on {self.other}"
        said, year = [], year_of(self.model)
        if year:
            yearly = text.figure(year.length * self.amount.cost, 2)
            subject = "That" if alone else f"The saving{on}"
            said.append(f"{subject} is about {yearly} for each machine in {year.name}.")
        if self.ends:
            low, high = self.ends
            span = f"from {low.share:.0%} to {high.share:.0%}{on}"
            if low.share < -1:  # a share of a cost near 0 says nothing
                span = f"at most {high.share:.0%}{on}, and may cost over twice as much"
            if year:
                least, most = (text.figure(year.length * end.cost, 2) for end in self.ends)
                span += f"{': from' if low.share < -1 else ', or'} {least} to {most} a year"
            doubt = " So it may be no better." * (-1 <= low.share < 0)
            said.append(f"{ALLOWING} it saves {span}.{doubt}")
        elif fits_of(self.model):
            said.append("This takes the fit as exact: its uncertainty is not allowed for.")
        return said

    def to_dict(self) -> dict[str, object]:
        year = year_of(self.model)
        return {
            "on": self.other,
            "share": self.amount.share,
            **({"a_year": year.length * self.amount.cost} if year else {}),
            **({"share_interval": [end.share for end in self.ends]} if self.ends else {}),
        }


class Year(NamedTuple):
    length: float
    """In the model's unit of time."""
    name: str


def year_of(model: Model) -> Year | None:
    """None unless costs are rates in a known unit of time."""
    unit = time_unit_of(model)
    if unit not in HOURS or not isinstance(model, RenewalModel):
        return None
    # Hours are usually read from a meter, which stops when the machine does.
    name = "a year" if HOURS[unit] >= HOURS["day"] else "a year of running without a stop"
    return Year(HOURS["year"] / HOURS[unit], name)


def amount(cost: float, other_cost: float) -> Amount:
    return Amount(1 - cost / other_cost, other_cost - cost)


def saving_ends(
    model: Model, centre: Amount, policy: PolicyLike, other: PolicyLike
) -> tuple[Amount, Amount] | None:
    """Scores the same two policies on each machine that the fits leave possible."""
    if not isinstance(model, RenewalModel) or not (regions := confidence_regions(model)):
        return None

    progress, count = Progress("Allowing for the fit's uncertainty"), sum(map(len, regions))
    done = itertools.count()

    def on(possible: Model) -> Amount:
        progress(f"{next(done)} of {count} possible machines")
        alike = possible.replace(tick=model.tick, max_interval=model.max_interval)
        solver = new_solver(alike, None, cache=False)
        return amount(*(solver.evaluate(actor_for(alike, p, model)).cost for p in (policy, other)))

    try:
        low, high = combined_ends(centre, [list(map(on, region)) for region in regions])
    except TooLargeError:  # slow units may need a far larger grid than the fitted ones
        return None
    return Amount(*low.tolist()), Amount(min(float(high[0]), 1), float(high[1]))

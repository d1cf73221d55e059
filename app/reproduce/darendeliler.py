"""Darendeliler, Claeys, Khatab and Aghezzaf: lot sizing."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from maintgym import exact
from maintgym.envs import LotSizing
from maintgym.reproduce.findings import AGREES, UNPUBLISHED, Finding

MODELS = ("lot-sizing",)
CITATION = (
    "A. Darendeliler, D. Claeys, A. Khatab and E.-H. Aghezzaf, Joint Optimization of Dynamic "
    "Lot-sizing and Condition-based Maintenance"
)

FIRST_PRINTED_PERIOD = 6
"""The paper counts periods from 1, and the model from 0."""

# The optimal lots by stock, with a row for each wear from 0 and a word for each period. P marks PM.
TABLE_2 = {
    2: ["13 15 12 6 0", "12 11 12 6 0", "8 10 7 6 0", "6 15P 12P 4 0"],
    3: ["13 14 13 5", "12 11 11 5", "11 10 11 5", "6 14P 5 5"],
    4: ["12 13 12 4", "11 13 10 4", "10 9 10 4", "5 6 4 4"],
    5: ["0 12 11 3", "0 12 9 3", "9 8 9 3", "5 6 4 3"],
}
UNPUBLISHED_MATRIX = "The paper omits its transition matrix. Ours was fitted to this table."


class PrintedSaving(NamedTuple):
    """The percentage that joint planning saves, over the paper's 5 series of demands."""

    average: float
    least: float
    most: float


# By table and varied field, and then by that field's value.
SAVINGS: dict[tuple[str, str], dict[float, PrintedSaving]] = {
    ("Table 3", "setup_cost"): {
        50: PrintedSaving(average=16.24, least=7.67, most=24.44),
        150: PrintedSaving(average=12.90, least=5.93, most=17.97),
        400: PrintedSaving(average=6.53, least=4.32, most=10.89),
    },
    ("Table 4", "pm_cost"): {
        250: PrintedSaving(average=14.29, least=7.62, most=18.12),
        500: PrintedSaving(average=5.84, least=4.17, most=8.21),
        750: PrintedSaving(average=4.28, least=2.99, most=5.80),
    },
    ("Table 5", "holding_cost"): {
        0.5: PrintedSaving(average=13.28, least=10.15, most=15.73),
        1: PrintedSaving(average=9.08, least=5.57, most=14.63),
        2: PrintedSaving(average=7.55, least=4.12, most=9.88),
    },
}
OWN_DEMANDS = 40
"""How many series of demands we draw, since the paper's are not published."""
PERIODS = 10
MOST_DEMAND = 10


def findings() -> Iterator[Finding]:
    """Yield a finding for each lot of Table 2, and for each saving of Tables 3 to 5."""
    yield from _lot_findings()
    yield from _saving_findings()


def figures() -> dict[str, Figure]:
    """Return no plots, since the paper's figures are illustrations and hold no results."""
    return {}


def _lot_findings() -> Iterator[Finding]:
    """Compare each decision of Table 2 with that of our optimal policy."""
    model = LotSizing.preset("paper")
    policy = exact.solve(model).policy
    for stock, rows in TABLE_2.items():
        for wear, row in enumerate(rows):
            for period, printed in enumerate(row.split(), start=FIRST_PRINTED_PERIOD):
                observation = model.observe(period=period - 1, wear=wear, stock=stock)
                decision = model.decision(policy(observation))
                ours = f"{decision.lot}{'P' if decision.pm else ''}"
                yield Finding(
                    table="Table 2: optimal lots",
                    case=f"period {period}, wear {wear}, stock {stock}",
                    printed=printed,
                    ours=ours,
                    verdict=AGREES if ours == printed else UNPUBLISHED,
                    remark="" if ours == printed else UNPUBLISHED_MATRIX,
                )


def _saving_findings() -> Iterator[Finding]:
    """Compare the savings of Tables 3 to 5, and their trends, with those on our own demands."""
    demands = np.random.default_rng(0).integers(0, MOST_DEMAND + 1, (OWN_DEMANDS, PERIODS))
    base = LotSizing.preset("paper", pm_cost=250)
    for (table, field), printed_savings in SAVINGS.items():
        our_savings = {}
        for value in printed_savings:
            models = (base.replace(demand=demand, **{field: value}) for demand in demands)
            our_savings[value] = [_percent_saved(model) for model in models]
        our_means = {value: float(np.mean(savings)) for value, savings in our_savings.items()}
        printed_trend = _trend([printed.average for printed in printed_savings.values()])
        our_trend = _trend(list(our_means.values()))

        for value, printed in printed_savings.items():
            savings = our_savings[value]
            place = "within" if printed.least <= our_means[value] <= printed.most else "outside"
            yield Finding(
                table=f"{table}: average % saved by joint planning",
                case=f"{field} {value}",
                printed=printed.average,
                ours=our_means[value],
                verdict=UNPUBLISHED,
                remark=(
                    f"On {OWN_DEMANDS} seeded demands of our own, {min(savings):.1f} to "
                    f"{max(savings):.1f}; our mean is {place} the printed {printed.least} to "
                    f"{printed.most}. The printed trend {printed_trend}, and ours {our_trend}."
                ),
            )


def _percent_saved(model: LotSizing) -> float:
    """Return what the optimum saves over planning lots and maintenance separately."""
    return 100 * (1 - exact.solve(model).cost / exact.tune(model, "separate").cost)


def _trend(values: list[float]) -> str:
    """Return the verb for how a sequence moves."""
    steps = np.diff(values)
    if all(steps < 0):
        return "falls"
    return "rises" if all(steps > 0) else "is mixed"

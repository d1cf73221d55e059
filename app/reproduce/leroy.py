"""Leroy and others: IMP-MARL's k-out-of-n systems with fatigue cracks, without correlation.

A preset such as `4-of-5` needs 4 of its 5 components to work. `best-response` is our rule that
plans each component in turn against the others, and acts on all their beliefs. `decentralised`
acts on each one's own alone, as eight of the ten published learners do. Both know the model.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from maintgym import exact
from maintgym.envs import CrackGrowth
from maintgym.plots import canvas
from maintgym.reproduce.findings import AGREES, DIFFERS, UNPUBLISHED, Finding, verdict_on_costs

MODELS = ("crack-growth",)
CITATION = (
    "Leroy, Morato, Pisane, Kolios and Ernst, IMP-MARL: a Suite of Environments for Large-scale "
    "Infrastructure Management Planning via MARL, NeurIPS 2023"
)


class PrintedCosts(NamedTuple):
    """The published costs of three policies on one system."""

    do_nothing: float
    heuristic: float
    learner: float
    """From Leroy's thesis: the best of 10 seeds, about 100 checkpoints and 7 algorithms, or 6 from
    ten components up."""


PRINTED = {
    "2-of-3": PrintedCosts(do_nothing=35.252, heuristic=12.55, learner=9.7),
    "4-of-5": PrintedCosts(do_nothing=108.698, heuristic=25.17, learner=20.4),
    "9-of-10": PrintedCosts(do_nothing=404.547, heuristic=63.70, learner=51.0),
    "48-of-50": PrintedCosts(do_nothing=1991.123, heuristic=268.07, learner=212.8),
    "95-of-100": PrintedCosts(do_nothing=1770.145, heuristic=262.44, learner=220.6),
    "2-of-3-campaign": PrintedCosts(do_nothing=35.252, heuristic=15.10, learner=13.5),
    "4-of-5-campaign": PrintedCosts(do_nothing=108.698, heuristic=28.57, learner=26.6),
    "9-of-10-campaign": PrintedCosts(do_nothing=404.547, heuristic=64.55, learner=58.9),
    "48-of-50-campaign": PrintedCosts(do_nothing=1991.123, heuristic=232.67, learner=160.7),
    "95-of-100-campaign": PrintedCosts(do_nothing=1770.145, heuristic=231.52, learner=144.8),
}
EXACT_TOLERANCE = 0.004
"""How far apart, as a share, exact costs may be and still agree. Their matrices were sampled."""
SIMULATED_TOLERANCE = 0.02
"""How far apart, as a share, the costs of simulated and tuned policies may be and still agree."""


def findings() -> Iterator[Finding]:
    """Yield the findings for each published system in turn."""
    for name in PRINTED:
        yield from preset_findings(name)


def preset_findings(name: str) -> Iterator[Finding]:
    """Compare one preset's published costs with ours, and add its cost under onset risk."""
    model = CrackGrowth.preset(name)
    printed = PRINTED[name]

    idle_cost = exact.tune(model, "do-nothing").cost
    yield Finding(
        table="Do nothing",
        case=name,
        printed=printed.do_nothing,
        ours=idle_cost,
        verdict=AGREES if abs(idle_cost / printed.do_nothing - 1) <= EXACT_TOLERANCE else DIFFERS,
        remark=f"Their matrices were sampled, so {EXACT_TOLERANCE:.1%} apart counts as agreeing.",
    )

    rule = exact.tune(model, "inspect-and-repair")
    yield _compare_policies(
        "The heuristic beside inspect-and-repair", name, printed.heuristic, rule
    )
    planned = exact.tune(model, "best-response")
    yield _compare_policies("The best learner beside best-response", name, printed.learner, planned)
    local = exact.tune(model, "decentralised")
    yield _compare_policies("The best learner beside decentralised", name, printed.learner, local)

    onset = exact.tune(model.replace(risk="onset"), "best-response")
    yield Finding(
        table="best-response under the onset risk, for which nothing is printed",
        case=name,
        printed="-",
        ours=onset.cost,
        verdict=UNPUBLISHED,
        simulated=(onset.cost, onset.error),
        backed=True,
    )


def _compare_policies(table: str, case: str, printed: float, ours: exact.Solution) -> Finding:
    """Return the finding on a published policy's cost beside the simulated cost of one of ours."""
    return Finding(
        table=table,
        case=case,
        printed=printed,
        ours=ours.cost,
        verdict=verdict_on_costs(excess=ours.cost / printed - 1, margin=SIMULATED_TOLERANCE),
        remark=(
            f"Both figures are simulated and tuned, so {SIMULATED_TOLERANCE:.0%} apart counts as "
            "agreeing."
        ),
        simulated=(ours.cost, ours.error),
        backed=True,
    )


def figures() -> dict[str, Figure]:
    """Plot how the heuristic and our two rules compare with the best published learner."""
    models = [CrackGrowth.preset(name) for name in PRINTED]
    costs_by_policy = {
        "published heuristic": [printed.heuristic for printed in PRINTED.values()],
        "best-response": [exact.tune(model, "best-response").cost for model in models],
        "decentralised": [exact.tune(model, "decentralised").cost for model in models],
    }
    learner_costs = np.array([printed.learner for printed in PRINTED.values()])

    figure, ((ax,),) = canvas.grid(size=(7, 4))
    for number, (label, costs) in enumerate(costs_by_policy.items()):
        percent_above = 100 * (np.array(costs) / learner_costs - 1)
        marker = "so+"[number]  # each stays visible where they coincide
        colour = canvas.colour(number)
        ax.scatter(percent_above, list(PRINTED), s=60, marker=marker, color=colour, label=label)
    ax.axvline(0, color="#999999", zorder=0)
    ax.set(xlabel="cost above that of the best published learner, in %")
    ax.invert_yaxis()
    ax.legend()
    return {"costs": figure}

"""Policies beside the optimum and every rule."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from maintgym.envs.catalog import model_of
from maintgym.envs.core.model import Model
from maintgym.envs.core.renewal import RenewalModel
from maintgym.envs.errors import InputError, whole_number
from maintgym.envs.scoring.policies import Actor
from maintgym.envs.scoring.simulation import Simulation, simulate
from maintgym.exact.api import exact_actor
from maintgym.exact.choices import InexactPolicyError
from maintgym.exact.results import Estimate, Solution, gap_at_most, relative_gap
from maintgym.exact.solver import Solver, solver_for
from maintgym.explain import text

OPTIMUM = "optimum"


@dataclass(frozen=True)
class Row:
    name: str
    kind: str
    """`optimum`, `rule`, or `policy` for one that was passed in."""
    cost: float
    error: float
    exact: bool
    """If not, `cost` and `error` are the simulation's, and `gap` uses its interval's top."""
    gap: float
    simulation: Simulation
    parameters: Mapping[str, Any]
    policy: Any = field(repr=False)
    actor: Actor = field(repr=False)


@dataclass(frozen=True)
class Comparison:
    """Print it, or look a row up by name."""

    model: Model = field(repr=False)
    rows: tuple[Row, ...]
    baseline: float
    """The optimum or, for a model too large to solve, a lower bound."""
    solved: bool
    notes: tuple[str, ...]

    def __getitem__(self, name: str) -> Row:
        return {row.name: row for row in self.rows}[name]

    @property
    def title(self) -> str:
        return f"{self.model.slug()}: {cost_meaning(self.model)}"

    def cells(self) -> tuple[list[str], list[list[str]]]:
        """The table's headings and rows, as text."""
        rows = [
            [
                row.name,
                f"{row.cost:.7g}" if row.exact else "-",
                ("" if row.exact else "at most ") + text.percent(row.gap),
                f"{row.simulation.cost:.6g} ± "
                f"{row.simulation.interval[1] - row.simulation.cost:.2g}",
            ]
            for row in self.rows
        ]
        return [
            "policy",
            "exact cost",
            "gap" if self.solved else "from optimal",
            "simulated (95%)",
        ], rows

    def footnotes(self) -> list[str]:
        tuned = (row for row in self.rows if row.parameters)
        return [*(f"{row.name}: {text.parameters(row.parameters)}" for row in tuned), *self.notes]

    def verdict(self) -> str:
        """The best policy's cost, its saving, and whether the simulation bears it out."""
        best, run = self.best, self.best.simulation
        name = "optimal policy" if self.solved else f"best policy here, {best.name},"
        sentences = [f"The {name} has {cost_meaning(self.model)} {best.cost:.6g}."]
        rules = sorted(
            (r for r in self.rows if r.kind == "rule" and r is not best), key=lambda r: r.cost
        )
        ends = {row.name: row for row in rules[-1:] + rules[:1] if row.cost > 0}
        savings = {name: 1 - best.cost / row.cost for name, row in ends.items()}
        if real := [f"{share:.1%} on {name}" for name, share in savings.items() if share >= 5e-4]:
            sentences.append(f"It saves {' and '.join(real)}.")
        if len(real) < len(savings):
            sentences.append(f"The rule {rules[0].name} does as well.")
        if best.exact:
            agrees = abs(run.cost - best.cost) <= 4 * run.stderr + best.error + 2e-6 * best.cost
            outcome = "confirms this" if agrees else "does not confirm this; try more episodes"
            sentences.append(
                f"Simulation gives {run.interval[0]:.6g} to {run.interval[1]:.6g}, and {outcome}."
            )
        return " ".join(sentences)

    def __str__(self) -> str:
        return text.table(self.title, *self.cells(), self.footnotes())

    def to_dict(self) -> dict[str, Any]:
        plain = ("name", "kind", "cost", "error", "exact", "gap", "parameters")
        rows = [
            {**{key: getattr(row, key) for key in plain}, "simulated": row.simulation.to_dict()}
            for row in self.rows
        ]
        return {
            "model": self.model.slug(),
            "optimum" if self.solved else "bound": self.baseline,
            "rows": rows,
            "notes": self.notes,
        }

    @property
    def best(self) -> Row:
        """The optimum or, where that is out of reach, the cheapest policy."""
        return self.rows[0] if self.solved else min(self.rows, key=lambda row: row.cost)

    def plot(self, path: str | os.PathLike[str]) -> Path:
        """Draw the best policy, and beside it those that were passed in."""
        from maintgym.plots import canvas, policies

        return canvas.save(policies.figure(self.model, self.pictured()), path)

    def pictured(self) -> dict[str, Actor]:
        rows = [
            self.best,
            *(row for row in self.rows if row.kind == "policy" and row.exact == self.solved),
        ]
        return {f"{row.name} (gap {text.percent(row.gap)})": row.actor for row in rows}

    def report(self, path: str | os.PathLike[str]) -> Path:
        """Write one self-contained HTML page."""
        from maintgym.studies.report import write_report

        return write_report(self, path)


def cost_meaning(model: Model) -> str:
    if model.renewal:
        return "cost per unit of time"
    return "expected total cost" if model.gamma == 1 else "expected discounted cost"


def compare(
    env: Any, policies: Mapping[str, Any] | None = None, *, episodes: int = 100_000, seed: int = 0
) -> Comparison:
    """Score the optimum, each tuned rule as it plays in `env`, and `policies`.

    Each is also simulated, all on the same random draws.
    """
    model, policies = model_of(env), {} if policies is None else policies
    solver, episodes = solver_for(model), whole_number("episodes", episodes, 2)
    if not isinstance(policies, Mapping):
        raise InputError('policies must map names to policies, such as {"ppo": agent}.')
    if taken := {OPTIMUM, *solver.rules} & set(policies):
        raise InputError(f"{min(taken)!r} already names a row. Give your policy another name.")
    for policy in policies.values():
        Actor(env, policy)  # refuse a misfit before the long part

    solved, notes = not solver.too_large, []
    baseline = solver.optimum.cost if solved else solver.bound().cost
    solutions = {OPTIMUM: solver.optimum} if solved else {}
    solutions |= {name: solver.rule(name) for name in solver.rules}
    rows = []
    for name, policy in {**solutions, **policies}.items():
        run = simulate(env, policy, episodes, seed)
        exact = _exact_cost(solver, env, policy) if solved else None
        if solved and exact is None:
            notes.append(
                f"{name} has memory or draws at random, so it is scored by simulation alone."
            )
        cost, error = exact or (run.cost, run.stderr)
        gap = relative_gap(cost, baseline) if exact else gap_at_most(cost, error, baseline)
        kind = "policy" if name in policies else OPTIMUM if name == OPTIMUM else "rule"
        parameters = dict(policy.parameters) if isinstance(policy, Solution) else {}
        actor = Actor(env, policy)
        rows.append(
            Row(str(name), kind, cost, error, bool(exact), gap, run, parameters, policy, actor)
        )
    return Comparison(model, tuple(rows), baseline, solved, (*notes, *_caveats(solver, baseline)))


def _exact_cost(solver: Solver[Any], env: Any, policy: Any) -> Estimate | None:
    try:
        return solver.evaluate(exact_actor(env, policy))
    except InexactPolicyError:
        return None


def _caveats(solver: Solver[Any], baseline: float) -> tuple[str, ...]:
    if solver.too_large:
        return (
            "Too large to solve: rules are tuned, and all policies scored, by simulation on common "
            f"random numbers. No policy costs less than {baseline:.7g}.",
        )
    model, notes = solver.model, solver.optimum.notes
    if isinstance(model, RenewalModel) and not model.continuous:
        return f"Rules are scored as played here, with waits in ticks of {model.tick:g}.", *notes
    return notes

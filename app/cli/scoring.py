"""The commands `solve`, `simulate`, `compare` and `regret`.

A rule is a named family of simple policies. Where the optimum is only bracketed between two bounds,
the solver's policy is called `BEST_FOUND`. A solver `has_best_known` if it has no bound at all, and
its cheapest rule then stands in for the optimum.
"""

import math
import warnings
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

from typer import Exit, Option

from maintgym.cli.options import (
    INTERRUPTED,
    Episodes,
    Json,
    ModelName,
    Plot,
    Preset,
    Seed,
    Sets,
    Tolerance,
    assignments,
    check_outputs,
    open_model,
    show,
    tell,
    training_model,
    write,
)
from maintgym.cli.policies import (
    AgentFile,
    Current,
    Parameters,
    Rule,
    chosen_policy,
    chosen_rule,
    current_rule,
    load_agent,
)
from maintgym.envs.errors import InputError, whole_number

if TYPE_CHECKING:
    from maintgym.envs.core.model import Model
    from maintgym.envs.simulation.policies import PolicyLike
    from maintgym.exact.results import Solution

QUICK_DIVISOR = 3
"""`compare --train` takes a learner's tuned steps, divided by this."""
REPORT_CURVE_POINTS = 12
"""How often an agent is scored while it trains, if a report will draw its curve."""
MOST_MISTAKES = 100
"""How many states `regret --json` lists."""
_SOLUTION_KEYS = "cost", "error", "simulated", "parameters", "details"
"""The attributes of the solution that `solve --json` gives."""


class _Solved(NamedTuple):
    """The policy that `solve` found, with what it is called and the notes to print."""

    name: str
    solution: "Solution"
    notes: list[str]


def solve(
    model: ModelName,
    preset: Preset = None,
    sets: Sets = None,
    rule: Rule = None,
    parameters: Parameters = None,
    tolerance: Tolerance = None,
    whole: Annotated[bool, Option("--policy", help="Print the whole policy.")] = False,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Find the optimal policy, or tune a rule. Give its cost, and what to do first."""
    from maintgym.envs.suites.suite import require_single
    from maintgym.exact.lookup import solver_for

    opened = open_model(model, preset, sets)
    check_outputs(picture=plot)
    if plot:
        require_single(opened, "--plot")

    solved = _solve(opened, rule, parameters, tolerance)
    _show_solved(opened, solved, whole, as_json)
    if solver_for(opened, tolerance).was_interrupted:
        raise Exit(INTERRUPTED)

    policy = solved.solution.deterministic.policy
    if plot and policy.has_memory:
        _tell_not_drawn(plot)
    elif plot:
        from maintgym.plots import canvas, policies

        figure = policies.figure(opened, {solved.name: policy})
        write((plot, partial(canvas.save, figure)))


def _solve(
    model: "Model", rule: str | None, parameters: list[str] | None, tolerance: float | None
) -> _Solved:
    """Tune the rule that was asked for, or else find the best policy that the solver can."""
    from maintgym import exact
    from maintgym.envs.files.fits import fit_notes, fit_warnings
    from maintgym.exact.lookup import solver_for
    from maintgym.exact.scoring.gaps import best_known_note
    from maintgym.studies.comparison import own_row_name

    solver = solver_for(model, tolerance)  # a bad tolerance is refused even with a rule
    if rule or parameters:
        name, solution = chosen_rule(model, rule, parameters)
        notes = [*solution.notes, *fit_notes(model)]
    elif solver.has_best_known:
        name, solution = solver_for(model).cheapest_rule()
        notes = [*solution.notes, best_known_note(name)]
    else:
        name = str(own_row_name(solver))
        with warnings.catch_warnings(action="ignore", category=exact.BoundWarning):  # it is a note
            solution = exact.solve(model, tolerance=tolerance)
        printed_apart = fit_warnings(model)
        notes = [note for note in solution.notes if note not in printed_apart]
    return _Solved(name=name, solution=solution, notes=notes)


def _show_solved(model: "Model", solved: _Solved, whole: bool, as_json: bool) -> None:
    """Print the cost, the policy in words, and the caveats. `whole` asks for all of the policy."""
    from maintgym.envs.suites.suite import Suite
    from maintgym.explain import presentation, text
    from maintgym.studies.second_opinion import all_warnings
    from maintgym.studies.standings import BEST_FOUND

    solution = solved.solution
    is_suite = isinstance(model, Suite)
    followed = solution.deterministic.policy
    words = [] if is_suite else presentation.explain(model, followed)
    # For a bracketed optimum, `cost` is the upper bound and `error` the bracket's width.
    lower_bound = solution.cost - solution.error if solved.name == BEST_FOUND else None
    warned = all_warnings(model)

    lines = _cost_lines(model, solved, lower_bound)
    lines += presentation.present_value_sentences(model, solution.cost)
    limited = _under_limit(model, solution)
    if limited:
        lines += _limit_lines(model, solution, limited["failures"])
    if solution.parameters:
        lines.append(presentation.parameters(model, solution.parameters))
    if is_suite:
        costs = solution.details["costs"]
        span = f"{text.figure(min(costs))} to {text.figure(max(costs))}"
        lines.append(f"That is the mean over the members, whose own run from {span}.")
    elif whole:
        lines += [f"{key}: {value}" for key, value in solution.details.items()]
    lines.append("")
    if words:
        describe = presentation.in_full if whole else presentation.in_brief
        lines += describe(model, followed, words)
    lines += [*solved.notes, *text.warnings(warned)]

    data: dict[str, object] = {"model": model.slug(), "policy": solved.name}
    data |= {key: getattr(solution, key) for key in _SOLUTION_KEYS}
    if lower_bound is not None:
        data["lower_bound"] = lower_bound
    data |= presentation.present_value(model, solution.cost)
    data |= limited
    data |= {"notes": solved.notes, "warnings": warned, "words": words}
    show(as_json, data, "\n".join(lines))


def _under_limit(model: "Model", solution: "Solution") -> dict[str, float]:
    """Return the figures that a solution has under `max_failures`, by their keys in JSON."""
    from maintgym import exact

    if model.declared.max_failures is None:
        return {}
    return {
        "failures": exact.evaluate(model, solution).failures,
        "price": solution.price,
        "deterministic_cost": solution.deterministic.cost,
    }


def _limit_lines(model: "Model", solution: "Solution", failures: float) -> list[str]:
    """Set a solution's failures beside their limit, and give the price that it stands for."""
    from maintgym.explain.presentation import failures_meaning

    limit = model.declared.max_failures
    lines = [f"It has {failures:.5g} {failures_meaning(model)}, and the limit is {limit:g}."]
    if solution.price:
        lines.append(f"That limit is as if each failure cost {solution.price:.5g} more.")
    if solution.deterministic is not solution:
        lines.append("What follows is the deterministic policy.")
    return lines


def _cost_lines(model: "Model", solved: _Solved, lower_bound: float | None) -> list[str]:
    """Give the cost with its error or, if it has a `lower_bound`, both ends of its bracket."""
    from maintgym.envs.suites.suite import title
    from maintgym.exact.results import relative_gap, rounded_outwards
    from maintgym.explain import text

    solution = solved.solution
    lead = f"{title(model)}, {solved.name}: {model.declared.criterion.meaning}"
    if lower_bound is None:
        kind = "standard error" if solution.simulated else "numerical error"
        return [f"{lead} {solution.cost:.8g} ({kind} {solution.error:.1g})"]

    least, most = rounded_outwards(lower_bound, solution.cost)
    gap = text.percent(relative_gap(solution.cost, lower_bound))
    return [
        f"{lead} at most {most}",
        f"No policy costs less than {least}, so this one is within {gap} of the optimum.",
    ]


def _tell_not_drawn(plot: Path) -> None:
    tell(f"Did not write {plot}: a policy with memory cannot be drawn.")


def simulate(
    model: ModelName,
    preset: Preset = None,
    sets: Sets = None,
    rule: Rule = None,
    parameters: Parameters = None,
    agent: AgentFile = None,
    episodes: Episodes = 100_000,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Simulate the optimum, a rule or a saved agent."""
    import maintgym
    from maintgym.envs.simulation.summary import MAX_SIMULATED
    from maintgym.envs.suites.suite import title
    from maintgym.explain import presentation, text

    opened = open_model(model, preset, sets)
    whole_number("episodes", episodes, 2, MAX_SIMULATED)  # before any solving
    name, policy = chosen_policy(opened, rule, parameters, agent)
    run = maintgym.simulate(opened, policy, episodes, seed)

    estimate = text.estimate(opened.declared.criterion.meaning, run.cost, run.interval)
    rows = [[kind.replace("_", " "), f"{cost:.6g}"] for kind, cost in run.by_kind.items()]
    notes = [
        *presentation.present_value_sentences(opened, run.cost),
        f"{run.episodes:,} episodes; standard error {run.stderr:.2g}; the interval is 95%.",
        *run.notes,
    ]
    if not math.isnan(run.failures):
        meaning = presentation.failures_meaning(opened).capitalize()
        notes.insert(0, text.estimate(meaning, run.failures, run.failures_interval) + ".")
    table = text.table(f"{title(opened)}, {name}: {estimate}", ["kind", "cost"], rows, notes)
    data = {
        "model": opened.slug(),
        "policy": name,
        **run.to_dict(),
        **presentation.present_value(opened, run.cost),
    }
    show(as_json, data, table)


def compare(
    model: ModelName,
    preset: Preset = None,
    sets: Sets = None,
    train: Annotated[
        list[str] | None, Option(metavar="ALGORITHM", help="Train an agent and add it.")
    ] = None,
    steps: Annotated[
        int | None, Option(help="Steps to train for; by default a third of train's.")
    ] = None,
    agent: Annotated[list[Path] | None, Option(metavar="FILE", help="Add a saved agent.")] = None,
    current: Current = None,
    parameters: Parameters = None,
    actual: Annotated[
        list[str] | None,
        Option(
            metavar="FIELD=VALUE", help="Plan for MODEL, but score on it with this field changed."
        ),
    ] = None,
    episodes: Episodes = 100_000,
    seed: Seed = 0,
    tolerance: Tolerance = None,
    plot: Plot = None,
    report: Annotated[
        Path | None, Option(metavar="FILE", help="Write a self-contained HTML page.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Score the optimum, every rule and any agents, exactly and by simulation.

    With --train, the policies are drawn to MODEL-policy.png unless --plot or --report is given. A
    split of a suite is scored after training on that suite's train split.
    """
    import maintgym
    from maintgym.agents.algorithms import learner_class
    from maintgym.envs.simulation.summary import MAX_SIMULATED
    from maintgym.envs.suites.suite import Suite, require_single
    from maintgym.exact.lookup import solver_for
    from maintgym.scenarios import change
    from maintgym.studies.comparison import best_known

    planned = open_model(model, preset, sets)
    real = change(planned, assignments("--actual", actual))
    algorithms = train or []
    if plot or report or actual:
        require_single(planned, "Each of --plot, --report and --actual")
    if algorithms and not (plot or report or isinstance(planned, Suite)):
        plot = Path(f"{planned.slug()}-policy.png")

    # Whatever can be refused is refused before any training.
    check_outputs(report, picture=plot)
    whole_number("episodes", episodes, 2, MAX_SIMULATED)
    solver_for(real, tolerance)
    for algorithm in algorithms:
        learner_class(algorithm).check_model(algorithm, planned)
    in_use = current_rule(planned, current, parameters) if current or parameters else None
    trained_on = training_model(model, planned, sets) if algorithms else planned

    policies = _saved_agents(agent or [])
    if actual:
        _, policies["as planned"] = best_known(solver_for(planned))
    for algorithm in algorithms:
        budget = _quick_steps(algorithm, planned) if steps is None else steps
        curve = REPORT_CURVE_POINTS if report else 0
        trained = maintgym.agents.train(trained_on, algorithm, budget, seed, curve=curve)
        if trained.interrupted:
            raise KeyboardInterrupt
        policies[algorithm] = trained

    result = maintgym.compare(
        real, policies, current=in_use, episodes=episodes, seed=seed, tolerance=tolerance
    )
    show(as_json, result.to_dict(), f"{result}\n\n{result.verdict()}")
    if plot and not result.pictured():
        _tell_not_drawn(plot)
        plot = None
    write((plot, result.plot), (report, result.report))


def _saved_agents(paths: list[Path]) -> dict[str, "PolicyLike"]:
    """Load the agents, each under its file's name; or under its path, if two names are alike."""
    names_differ = len({path.name for path in paths}) == len(paths)
    return {path.name if names_differ else str(path): load_agent(path) for path in paths}


def _quick_steps(algorithm: str, model: "Model") -> int:
    """Return the steps that `compare` trains for by default: a part of those that were tuned."""
    from maintgym.agents.algorithms import settings_for

    return settings_for(algorithm, model, {})["steps"] // QUICK_DIVISOR


def regret(
    model: ModelName,
    preset: Preset = None,
    sets: Sets = None,
    rule: Rule = None,
    parameters: Parameters = None,
    agent: AgentFile = None,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Show the states in which a rule or a saved agent loses most."""
    import maintgym

    if not (rule or agent):
        raise InputError("Name the policy with --rule NAME or --agent FILE.")
    opened = open_model(model, preset, sets)
    check_outputs(picture=plot)
    _, policy = chosen_policy(opened, rule, parameters, agent)
    result = maintgym.exact.regret(opened, policy)

    data = {
        "cost": result.cost,
        "optimum": result.optimum,
        "gap": result.gap,
        "worst": [asdict(mistake) for mistake in result.worst(MOST_MISTAKES)],
    }
    show(as_json, data, result)
    write((plot, partial(maintgym.plot_regret, result)))

"""`solve`, `simulate`, `compare` and `regret`."""

import warnings
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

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
from maintgym.envs.errors import InputError, whole_number

if TYPE_CHECKING:
    from maintgym.envs.core.model import Model
    from maintgym.envs.simulation.policies import PolicyLike
    from maintgym.exact.results import Solution

Rule = Annotated[str | None, Option(metavar="NAME", help="Use this rule instead of the optimum.")]
Parameters = Annotated[
    list[str] | None,
    Option(
        "--parameter", metavar="NAME=VALUE", help="Fix a parameter of the rule; the rest are tuned."
    ),
]
AgentFile = Annotated[Path | None, Option("--agent", metavar="FILE", help="Use this saved agent.")]

QUICK_SHARE = 3
CHOOSE_ONE = "Give --agent, or --rule with any --parameter, or neither."


def _rule(model: "Model", name: str | None, pairs: list[str] | None) -> tuple[str, "Solution"]:
    from maintgym.exact.lookup import solver_for

    if not name:
        raise InputError(CHOOSE_ONE)
    return name, solver_for(model).rule(name, **assignments("--parameter", pairs))


def _rule_in_use(model: "Model", name: str | None, pairs: list[str] | None) -> "Solution":
    """A rule with any parameter tuned would not be today's, and would hide the saving."""
    from maintgym.exact.lookup import solver_for
    from maintgym.explain.presentation import irrelevant

    if not name:
        raise InputError("--parameter belongs to the rule in use today. Name that with --current.")
    solver, settled = solver_for(model), {*assignments("--parameter", pairs), *irrelevant(model)}
    if name in solver.fitting_rules and name not in solver.usable_rules:
        raise InputError(f"{name} has no cost that can be worked out here. Name another rule.")
    known = solver.rule_named(name).parameters if name in solver.rules else []
    if missing := [parameter for parameter in known if parameter not in settled]:
        wanted = " ".join(f"--parameter {parameter}=VALUE" for parameter in missing)
        raise InputError(f"--current needs today's value of each parameter. Give {wanted}.")
    return _rule(model, name, pairs)[1]


def _agent(path: Path) -> "PolicyLike":
    from maintgym import agents

    if (agent := agents.load(path)).interrupted:
        tell(f"The training of {path} was interrupted, after {agent.steps:,} steps.")
    return agent


def chosen_policy(
    model: "Model", rule: str | None, parameters: list[str] | None, agent: Path | None
) -> tuple[str, "PolicyLike"]:
    """The saved agent or the rule that the options ask for, or else the solver's own policy."""
    from maintgym.exact.lookup import solver_for
    from maintgym.studies.comparison import own_row

    if agent and (rule or parameters):
        raise InputError(CHOOSE_ONE)
    if agent:
        return agent.name, _agent(agent)
    if rule or parameters:
        return _rule(model, rule, parameters)
    if (solver := solver_for(model)).has_best_known:
        return solver.cheapest_rule()
    return str(own_row(solver)), solver.solution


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
    from maintgym import exact
    from maintgym.envs.files.fits import fit_notes, fit_warnings
    from maintgym.envs.suites.suite import Suite, require_single, title
    from maintgym.exact.lookup import solver_for
    from maintgym.exact.results import relative_gap, rounded_outwards
    from maintgym.exact.scoring.gaps import best_known_note
    from maintgym.explain import presentation, text
    from maintgym.explain.presentation import explain
    from maintgym.studies.comparison import own_row
    from maintgym.studies.standings import BEST_FOUND

    opened = open_model(model, preset, sets)
    check_outputs(picture=plot)
    if plot:
        require_single(opened, "--plot")
    name, warned = str(own_row(solver_for(opened, tolerance))), fit_warnings(opened)
    if rule or parameters:
        name, solution = _rule(opened, rule, parameters)
        notes = [*solution.notes, *fit_notes(opened)]
    elif solver_for(opened).has_best_known:
        name, solution = solver_for(opened).cheapest_rule()
        notes = [*solution.notes, best_known_note(name)]
    else:
        with warnings.catch_warnings(action="ignore", category=exact.BoundWarning):  # it is a note
            solution = exact.solve(opened, tolerance=tolerance)
        notes = [note for note in solution.notes if note not in warned]
    words, details = [], [f"{key}: {value}" for key, value in solution.details.items() if whole]
    if isinstance(opened, Suite):
        ends = (text.figure(end(solution.details["costs"])) for end in (min, max))
        details = [f"That is the mean over the members, whose own run from {' to '.join(ends)}."]
    else:
        words = explain(opened, solution.policy)
    keys = ("cost", "error", "simulated", "parameters", "details")
    data = {"model": opened.slug(), "policy": name, **{key: getattr(solution, key) for key in keys}}
    error = "standard error" if solution.simulated else "numerical error"
    lines = [
        f"{title(opened)}, {name}: {opened.declared.criterion.meaning} {solution.cost:.8g} "
        f"({error} {solution.error:.1g})"
    ]
    if name == BEST_FOUND:
        lower = data["lower_bound"] = solution.cost - solution.error
        least, most = rounded_outwards(lower, solution.cost)
        lines = [
            f"{title(opened)}, {name}: {opened.declared.criterion.meaning} at most {most}",
            f"No policy costs less than {least}, so this one is within "
            f"{text.percent(relative_gap(solution.cost, lower))} of the optimum.",
        ]
    data |= presentation.present_value(opened, solution.cost)
    lines += presentation.present_value_sentences(opened, solution.cost)
    lines += [presentation.parameters(opened, solution.parameters)] * bool(solution.parameters)
    lines += details
    shown = presentation.in_full if whole else presentation.in_brief
    lines += ["", *(shown(opened, solution.policy, words) if words else ())]
    show(
        as_json,
        {**data, "notes": notes, "warnings": warned, "words": words},
        "\n".join([*lines, *notes, *text.warnings(warned)]),
    )
    if solver_for(opened, tolerance).was_interrupted:
        raise Exit(INTERRUPTED)
    if plot and solution.policy.has_memory:
        tell(f"Did not write {plot}: a policy with memory cannot be drawn.")
    elif plot:
        from maintgym.plots import canvas, policies

        write((plot, partial(canvas.save, policies.figure(opened, {name: solution.policy}))))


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
    cost = text.estimate(opened.declared.criterion.meaning, run.cost, run.interval)
    rows = [[kind.replace("_", " "), f"{cost:.6g}"] for kind, cost in run.by_kind.items()]
    note = f"{run.episodes:,} episodes; standard error {run.stderr:.2g}; the interval is 95%."
    notes = [*presentation.present_value_sentences(opened, run.cost), note, *run.notes]
    data = {**run.to_dict(), **presentation.present_value(opened, run.cost)}
    show(
        as_json,
        {"model": opened.slug(), "policy": name, **data},
        text.table(f"{title(opened)}, {name}: {cost}", ["kind", "cost"], rows, notes),
    )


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
    current: Annotated[
        str | None, Option(metavar="RULE", help="The rule in use today, to measure savings from.")
    ] = None,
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
    from maintgym import agents
    from maintgym.agents.algorithms import learner_class, settings_for
    from maintgym.envs.simulation.summary import MAX_SIMULATED
    from maintgym.envs.suites.suite import Suite, require_single
    from maintgym.exact.lookup import solver_for
    from maintgym.scenarios import change
    from maintgym.studies.comparison import best_known

    planned = open_model(model, preset, sets)
    real = change(planned, assignments("--actual", actual))
    if plot or report or actual:
        require_single(planned, "Each of --plot, --report and --actual")
    if train and not (plot or report or isinstance(planned, Suite)):
        plot = Path(f"{planned.slug()}-policy.png")
    check_outputs(report, picture=plot)
    whole_number("episodes", episodes, 2, MAX_SIMULATED)
    solver_for(real, tolerance)  # so that a bad tolerance is refused before any training
    for algorithm in train or ():
        learner_class(algorithm).check_model(algorithm, planned)

    in_use = _rule_in_use(planned, current, parameters) if current or parameters else None
    trained_on = training_model(model, planned, sets) if train else planned
    files = agent or []
    short = len({path.name for path in files}) == len(files)
    policies: dict[str, PolicyLike] = {p.name if short else str(p): _agent(p) for p in files}
    if actual:
        policies["as planned"] = best_known(solver_for(planned))[1]
    for algorithm in train or ():
        budget = (
            settings_for(algorithm, planned, {})["steps"] // QUICK_SHARE if steps is None else steps
        )
        trained = agents.train(trained_on, algorithm, budget, seed, curve=12 if report else 0)
        policies[algorithm] = trained
        if trained.interrupted:
            raise KeyboardInterrupt

    result = maintgym.compare(
        real, policies, current=in_use, episodes=episodes, seed=seed, tolerance=tolerance
    )
    show(as_json, result.to_dict(), f"{result}\n\n{result.verdict()}")
    if plot and not result.pictured():
        tell(f"Did not write {plot}: a policy with memory cannot be drawn.")
        plot = None
    write((plot, result.plot), (report, result.report))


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
    result = maintgym.exact.regret(opened, chosen_policy(opened, rule, parameters, agent)[1])
    totals = {"cost": result.cost, "optimum": result.optimum, "gap": result.gap}
    show(as_json, {**totals, "worst": [asdict(mistake) for mistake in result.worst(100)]}, result)
    write((plot, partial(maintgym.plot_regret, result)))

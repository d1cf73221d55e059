"""The options that choose a policy, and the reading of them: a rule, an agent or the optimum."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from maintgym.cli.options import assignments, tell
from maintgym.envs.errors import InputError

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
Current = Annotated[
    str | None, Option(metavar="RULE", help="The rule in use today, to set beside the others.")
]
AgentFile = Annotated[Path | None, Option("--agent", metavar="FILE", help="Use this saved agent.")]

CHOOSE_ONE = "Give --agent, or --rule with any --parameter, or neither."


def chosen_policy(
    model: "Model", rule: str | None, parameters: list[str] | None, agent: Path | None
) -> tuple[str, "PolicyLike"]:
    """Return the name and the policy that the options ask for; by default the solver's own."""
    from maintgym.exact.lookup import solver_for
    from maintgym.studies.comparison import own_row_name

    if agent and (rule or parameters):
        raise InputError(CHOOSE_ONE)
    if agent:
        return agent.name, load_agent(agent)
    if rule or parameters:
        return chosen_rule(model, rule, parameters)
    solver = solver_for(model)
    # Such a solver has no policy of its own and no bound, so its best rule stands in.
    if solver.has_best_known:
        return solver.cheapest_rule()
    return str(own_row_name(solver)), solver.solution


def chosen_rule(
    model: "Model", name: str | None, parameters: list[str] | None
) -> tuple[str, "Solution"]:
    """Return the name and the solution of `--rule`, tuned in all that `--parameter` leaves open."""
    from maintgym.exact.lookup import solver_for

    if not name:
        raise InputError(CHOOSE_ONE)
    return name, solver_for(model).rule(name, **assignments("--parameter", parameters))


def current_rule(model: "Model", name: str | None, parameters: list[str] | None) -> "Solution":
    """Return the rule that `--current` names. Every parameter that matters must be given.

    A rule with any parameter tuned would not be today's, and would hide the saving.
    """
    from maintgym.exact.lookup import solver_for
    from maintgym.explain.presentation import irrelevant

    if not name:
        raise InputError("--parameter belongs to the rule in use today. Name that with --current.")
    solver = solver_for(model)
    given = assignments("--parameter", parameters)
    if name in solver.fitting_rules and name not in solver.usable_rules:
        raise InputError(f"{name} has no cost that can be worked out here. Name another rule.")

    if name in solver.rules:  # an unknown name is refused below
        # A parameter that cannot affect this model need not be given.
        settled = {*given, *irrelevant(model)}
        missing = [each for each in solver.rule_named(name).parameters if each not in settled]
        if missing:
            wanted = " ".join(f"--parameter {each}=VALUE" for each in missing)
            raise InputError(f"--current needs today's value of each parameter. Give {wanted}.")
    return solver.rule(name, **given)


def load_agent(path: Path) -> "PolicyLike":
    """Load a saved agent, and say so if its training was not finished."""
    from maintgym import agents

    agent = agents.load(path)
    if agent.interrupted:
        tell(f"The training of {path} was interrupted, after {agent.steps:,} steps.")
    return agent

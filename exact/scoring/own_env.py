"""Scores a policy in the user's own environment, by its mean cost there.

The model is a table that only approximates that environment. So its values give no exact regret,
and it serves only for the optimum.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from maintgym.envs.simulation.adapter import PolicyAdapter
from maintgym.envs.simulation.probabilities import sample
from maintgym.envs.simulation.summary import Simulation, summarise
from maintgym.exact.scoring.compatibility import check_spaces
from maintgym.exact.scoring.routes import Route

PLAYED = "The policy was played in your own environment, and this is its mean cost there."
ONE_RUN = "Its episodes are the successive stretches of one long run."


def simulate_own_env(route: Route) -> Simulation:
    """Play the route's episodes in the environment that its model was made from."""
    setting = route.setting
    model, policy = setting.model, setting.policy
    interface = model.declared.interface
    assert interface
    space = interface.actions.space
    check_spaces(policy, model.observation_space(), space)
    adapter = PolicyAdapter(policy, space)
    rng = np.random.default_rng(route.seed)
    adapter.begin(dict, rng)

    def ask(observation: Any, is_first: bool, masks: Callable[[], np.ndarray]) -> Any:
        shown = setting.normalise(observation) if setting.normalise else observation
        answers = adapter.one(shown, np.array([is_first]), masks)
        return answers[0] if space.shape is None else sample(space, answers, rng)[0]

    finished = interface.source.episodes(model, ask, route.episodes, route.seed)
    notes = (PLAYED, ONE_RUN) if model.declared.criterion.per_time else (PLAYED,)
    run = summarise(model, route.episodes, finished, is_model=False)
    return replace(run, notes=(*notes, *run.notes))

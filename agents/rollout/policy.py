"""The policy: a network that predicts each action's advantage, as a cost above the best.

An action is a row of columns, such as one for each machine, and each column holds a choice.
`ListedHead` has an output for every action. `RankedHead` ranks the columns instead. It is for too
many actions to list, and for `binned` components: alike, and each with a belief over many bins.
"""

import numpy as np

from maintgym.agents.encoding import ActionColumns
from maintgym.agents.learner import Settings, in_chunks
from maintgym.agents.rollout.heads import ForwardPass, Head, ListedHead, RankedHead
from maintgym.agents.rollout.network import ROWS_AT_ONCE, InputCoding, Network
from maintgym.envs.adapters.batch import MAX_CELLS
from maintgym.envs.core.model import Model
from maintgym.envs.engine import actions
from maintgym.envs.errors import TooLargeError

MOST_LISTED = 256
"""Actions of several columns are listed up to this many."""


class PolicyNetwork:
    """A network, with the `Head` that reads its outputs. Calling it gives the best actions."""

    def __init__(self, model: Model, settings: Settings, rng: np.random.Generator) -> None:
        self.model = model
        self.columns = ActionColumns(model)
        code = InputCoding(model, settings["ramps"])

        is_one_column = len(self.columns.levels) == 1
        can_list = is_one_column or actions.count(model.action_space()) <= MOST_LISTED
        self.head: Head
        if can_list and not code.binned_code:
            self.head = ListedHead(self.columns, settings["action_ramps"])
        else:
            self.head = RankedHead(self.columns, code)

        outputs = self.head.output_count
        observation_width = sum(feature.width for feature in model.features)
        _check_size(settings, observation_width, inputs=code.width - 1, outputs=outputs)
        self.network = Network(model, settings["ramps"], settings["net_arch"], outputs, rng)

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        """Return the best actions, in the model's own space."""
        chunks = in_chunks(observations, ROWS_AT_ONCE)
        choices = np.concatenate([self.head.best(self._forward(chunk)) for chunk in chunks])
        best = actions.from_rows(self.model.action_space(), self.columns.rows(choices))
        return self.model.allowed(observations, best)

    def candidates(
        self, observations: np.ndarray, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw `count` actions to compare in each state.

        Returns:
            Their choices, by state, candidate and column; and their predicted advantages.
        """
        forward = self._forward(observations)
        choices = self.head.candidates(forward, count, rng)
        return choices, self._advantages_over_best(forward, choices)

    def advantages(self, observations: np.ndarray, choices: np.ndarray) -> np.ndarray:
        """Return the advantages that are now predicted for candidates that were drawn earlier."""
        return self._advantages_over_best(self._forward(observations), choices)

    def _forward(self, observations: np.ndarray) -> ForwardPass:
        coded = self.network.code(observations)
        outputs = self.network.outputs(self.network.layer_inputs(coded))
        return ForwardPass(observations=observations, coded=coded, outputs=outputs)

    def _advantages_over_best(self, forward: ForwardPass, choices: np.ndarray) -> np.ndarray:
        """Return the advantages by state and candidate, shifted so that each state's least is 0."""
        advantages = self.head.advantages(forward.outputs, forward.coded, choices)
        return advantages - advantages.min(axis=1, keepdims=True)


def _check_size(settings: Settings, observation_width: int, inputs: int, outputs: int) -> None:
    """Refuse settings under which a round, or a network of this size, needs too large an array."""
    numbers_per_env = settings["trials"] * settings["candidates"] * observation_width
    widest = max(settings["net_arch"])
    sizes_by_cause = {
        "n_envs, trials or candidates": settings["n_envs"] * numbers_per_env,
        "n_envs or ramps": settings["n_envs"] * max(inputs, outputs, widest),
        "net_arch or ramps": widest * max(inputs, outputs),
    }
    for cause, size in sizes_by_cause.items():
        if size > MAX_CELLS:
            raise TooLargeError(
                f"rollout would need an array of {size:,} numbers for this model, past the limit "
                f"of {MAX_CELLS:,}. Lower {cause}."
            )

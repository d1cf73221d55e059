"""sb3-contrib's recurrent PPO, with its sequences handled in whole arrays.

A unit is one of a model's components. A rollout is the steps that one environment takes between two
updates, and may span several episodes.
"""

import itertools
from collections.abc import Iterator
from typing import Any, cast

import numpy as np
import torch
from gymnasium import spaces
from sb3_contrib import RecurrentPPO
from sb3_contrib.common.recurrent.buffers import RecurrentRolloutBuffer
from sb3_contrib.common.recurrent.policies import RecurrentActorCriticPolicy
from sb3_contrib.common.recurrent.type_aliases import RecurrentRolloutBufferSamples, RNNStates
from torch import nn

from maintgym.agents.deep.distributions import UnitChoices
from maintgym.agents.encoding import MOST_LEVELS, thermometer_code
from maintgym.envs.core.declaration import Components
from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError

Memory = tuple[torch.Tensor, torch.Tensor]
"""An LSTM's hidden state and cell state, each by layer, sequence and number."""
IDENTITY_WIDTH = 4
"""How many learned numbers each component has, by which the one LSTM tells them apart."""


class _LSTMByUnit(nn.Module):
    """One small LSTM, run on each component's own inputs. Its state is theirs side by side.

    Components wear and signal independently, so the Bayes filter has just this form.
    """

    columns: torch.Tensor
    """By unit, the inputs that it sees: the shared ones, and then its own."""

    def __init__(self, components: Components, inputs: int, width: int) -> None:
        """`inputs` counts those of the whole observation. `width` is that of one unit's state."""
        super().__init__()
        units = len(components.names)
        shared_inputs = thermometer_code(components.shared, MOST_LEVELS).size
        shared = torch.arange(shared_inputs).expand(units, -1)
        # This takes the rest to be one equal run for each unit, as with a single own feature.
        own = torch.arange(shared_inputs, inputs).view(units, -1)
        self.register_buffer("columns", torch.hstack([shared, own]))

        # sb3-contrib reads these, as it would from an `nn.LSTM`.
        self.input_size = inputs
        self.hidden_size = units * width
        self.num_layers = 1

        self.by_unit = nn.Parameter(torch.randn(units, IDENTITY_WIDTH))
        self.lstm = nn.LSTM(self.columns.shape[1] + IDENTITY_WIDTH, width)

    def forward(self, steps: torch.Tensor, memory: Memory) -> tuple[torch.Tensor, Memory]:
        """Return the outputs and the new memory. `steps` is by time, sequence and input."""
        length, sequences, _ = steps.shape
        seen = steps[..., self.columns]
        identities = self.by_unit.expand(length, sequences, -1, -1)

        # Each unit of each sequence becomes a sequence of its own.
        inputs = torch.cat([seen, identities], 3).flatten(1, 2)
        unit_memory = tuple(part.reshape(1, -1, self.lstm.hidden_size) for part in memory)
        outputs, (hidden, cell) = self.lstm(inputs, unit_memory)

        outputs = outputs.reshape(length, sequences, -1)
        return outputs, (hidden.view(1, sequences, -1), cell.view(1, sequences, -1))


class RecurrentPolicy(RecurrentActorCriticPolicy):
    """Recurrent PPO's policy, with one LSTM shared among the `components` if any are given.

    `lstm_hidden_size` is then that of all their states together.
    """

    def __init__(self, *args: Any, components: Components | None, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if components:
            width = self.lstm_output_dim // len(components.names)
            self.lstm_actor = cast(nn.LSTM, _LSTMByUnit(components, self.features_dim, width))
            self.lstm_critic = cast(nn.LSTM, _LSTMByUnit(components, self.features_dim, width))
            # The optimiser that SB3 built holds the weights that have just been replaced.
            rate = self.optimizer.param_groups[0]["lr"]
            self.optimizer = torch.optim.Adam(self.parameters(), rate, **self.optimizer_kwargs)

    @staticmethod
    def _process_sequence(  # type: ignore[override]
        features: torch.Tensor, lstm_states: Memory, episode_starts: torch.Tensor, lstm: Any
    ) -> tuple[torch.Tensor, Memory]:
        """Run the LSTM, with one call for each stretch of time in which no episode starts.

        `features`, `episode_starts` and the outputs have a row for each step of each sequence in
        turn. A sequence's memory is wiped where an episode starts in it.
        """
        sequences = lstm_states[0].shape[1]
        steps = features.reshape(sequences, -1, lstm.input_size).swapaxes(0, 1)
        continues = 1 - episode_starts.reshape(sequences, -1).T
        start_times = (continues < 1).any(dim=1).nonzero()[:, 0].tolist()

        outputs = []
        for first, stop in itertools.pairwise(sorted({0, len(steps), *start_times})):
            kept = continues[first].view(1, sequences, 1)
            memory = tuple(kept * part for part in lstm_states)
            output, lstm_states = lstm(steps[first:stop], memory)
            outputs.append(output)
        return torch.cat(outputs).swapaxes(0, 1).flatten(0, 1), lstm_states

    def _get_action_dist_from_latent(self, latent_pi: torch.Tensor) -> Any:
        """Return the quicker `UnitChoices` if all units have as many choices, or else SB3's."""
        space = self.action_space
        if isinstance(space, spaces.MultiDiscrete) and len(set(space.nvec)) == 1:
            return UnitChoices(self.action_net(latent_pi), len(space))
        return super()._get_action_dist_from_latent(latent_pi)


class _WholeRollouts(RecurrentRolloutBuffer):
    """A buffer whose batches are whole rollouts, so that nothing needs cutting or padding."""

    def get(self, batch_size: int | None = None) -> Iterator[RecurrentRolloutBufferSamples]:  # type: ignore[override]
        """Deal the environments at random into batches of about `batch_size` steps."""
        steps = self.n_envs * self.buffer_size
        batches = steps // batch_size if batch_size else 1
        batches = min(max(batches, 1), self.n_envs)
        shuffled = torch.randperm(self.n_envs).numpy()
        for envs in np.array_split(shuffled, batches):
            yield self._rollouts_of(envs)

    def _rollouts_of(self, envs: np.ndarray) -> RecurrentRolloutBufferSamples:
        """Return these environments' rollouts one after another, with each one's first memory."""

        def flat(by_time_and_env: np.ndarray) -> torch.Tensor:
            return torch.from_numpy(by_time_and_env[:, envs]).swapaxes(0, 1).flatten(0, 1)

        def first_memory(hidden: np.ndarray, cell: np.ndarray) -> Memory:
            # Both are by time, layer, environment and number.
            return torch.from_numpy(hidden[0][:, envs]), torch.from_numpy(cell[0][:, envs])

        actor = first_memory(self.hidden_states_pi, self.cell_states_pi)
        critic = first_memory(self.hidden_states_vf, self.cell_states_vf)
        return RecurrentRolloutBufferSamples(
            observations=flat(self.observations),
            actions=flat(self.actions).float(),
            old_values=flat(self.values),
            old_log_prob=flat(self.log_probs),
            advantages=flat(self.advantages),
            returns=flat(self.returns),
            lstm_states=RNNStates(pi=actor, vf=critic),
            episode_starts=flat(self.episode_starts),
            mask=torch.ones(len(envs) * self.buffer_size),  # no step is padding
        )


class QuickRecurrentPPO(RecurrentPPO):
    """Recurrent PPO that learns from whole rollouts."""

    def _setup_model(self) -> None:
        super()._setup_model()
        # The buffer that sb3-contrib built is kept, and only its way of making batches changes.
        self.rollout_buffer.__class__ = _WholeRollouts


class TrainedRecurrentPolicy:
    """A trained recurrent network, as an `Agent` plays it."""

    def __init__(self, network: RecurrentPolicy, model: Model) -> None:
        self._network = network
        self._model = model

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        """Refuse to act, since the actions depend on a memory that only `step` is given."""
        raise InputError(
            "A recurrent agent has memory. Score it with maintgym.play, or ask it with "
            "predict(observation, state, episode_start), and pass on the state that it returns."
        )

    def step(
        self, observations: np.ndarray, state: Any, starts: np.ndarray
    ) -> tuple[np.ndarray, object]:
        """Return the actions and the next memory. It is wiped first where `starts` is true."""
        actions, state = self._network.predict(observations, state, starts, deterministic=True)
        return self._model.allowed(observations, actions), state

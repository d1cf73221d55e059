"""sb3-contrib's recurrent PPO, with its sequences handled in whole arrays."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from sb3_contrib import RecurrentPPO
from sb3_contrib.common.recurrent.buffers import RecurrentRolloutBuffer
from sb3_contrib.common.recurrent.policies import RecurrentActorCriticPolicy
from sb3_contrib.common.recurrent.type_aliases import RecurrentRolloutBufferSamples, RNNStates
from torch import nn

from maintgym.agents.deep.networks import UnitChoices
from maintgym.agents.encoding import MOST_LEVELS, thermometer_code
from maintgym.envs.core.declaration import Components
from maintgym.envs.core.model import Model
from maintgym.envs.errors import InputError

Memory = tuple[torch.Tensor, torch.Tensor]
UNIT_CODE = 4
"""Learned numbers by which the one LSTM tells components apart."""


class _LSTMByUnit(nn.Module):
    """One small LSTM, run on each component's own inputs. Its state is theirs side by side.

    Components wear and signal independently, so the Bayes filter has just this form.
    """

    columns: torch.Tensor

    def __init__(self, components: Components, inputs: int, width: int) -> None:
        super().__init__()
        units, common = (
            len(components.names),
            len(thermometer_code(components.shared, MOST_LEVELS).column),
        )
        own = torch.arange(common, inputs).view(units, -1)
        self.register_buffer("columns", torch.hstack([torch.arange(common).expand(units, -1), own]))
        self.input_size, self.hidden_size, self.num_layers = inputs, units * width, 1
        self.by_unit = nn.Parameter(torch.randn(units, UNIT_CODE))
        self.lstm = nn.LSTM(self.columns.shape[1] + UNIT_CODE, width)

    def forward(self, steps: torch.Tensor, memory: Memory) -> tuple[torch.Tensor, Memory]:
        length, count, _ = steps.shape
        inputs = torch.cat(
            [steps[..., self.columns], self.by_unit.expand(length, count, -1, -1)], 3
        )
        apart = tuple(part.reshape(1, -1, self.lstm.hidden_size) for part in memory)
        outputs, (hidden, cell) = self.lstm(inputs.flatten(1, 2), apart)
        return outputs.reshape(length, count, -1), (
            hidden.view(1, count, -1),
            cell.view(1, count, -1),
        )


class RecurrentPolicy(RecurrentActorCriticPolicy):
    """With `components`, `lstm_hidden_size` is that of all their LSTMs together."""

    def __init__(self, *args: Any, components: Components | None, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if components:
            width = self.lstm_output_dim // len(components.names)
            lstms: Any = [_LSTMByUnit(components, self.features_dim, width) for _ in range(2)]
            self.lstm_actor, self.lstm_critic = lstms
            rate = self.optimizer.param_groups[0]["lr"]
            self.optimizer = torch.optim.Adam(self.parameters(), rate, **self.optimizer_kwargs)

    @staticmethod
    def _process_sequence(  # type: ignore[override]
        features: torch.Tensor, lstm_states: Memory, episode_starts: torch.Tensor, lstm: Any
    ) -> tuple[torch.Tensor, Memory]:
        """One call of the LSTM for each stretch in which no episode starts."""
        count = lstm_states[0].shape[1]
        steps = features.reshape(count, -1, lstm.input_size).swapaxes(0, 1)
        going_on = 1 - episode_starts.reshape(count, -1).T
        edges = sorted({0, len(steps), *(going_on < 1).any(dim=1).nonzero()[:, 0].tolist()})
        outputs = []
        for first, stop in itertools.pairwise(edges):
            kept = going_on[first].view(1, count, 1)
            output, lstm_states = lstm(steps[first:stop], tuple(kept * s for s in lstm_states))
            outputs.append(output)
        return torch.cat(outputs).swapaxes(0, 1).flatten(0, 1), lstm_states

    def _get_action_dist_from_latent(self, latent_pi: torch.Tensor) -> Any:
        space = self.action_space
        if not (isinstance(space, spaces.MultiDiscrete) and len(set(space.nvec)) == 1):
            return super()._get_action_dist_from_latent(latent_pi)
        return UnitChoices(
            self.action_net(latent_pi).unflatten(1, (len(space), -1)).transpose(1, 2)
        )


class _WholeRollouts(RecurrentRolloutBuffer):
    """A batch is the whole rollouts of some environments, so nothing needs cutting or padding."""

    def get(self, batch_size: int | None = None) -> Iterator[RecurrentRolloutBufferSamples]:  # type: ignore[override]
        parts = max(
            self.n_envs * self.buffer_size // (batch_size or self.n_envs * self.buffer_size), 1
        )
        for rows in np.array_split(torch.randperm(self.n_envs).numpy(), min(parts, self.n_envs)):
            yield self._rollouts_of(rows)

    def _rollouts_of(self, rows: np.ndarray) -> RecurrentRolloutBufferSamples:
        def flat(array: np.ndarray) -> torch.Tensor:
            return torch.from_numpy(array[:, rows]).swapaxes(0, 1).flatten(0, 1)

        def first(hidden: np.ndarray, cell: np.ndarray) -> Memory:
            return torch.from_numpy(hidden[0][:, rows]), torch.from_numpy(cell[0][:, rows])

        actor = first(self.hidden_states_pi, self.cell_states_pi)
        critic = first(self.hidden_states_vf, self.cell_states_vf)
        return RecurrentRolloutBufferSamples(
            observations=flat(self.observations),
            actions=flat(self.actions).float(),
            old_values=flat(self.values),
            old_log_prob=flat(self.log_probs),
            advantages=flat(self.advantages),
            returns=flat(self.returns),
            lstm_states=RNNStates(actor, critic),
            episode_starts=flat(self.episode_starts),
            mask=torch.ones(len(rows) * self.buffer_size),
        )


class QuickRecurrentPPO(RecurrentPPO):
    def _setup_model(self) -> None:
        super()._setup_model()
        self.rollout_buffer.__class__ = _WholeRollouts


class Remembering:
    """A trained recurrent network, as an `Agent` plays it."""

    def __init__(self, network: RecurrentPolicy, model: Model) -> None:
        self._network, self._model = network, model

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        raise InputError(
            "A recurrent agent has memory. Score it with maintgym.play, or ask it with "
            "predict(observation, state, episode_start), and pass on the state that it returns."
        )

    def step(
        self, observations: np.ndarray, state: Any, starts: np.ndarray
    ) -> tuple[np.ndarray, object]:
        actions, state = self._network.predict(observations, state, starts, deterministic=True)
        return self._model.allowed(observations, actions), state

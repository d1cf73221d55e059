"""DQN for a team's flat actions, which are many and mostly close in value."""

import torch
from stable_baselines3 import DQN


class DoubleDQN(DQN):
    """One network picks the next action and the other values it: van Hasselt and others, 2016.

    The best of many noisy values is otherwise much too high. The loss is the squared error, since
    SB3's Huber loss plays down the rare failure.
    """

    def train(self, gradient_steps: int, batch_size: int = 100) -> None:
        assert self.replay_buffer is not None
        optimizer = self.policy.optimizer
        self._update_learning_rate(optimizer)
        for _ in range(gradient_steps):
            batch = self.replay_buffer.sample(batch_size)
            with torch.no_grad():
                best = self.q_net(batch.next_observations).argmax(dim=1, keepdim=True)
                ahead = self.q_net_target(batch.next_observations).gather(1, best)
                # Newer releases of SB3 give each sample its own discount, for `n_steps`.
                discounts = getattr(batch, "discounts", None)
                ahead *= (1 - batch.dones) * (self.gamma if discounts is None else discounts)
            values = self.q_net(batch.observations).gather(1, batch.actions.long())
            optimizer.zero_grad()
            (batch.rewards + ahead - values).square().mean().backward()
            torch.nn.utils.clip_grad_norm_(self.q_net.parameters(), self.max_grad_norm)
            optimizer.step()

"""A Lagrangian actor-critic in plain torch, which learns to keep lot sizing to a limit on failures.

Usage: python lagrangian.py [SEED] [UPDATES]
"""

import sys

import gymnasium as gym
import torch
from torch import nn

import maintgym

LIMIT = 0.3
AIM = 0.97 * LIMIT  # the multiplier keeps swinging, so aiming at the limit itself often ends over


def train(seed, updates=1500):
    """Return the learnt policy, as a function from observations to action probabilities."""
    vec = gym.make_vec(
        "maintgym/LotSizing-v0",
        512,
        autoreset_mode="SameStep",
        action_mask=True,
        max_failures=LIMIT,
    )
    model = vec.model
    vec = maintgym.failures_as_cost(vec)

    torch.manual_seed(seed)
    actions = vec.single_action_space.n
    network = nn.Sequential(
        nn.Linear(3, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, actions + 1)
    )
    optimiser = torch.optim.Adam(network.parameters(), lr=5e-3)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0.02, updates)

    def heads(observations, masks):
        """The policy's distribution, and the critic's values in thousands."""
        outputs = network(4 * torch.as_tensor(observations) - 1)
        logits = outputs[:, 1:].masked_fill(torch.as_tensor(masks) == 0, -1e9)
        return torch.distributions.Categorical(logits=logits), outputs[:, 0]

    price = 0.0  # the Lagrange multiplier, in thousands for each failure
    observations, info = vec.reset(seed=seed)
    for update in range(updates):
        steps = []
        failures = 0.0
        for _ in range(model.periods):  # every row plays one whole episode
            choice, value = heads(observations, info["action_mask"])
            action = choice.sample()
            observations, rewards, _, _, info = vec.step(action.numpy())
            penalised = torch.tensor(rewards / 1000 - price * info["cost"])
            steps.append((choice.log_prob(action), choice.entropy(), value, penalised))
            failures += info["cost"].mean()
        log_probabilities, entropies, values, rewards = map(torch.stack, zip(*steps, strict=True))
        advantages = rewards.flip(0).cumsum(0).flip(0) - values
        bonus = 0.05 * (1 - update / updates) * entropies
        loss = advantages**2 / 2 - advantages.detach() * log_probabilities - bonus
        optimiser.zero_grad()
        loss.mean().backward()
        optimiser.step()
        schedule.step()
        price = max(price + 0.05 * (failures - AIM), 0.0)

    @torch.no_grad()
    def policy(observations):
        return heads(observations, model.masks(observations))[0].probs

    return policy


if __name__ == "__main__":
    policy = train(*map(int, sys.argv[1:] or [0]))
    result = maintgym.exact.evaluate(maintgym.envs.LotSizing.preset(max_failures=LIMIT), policy)
    print(f"cost {result.cost:.0f}, where the least within the limit is {result.optimum:.0f}")
    print(f"failures {result.failures:.4f}, feasible {result.feasible}, gap {result.gap:.2%}")

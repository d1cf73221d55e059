"""Two offline learners for `maintgym benchmark`. The second needs d3rlpy. From this folder:

maintgym benchmark lot-sizing@rule-small --algorithm offline_learners:clone,offline_learners:cql
"""

import numpy as np
import torch
from gymnasium import spaces


def numbered(data):
    """Return each row's action as one number, how many there are, and the way back."""
    space = data.model.action_space()
    if isinstance(space, spaces.Discrete):
        return data.actions, int(space.n), lambda numbers: numbers
    shape = (2,) * space.n if isinstance(space, spaces.MultiBinary) else tuple(space.nvec)
    numbers = np.ravel_multi_index(data.actions.T, shape)
    return numbers, int(np.prod(shape)), lambda n: np.column_stack(np.unravel_index(n, shape))


def clone(data, seed, steps=5_000):
    """Behaviour cloning: learn which action was logged, and take the likeliest."""
    torch.manual_seed(seed)
    numbers, count, as_actions = numbered(data)
    seen = torch.as_tensor(data.observations)
    logged = torch.as_tensor(numbers, dtype=torch.long)
    network = torch.nn.Sequential(
        torch.nn.Linear(seen.shape[1], 64),
        torch.nn.ReLU(),
        torch.nn.Linear(64, 64),
        torch.nn.ReLU(),
        torch.nn.Linear(64, count),
    )
    optimizer = torch.optim.Adam(network.parameters(), lr=1e-3)
    for _ in range(steps):
        rows = torch.randint(len(data), (256,))
        loss = torch.nn.functional.cross_entropy(network(seen[rows]), logged[rows])
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()

    @torch.no_grad()
    def policy(observations):
        scores = network(torch.tensor(np.atleast_2d(observations)))
        return as_actions(scores.argmax(dim=1).numpy())

    return policy


def cql(data, seed, steps=5_000):
    """Conservative Q-learning, as d3rlpy has it."""
    import d3rlpy
    import structlog

    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger("warning"))
    d3rlpy.seed(seed)
    numbers, count, as_actions = numbered(data)
    episodes = d3rlpy.dataset.MDPDataset(
        observations=data.observations,
        actions=numbers,
        rewards=(data.rewards - data.rewards.mean()) / data.rewards.std(),  # costs are large
        terminals=data.terminations,
        timeouts=data.truncations,
        action_space=d3rlpy.ActionSpace.DISCRETE,
        action_size=count,
    )
    learner = d3rlpy.algos.DiscreteCQLConfig(
        encoder_factory=d3rlpy.models.VectorEncoderFactory([64, 64]),
        gamma=data.model.gamma,
        learning_rate=1e-3,
        batch_size=64,
        target_update_interval=200,
        alpha=0.1,
    ).create()
    learner.fit(
        episodes,
        n_steps=steps,
        n_steps_per_epoch=steps,
        logger_adapter=d3rlpy.logging.NoopAdapterFactory(),
        show_progress=False,
    )
    return lambda observations: as_actions(learner.predict(np.atleast_2d(observations)))

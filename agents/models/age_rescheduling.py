"""The settings that suit `age-rescheduling` better than each learner's defaults."""

from maintgym.agents.learner import Settings

# One attempt's worth is tiny beside a failure's cost. One-step targets keep that noise out, and
# clipping gradients would play down the rare failure.
TUNED: dict[str, Settings] = {
    "ppo": {
        "steps": 6_000_000,
        "gae_lambda": 0,
        "n_epochs": 2,
        "batch_size": 4096,
        "learning_rate": 1e-3,
        "ent_coef": 0.008,
        "max_grad_norm": 100,
    },
    "q-learning": {"steps": 400_000_000, "optimism": 1},
    "rollout": {
        "steps": 400_000_000,
        "trials": 16,
        "learning_rate": 6e-3,
        "weight_decay": 0.12,
        "net_arch": [32],
        "ramps": 12,
        "focus": 0.03,
        "evenness": 0.25,
    },
}

"""One folder a model: its solver and its rules."""

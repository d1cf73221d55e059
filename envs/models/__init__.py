"""One folder a model: its fields, dynamics, presets and labels."""

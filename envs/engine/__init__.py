"""Compiled machinery that knows no model: random draws, loops over a batch, actions and masks."""

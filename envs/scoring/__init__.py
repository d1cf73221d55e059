"""Asking any policy for its actions, and simulating it."""

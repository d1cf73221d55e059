"""Asks any policy for its actions, and plays its episodes on a bare model."""

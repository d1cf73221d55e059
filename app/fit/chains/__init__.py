"""A wear chain, from inspections that see the state but not when it changed."""

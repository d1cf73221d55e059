"""The least cost rate over cycles, and what the renewal models' solvers share."""

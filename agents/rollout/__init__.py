"""Approximate policy iteration, which compares actions by restarting the simulator."""

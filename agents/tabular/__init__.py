"""Q-learning on a table, in NumPy alone."""

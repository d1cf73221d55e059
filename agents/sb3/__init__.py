"""For a Stable-Baselines3 loop of your own: the vector environment and a callback."""

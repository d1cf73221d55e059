"""A model as a batch of episodes, and as Gymnasium's single and vector environments."""

"""Adam, along the principal axes of each layer's inputs.

Neighbouring ramps are nearly the same input, so plain Adam is slow to learn their differences. This
is the one-sided form of SOAP: Vyas and others (2024), arXiv 2409.11321.
"""

import numpy as np

MOMENTUM, MEMORY = 0.9, 0.99
"""How much is kept at each step of the mean gradient, and of its mean square."""
STEPS_AN_AXIS = 40
"""How long the axes are kept, since finding them costs many steps' time."""
MOST_INPUTS = 600
"""A wider layer keeps its own axes, since the cost of finding them grows as the cube."""
LEAST_SIZE = 1e-7
"""Gradients well below this are taken for rounding, and are not scaled up."""


class Optimizer:
    """Moves one layer's matrix, in place."""

    def __init__(self, layer: np.ndarray, decay: float) -> None:
        """Without `decay`, weights wander along the axes that the data hardly constrain."""
        self._layer, self._decay, self._steps = layer, decay, 0
        self._mean, self._square = np.zeros((2, *layer.shape), np.float32)
        self._turns = len(layer) <= MOST_INPUTS
        self._axes = np.eye(len(layer) * self._turns, dtype=np.float32)
        self._covariance = np.zeros_like(self._axes)

    def step(self, gradient: np.ndarray, rate: float) -> None:
        if self._turns:
            self._follow(gradient)
            gradient = self._axes.T @ gradient
        self._steps += 1
        self._mean += (1 - MOMENTUM) * (gradient - self._mean)
        self._square += (1 - MEMORY) * (gradient * gradient - self._square)
        # Both averages start from 0. That is undone for the square; the mean's is a warm-up.
        rate *= (1 - MEMORY**self._steps) ** 0.5
        move = rate * self._mean / (np.sqrt(self._square) + LEAST_SIZE)
        self._layer *= 1 - rate * self._decay
        self._layer -= self._axes @ move if self._turns else move

    def _follow(self, gradient: np.ndarray) -> None:
        if self._steps % 2 == 0:
            self._covariance += 2 * (1 - MEMORY) * (gradient @ gradient.T - self._covariance)
        early = self._steps in (0, 2, 4, 8, 16)
        if (early or self._steps % STEPS_AN_AXIS == 0) and np.isfinite(self._covariance).all():
            axes = np.linalg.eigh(self._covariance.astype(float))[1].astype(np.float32)
            turn = axes.T @ self._axes
            self._mean, self._square, self._axes = turn @ self._mean, turn**2 @ self._square, axes

"""The optimiser of the rollout learner's networks."""

import numpy as np

MOMENTUM = 0.9
"""How much of the mean gradient is kept at each step."""
MEMORY = 0.99
"""How much of the gradient's mean square, and of its covariance, is kept at each step."""
STEPS_BETWEEN_AXES = 40
"""How long the axes are kept, since finding them costs many steps' time."""
EARLY_AXIS_STEPS = (0, 2, 4, 8, 16)
"""The axes are also found at these steps, while the covariance is still changing fast."""
MOST_ROTATED_INPUTS = 600
"""A wider layer keeps its own axes, since the cost of finding them grows as the cube."""
EPSILON = 1e-7
"""Gradients well below this are taken for rounding, and are not scaled up."""


class SoapOptimizer:
    """Adam along the principal axes of one layer's inputs. It moves the layer in place.

    Neighbouring inputs are nearly the same, so plain Adam is slow to learn their differences. This
    is the one-sided form of SOAP: Vyas and others (2024), arXiv 2409.11321.
    """

    def __init__(self, layer: np.ndarray, weight_decay: float) -> None:
        """Without `weight_decay`, weights wander along the axes that the data hardly constrain."""
        self._layer = layer
        self._weight_decay = weight_decay
        self._steps = 0

        # Adam's two moments are kept along the present axes.
        self._mean = np.zeros(layer.shape, np.float32)
        self._mean_square = np.zeros(layer.shape, np.float32)

        self._rotates = len(layer) <= MOST_ROTATED_INPUTS
        self._axes = np.eye(len(layer) if self._rotates else 0, dtype=np.float32)
        self._covariance = np.zeros_like(self._axes)

    def step(self, gradient: np.ndarray, learning_rate: float) -> None:
        """Move the layer against a gradient, which like the layer is by input and output."""
        if self._rotates:
            self._update_axes(gradient)
            gradient = self._axes.T @ gradient

        self._steps += 1
        self._mean += (1 - MOMENTUM) * (gradient - self._mean)
        self._mean_square += (1 - MEMORY) * (gradient * gradient - self._mean_square)

        # Both averages start from 0. That is undone for the square; the mean's is a warm-up.
        step_size = learning_rate * (1 - MEMORY**self._steps) ** 0.5
        move = step_size * self._mean / (np.sqrt(self._mean_square) + EPSILON)
        if self._rotates:
            move = self._axes @ move
        self._layer *= 1 - step_size * self._weight_decay
        self._layer -= move

    def _update_axes(self, gradient: np.ndarray) -> None:
        """Track the gradient's covariance, and now and then take its eigenvectors as the axes."""
        if self._steps % 2 == 0:  # every other step, at twice the weight, to save time
            self._covariance += 2 * (1 - MEMORY) * (gradient @ gradient.T - self._covariance)

        is_due = self._steps in EARLY_AXIS_STEPS or self._steps % STEPS_BETWEEN_AXES == 0
        if is_due and np.isfinite(self._covariance).all():
            _, eigenvectors = np.linalg.eigh(self._covariance.astype(float))
            axes = eigenvectors.astype(np.float32)
            rotation = axes.T @ self._axes
            self._mean = rotation @ self._mean
            self._mean_square = rotation**2 @ self._mean_square
            self._axes = axes

"""How the optimal cost bends along one component's belief, as far as the best plans show it."""

import numpy as np

from maintgym.exact.beliefs.envelope import Envelope
from maintgym.exact.beliefs.faces import Faces
from maintgym.exact.beliefs.growth import Heights

CONTEXTS, PROBES = 64, 200
ROUNDNESS = 0.1
"""A paraboloid is added, this deep in proportion, for the bends that the plans have not found."""


def heights_along(
    faces: Faces, envelope: Envelope, witnesses: np.ndarray, component: int
) -> Heights:
    """The envelope's mean over some beliefs of the other components. It is concave."""
    rng, (first, stop) = np.random.default_rng(component), faces.parts[0]
    probes = np.vstack([np.eye(stop - first), rng.dirichlet(np.full(stop - first, 0.5), PROBES)])
    slopes = []
    for belief in witnesses[:CONTEXTS].copy():
        belief[component] = np.eye(faces.problem.states)[0]
        lines = _lines(faces, envelope, belief, component)
        slopes.append(lines[np.unique((probes @ lines.T).argmin(axis=1))])
    joined, starts = np.concatenate(slopes), np.cumsum([0, *map(len, slopes[:-1])])

    def envelope_mean(belief: np.ndarray) -> np.ndarray:
        return np.minimum.reduceat(belief @ joined.T, starts, axis=1).mean(axis=1)

    at_probes = envelope_mean(probes)
    bend = (at_probes - probes @ at_probes[: stop - first]).max()
    depth = ROUNDNESS * bend + 1e-5 * at_probes.max()
    return lambda belief: envelope_mean(belief[:, first:stop]) - depth * (belief**2).sum(axis=1)


def _lines(faces: Faces, envelope: Envelope, belief: np.ndarray, component: int) -> np.ndarray:
    """By plan and the component's state: the cost, with the other components as in `belief`."""
    face = faces.of(belief[None]).item()
    blocks, parts = np.flatnonzero(envelope.block_faces == face), faces.parts[faces.listed[face]]
    weights = np.ones((1, 1))
    for i, (first, stop) in enumerate(parts):
        weights = np.kron(
            weights, np.eye(stop - first) if i == component else belief[i, first:stop]
        )
    tables = (envelope.tables[envelope.starts[k] : envelope.starts[k + 1]] for k in blocks)
    return np.hstack([weights @ table.reshape(weights.shape[1], -1) for table in tables]).T

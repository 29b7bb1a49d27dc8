"""Nodes and polynomials on the reference cell."""

from typing import Any

import numpy as np


def reference_points(space: Any) -> np.ndarray:
    """Return the nodes of a Lagrange space, in the order of each cell's degrees of freedom."""
    element = getattr(space.finat_element, "base_element", space.finat_element)
    return np.array(element.dual_basis[1].points)


def lagrange_basis(nodes: np.ndarray, exponents: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the Lagrange polynomials of `nodes`, spanning the monomials `exponents`, at `points`."""
    at_nodes, at_points = ((x[..., None, :] ** exponents).prod(axis=-1) for x in (nodes, points))
    return np.asarray(at_points @ np.linalg.inv(at_nodes))


def straight_weights(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the weights of a straight cell's corners at `points`. The corners are their own exponents."""
    return lagrange_basis(corners.astype(float), corners.round().astype(int), points)

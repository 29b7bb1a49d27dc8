"""Higher-order cells.

Formats disagree on the order of the nodes after the corners, so it is read off the mesh: each node belongs to the
point of the reference lattice that the straight cells put it nearest to.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from firedrake import Function, Mesh, MeshGeometry, VectorFunctionSpace
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree

from ..reference import reference_points
from .raw import BadMesh, Shape


@dataclass
class Geometry:
    """The nodes of every cell, and the polynomials that interpolate them."""

    shape: Shape
    nodes: np.ndarray
    reference: np.ndarray
    exponents: np.ndarray


def _basis(nodes: np.ndarray, exponents: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the Lagrange polynomials of `nodes`, spanning the monomials `exponents`, at `points`."""
    at_nodes, at_points = ((x[..., None, :] ** exponents).prod(axis=-1) for x in (nodes, points))
    return np.asarray(at_points @ np.linalg.inv(at_nodes))


def _straight(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the weights of a straight cell's corners at `points`. The corners are their own exponents."""
    return _basis(corners.astype(float), corners.round().astype(int), points)


def _lattice(shape: Shape, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the reference points and the monomials of the element with `count` nodes."""
    for degree in range(2, 11):
        full = np.array(list(itertools.product(range(degree + 1), repeat=shape.dimension)))
        full = full[full.sum(axis=1) <= degree] if shape.is_simplex else full
        if len(full) == count:
            return full / degree, full
        on_edges = full[(full == 1).sum(axis=1) <= 1]
        if degree == 2 and not shape.is_simplex and len(on_edges) == count:
            return on_edges / 2, full[(full == 2).sum(axis=1) <= 1]
    raise BadMesh(f"no complete {shape.name} element has {count} nodes; export complete or second-order elements.")


def curved_geometry(shape: Shape, nodes: np.ndarray) -> Geometry | None:
    """Describe cells given as (cell, node, axis), or return None if they are all straight."""
    lattice, exponents = _lattice(shape, nodes.shape[1])
    relative = nodes - nodes[:, :1]
    straight = _straight(np.array(shape.corners), lattice) @ relative[:, : len(shape.corners)]
    sample = slice(None, None, 1 + len(nodes) // 1000)
    distances = np.linalg.norm(relative[sample, :, None] - straight[sample, None], axis=-1).sum(axis=0)
    order = linear_sum_assignment(distances)[1]
    if (abs(relative - straight[:, order]).max(axis=(1, 2)) <= 1e-10 * abs(relative).max(axis=(1, 2))).all():
        return None
    return Geometry(shape, nodes, lattice[order], exponents)


def curved(mesh: MeshGeometry, geometry: Geometry) -> MeshGeometry:
    """Return the mesh with the file's higher-order coordinates."""
    linear = mesh.coordinates.function_space()
    space = VectorFunctionSpace(mesh, "CG", int(geometry.exponents.max()))
    coordinates = Function(space)
    corners = mesh.coordinates.dat.data_ro_with_halos[linear.cell_node_list]
    file_corners = geometry.nodes[:, : corners.shape[1]]
    cells = KDTree(file_corners.mean(axis=1)).query(corners.mean(axis=1))[1]
    matches = np.linalg.norm(corners[:, :, None] - file_corners[cells, None], axis=-1).argmin(axis=2)
    weights = _straight(reference_points(linear), reference_points(space))
    values = coordinates.dat.data_with_halos
    orders, order_of_cell = np.unique(matches, axis=0, return_inverse=True)
    for number, order in enumerate(orders):
        these = order_of_cell.ravel() == number
        points = weights @ np.array(geometry.shape.corners)[order]
        values[space.cell_node_list[these]] = (
            _basis(geometry.reference, geometry.exponents, points) @ geometry.nodes[cells[these]]
        )
    return Mesh(coordinates)

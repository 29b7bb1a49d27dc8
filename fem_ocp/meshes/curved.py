"""Higher-order cells."""

import itertools
from dataclasses import dataclass

import numpy as np
from firedrake import Function, Mesh, MeshGeometry, VectorFunctionSpace
from scipy.spatial import KDTree

from .raw import BadMesh, Element, Shape
from .reference import lagrange_basis, reference_points, straight_weights


@dataclass
class Geometry:
    """The nodes of every cell, and the polynomials that interpolate them."""

    shape: Shape
    nodes: np.ndarray
    reference: np.ndarray
    exponents: np.ndarray


def _monomials(element: Element) -> np.ndarray:
    """Return the exponents of the polynomials that the element's nodes determine."""
    shape = element.shape
    for degree in range(2, 11):
        full = np.array(list(itertools.product(range(degree + 1), repeat=shape.dimension)))
        full = full[full.sum(axis=1) <= degree] if shape.is_simplex else full
        if len(full) == element.size and np.allclose(degree * element.nodes, np.round(degree * element.nodes)):
            return full
        serendipity = full[(full == 2).sum(axis=1) <= 1]
        if degree == 2 and not shape.is_simplex and len(serendipity) == element.size:
            return serendipity
    raise BadMesh(
        f"no complete {shape.name} element has these {element.size} nodes; export complete or second-order elements."
    )


def curved_geometry(element: Element, nodes: np.ndarray) -> Geometry | None:
    """Describe cells given as (cell, node, axis), or return None if they are all straight."""
    if not element.others:
        return None
    relative = nodes - nodes[:, :1]
    straight = element.straight_weights @ relative[:, : len(element.shape.corners)]
    if (abs(relative - straight).max(axis=(1, 2)) <= 1e-10 * abs(relative).max(axis=(1, 2))).all():
        return None
    return Geometry(element.shape, nodes, element.nodes, _monomials(element))


def curved(mesh: MeshGeometry, geometry: Geometry) -> MeshGeometry:
    """Return the mesh with the file's higher-order coordinates."""
    linear = mesh.coordinates.function_space()
    space = VectorFunctionSpace(mesh, "CG", int(geometry.exponents.max()))
    coordinates = Function(space)
    corners = mesh.coordinates.dat.data_ro_with_halos[linear.cell_node_list]
    file_corners = geometry.nodes[:, : corners.shape[1]]
    cells = KDTree(file_corners.mean(axis=1)).query(corners.mean(axis=1))[1]
    matches = np.linalg.norm(corners[:, :, None] - file_corners[cells, None], axis=-1).argmin(axis=2)
    weights = straight_weights(reference_points(linear), reference_points(space))
    values = coordinates.dat.data_with_halos
    orders, order_of_cell = np.unique(matches, axis=0, return_inverse=True)
    for number, order in enumerate(orders):
        these = order_of_cell.ravel() == number
        points = weights @ np.array(geometry.shape.corners)[order]
        values[space.cell_node_list[these]] = (
            lagrange_basis(geometry.reference, geometry.exponents, points) @ geometry.nodes[cells[these]]
        )
    return Mesh(coordinates)

"""The orders in which formats list an element's nodes."""

from functools import cache

import numpy as np

from .raw import HEXAHEDRON, LINE, POINT, PRISM, PYRAMID, QUADRILATERAL, TETRAHEDRON, TRIANGLE, BadMesh, Element, Shape

SHAPES = (POINT, LINE, TRIANGLE, QUADRILATERAL, TETRAHEDRON, HEXAHEDRON, PRISM, PYRAMID)

# Each word lists the corners that one further node lies midway between.
_VTK = {
    LINE: "01",
    TRIANGLE: "01 12 20 012",
    QUADRILATERAL: "01 12 23 30 0123",
    TETRAHEDRON: "01 12 20 03 13 23",
}
_BOTTOM, _TOP, _UPRIGHT = "01 12 23 30", "45 56 67 74", "04 15 26 37"
_HEXAHEDRA = {
    "VTK": f"{_BOTTOM} {_TOP} {_UPRIGHT} 0374 1265 0154 3267 0123 4567 06",
    "Abaqus": f"{_BOTTOM} {_TOP} {_UPRIGHT} 06 0123 4567 0154 1265 3267 0374",
    "MED": f"{_BOTTOM} {_TOP} {_UPRIGHT} 0123 0154 1265 3267 0374 4567 06",
    "Exodus": f"{_BOTTOM} {_UPRIGHT} {_TOP} 06 0123 4567 0374 1265 0154 3267",
    "Nastran": f"{_BOTTOM} {_UPRIGHT} {_TOP}",
}
_SIZES = {LINE: (3,), TRIANGLE: (6, 7), QUADRILATERAL: (8, 9), TETRAHEDRON: (10,), HEXAHEDRON: (20, 27)}


@cache
def quadratic(shape: Shape, size: int, convention: str = "VTK") -> Element:
    """Return the element of first or second order that has `size` nodes. Conventions differ in hexahedra alone."""
    extra = size - len(shape.corners)
    if extra == 0 or shape in (PRISM, PYRAMID) and 0 < extra < 40:
        return Element(shape, ((0.0,) * shape.dimension,) * extra)
    if size not in _SIZES.get(shape, ()):
        raise BadMesh(f"it has a {shape.name} with {size} nodes; export elements of first or second order.")
    words = (_HEXAHEDRA[convention] if shape is HEXAHEDRON else _VTK[shape]).split()[:extra]
    corners = np.array(shape.corners)
    return Element(shape, tuple(tuple(corners[list(map(int, word))].mean(axis=0).tolist()) for word in words))


_GMSH_PARTS = {
    LINE: ("01", ""),
    TRIANGLE: ("01 12 20", ""),
    QUADRILATERAL: ("01 12 23 30", ""),
    TETRAHEDRON: ("01 12 20 30 32 31", "021 013 032 312"),
    HEXAHEDRON: ("01 03 04 12 15 23 26 37 45 47 56 67", "0321 0154 0473 1265 2376 4567"),
}


def _gmsh_lattice(shape: Shape, degree: int) -> list[np.ndarray]:
    """Gmsh lists the corners, then the inner nodes of each edge, of each face and of the cell, in the same way."""
    corners = np.array(shape.corners)
    if degree <= 0:
        return [corners[0]] * (degree == 0)
    points = list(degree * corners)
    edges, faces = ([corners[list(map(int, word))] for word in part.split()] for part in _GMSH_PARTS[shape])
    points += [degree * start + k * (end - start) for start, end in edges for k in range(1, degree)]
    for face in faces:
        axes = face[[1, -1]] - face[0]
        points += [
            degree * face[0] + p @ axes for p in _gmsh_inner(TRIANGLE if len(face) == 3 else QUADRILATERAL, degree)
        ]
    return points + (_gmsh_inner(shape, degree) if shape is not LINE else [])


def _gmsh_inner(shape: Shape, degree: int) -> list[np.ndarray]:
    return [1 + point for point in _gmsh_lattice(shape, degree - (len(shape.corners) if shape.is_simplex else 2))]


@cache
def gmsh_lagrange(shape: Shape, degree: int, size: int | None = None) -> Element:
    """Return Gmsh's complete element of any degree, or the one with its first `size` nodes."""
    points = _gmsh_lattice(shape, degree)[len(shape.corners) : size]
    return Element(shape, tuple(tuple((point / degree).tolist()) for point in points))

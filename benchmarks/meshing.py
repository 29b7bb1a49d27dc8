"""Unstructured meshes of any size for the benchmarks, made with Gmsh and kept in results/."""

from pathlib import Path
from typing import Any

import meshio
import numpy as np
from scipy.spatial import Delaunay

RESULTS = Path(__file__).resolve().parents[1] / "results"
GEOMETRIES = Path(__file__).resolve().parents[1] / "meshes"


def unit_box(dimension: int, nodes: int, quadrilaterals: bool = False, grading: float = 1) -> Path:
    """Mesh the unit square or cube with about `nodes` nodes. Cells at the centre are `grading` times smaller."""
    path = RESULTS / "meshes" / f"box-{dimension}d-{nodes}{'-quad' * quadrilaterals}-{grading:g}.msh"
    if path.exists():
        return path
    import gmsh

    path.parent.mkdir(parents=True, exist_ok=True)
    gmsh.initialize(argv=[], readConfigFiles=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.Binary", 1)
        _describe_box(gmsh, dimension, nodes, quadrilaterals, grading)
        gmsh.model.mesh.generate(dimension)
        draft = path.with_suffix(".draft.msh")
        gmsh.write(str(draft))
        draft.replace(path)
    finally:
        gmsh.finalize()
    return path


def _describe_box(gmsh: Any, dimension: int, nodes: int, quadrilaterals: bool, grading: float) -> None:
    size = (1.175 / nodes) ** (1 / 2) if dimension == 2 else (0.828 / nodes) ** (1 / 3)
    if dimension == 2:
        gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
    else:
        gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
    gmsh.model.occ.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.option.setNumber("Mesh.RecombineAll", quadrilaterals)
    gmsh.option.setNumber("Mesh.RecombinationAlgorithm", 3)
    if grading > 1:
        gmsh.option.setNumber("Mesh.Algorithm", 5)
        centre = gmsh.model.occ.addPoint(0.5, 0.5, 0)
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.embed(0, [centre], 2, 1)
        gmsh.model.mesh.setSizeCallback(
            lambda d, t, x, y, z, lc: size / grading + 0.15 * abs(complex(x - 0.5, y - 0.5))
        )


def tiny_like(path: str) -> Path:
    """Return a small mesh for which the same kernels are compiled."""
    name = Path(path).name
    return GEOMETRIES / ("cube.msh" if "3d" in name else "square.msh")


def jittered_square(nodes: int) -> Path:
    """Triangulate a grid of about `nodes` points on the unit square, each moved by up to 0.4 of the spacing."""
    path = RESULTS / "meshes" / f"jittered-2d-{nodes}.msh"
    if not path.exists():
        side = round(nodes**0.5)
        points = np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * 2), axis=-1).reshape(-1, 2)
        points += np.random.default_rng(0).uniform(-0.4, 0.4, points.shape) / (side - 1) * (points % 1 > 0)
        path.parent.mkdir(parents=True, exist_ok=True)
        meshio.Mesh(points, [("triangle", Delaunay(points).simplices)]).write(path, file_format="gmsh")
    return path

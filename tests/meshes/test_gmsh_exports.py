"""Whatever Gmsh writes, in any format, is the mesh that Gmsh has."""

from contextlib import contextmanager

import meshio
import numpy as np
import pytest
from firedrake import *
from mesh_checks import size

import fem_ocp
from fem_ocp.meshes.formats.gmsh import COMPLETE, SERENDIPITY, element_of

gmsh = pytest.importorskip("gmsh", reason="Gmsh has no wheel for this processor")
pytestmark = pytest.mark.filterwarnings("error:In the mesh")


@contextmanager
def session(**options):
    gmsh.initialize(argv=[], readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        for key, value in options.items():
            gmsh.option.setNumber("Mesh." + key, value)
        yield
    finally:
        gmsh.finalize()


def test_every_element_has_gmshs_own_nodes():
    with session():
        for number in [*SERENDIPITY, *(number for numbers in COMPLETE.values() for number in numbers)]:
            element = element_of(number)
            nodes = np.reshape(gmsh.model.mesh.getElementProperties(number)[4], (element.size, -1))
            nodes = nodes if nodes.min() > -0.5 else (nodes + 1) / 2
            np.testing.assert_allclose(element.nodes, nodes, atol=1e-12, err_msg=str(number))


EXPORTS = [
    ("a.msh", {"MshFileVersion": version, "Binary": binary, "SaveParametric": parametric}, parts)
    for version, binary in [(2.2, 0), (2.2, 1), (4.0, 0), (4.1, 0), (4.1, 1)]
    for parametric, parts in [(0, 0), (1, 0), (0, 3)]
] + [
    ("a.vtk", {"Binary": 1}, 0),
    ("a.vtk", {}, 0),
    ("a.mesh", {"ElementOrder": 2, "SaveElementTagType": 2}, 0),
    ("a.med", {}, 0),
    ("a.inp", {"SaveGroupsOfNodes": 1}, 0),
    *(("a.bdf", {"BdfFieldFormat": width, "SaveElementTagType": 2}, 0) for width in (0, 1, 2)),
]


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("name, options, parts", EXPORTS, ids=str)
def test_cells_and_groups(tmp_path, name, options, parts, dimension):
    with session(**options, PartitionCreateGhostCells=1, MeshSizeMin=0.4):
        gmsh.model.occ.addBox(0, 0, 0, 2, 1, 1) if dimension == 3 else gmsh.model.occ.addRectangle(0, 0, 0, 1, 2)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(dimension, [1], 7, "plate")
        gmsh.model.addPhysicalGroup(dimension - 1, [1], 8, "bottom")
        gmsh.model.mesh.generate(dimension)
        if parts:
            gmsh.model.mesh.partition(parts)
        gmsh.write(str(tmp_path / name))
    mesh = fem_ocp.read_mesh(tmp_path / name)
    region, side = ("plate", "bottom") if name in ("a.med", "a.inp") else (7, 8)
    assert (size(mesh), size(mesh, dx, region), size(mesh, ds, side)) == (2, 2, 1)
    if name == "a.med":
        # meshio carries the families over, whose numbers are negative.
        meshio.read(tmp_path / name).write(tmp_path / "a.vtu")
        mesh = fem_ocp.read_mesh(tmp_path / "a.vtu")
        first, second = fem_ocp.mesh_tags(mesh)
        assert (size(mesh, dx, first), size(mesh, ds, second)) == (2, 1) and int(first) < 0


CURVED = [
    (suffix, dimension, boxes, order, incomplete)
    for dimension in (2, 3)
    for boxes, order, incomplete, suffixes in [
        (False, 2, 0, "msh vtk inp bdf med mesh"),
        (False, 3, 0, "msh"),
        (True, 2, 0, "msh vtk med xdmf" + " inp" * (dimension == 3)),
        (True, 2, 1, "msh vtk inp bdf med xdmf"),
    ]
    for suffix in suffixes.split()
]


@pytest.mark.parametrize("suffix, dimension, boxes, order, incomplete", CURVED)
def test_a_thin_curved_wall_keeps_its_shape(tmp_path, suffix, dimension, boxes, order, incomplete):
    """The cells are so thin and bent that their nodes lie nearer to other places of the straight cell."""
    with session(SecondOrderIncomplete=incomplete, BdfFieldFormat=2):
        geometry = gmsh.model.geo
        made = [(0, geometry.addPoint(0, 0, 0))]
        for direction, count in zip(np.eye(3)[:dimension], (4, 3, 1), strict=False):
            made = geometry.extrude(made, *direction, [count], recombine=boxes)[1:2]
        geometry.synchronize()
        gmsh.model.addPhysicalGroup(dimension, [1])
        gmsh.model.mesh.generate(dimension)
        gmsh.model.mesh.setOrder(order)
        tags, points, _ = gmsh.model.mesh.getNodes()
        for tag, (a, b, c) in zip(tags, points.reshape(-1, 3), strict=True):
            radius = 1 + 0.05 * a + 0.1 * c**2
            gmsh.model.mesh.setNode(
                tag, [radius * np.cos(b * pi / 2), radius * np.sin(b * pi / 2), c * (1 + b * b)], []
            )
        (kind,) = gmsh.model.mesh.getElementTypes(dimension)
        nodes, weights = gmsh.model.mesh.getIntegrationPoints(kind, "Gauss8")
        determinants = gmsh.model.mesh.getJacobians(kind, nodes)[1].reshape(-1, len(weights))
        gmsh.write(str(tmp_path / ("a.vtk" if suffix == "xdmf" else f"a.{suffix}")))
    if suffix == "xdmf":
        meshio.read(tmp_path / "a.vtk").write(tmp_path / "a.xdmf")
    volume = assemble(1 * dx(domain=fem_ocp.read_mesh(tmp_path / f"a.{suffix}"), degree=8))
    assert volume == pytest.approx((abs(determinants) @ weights).sum(), rel=1e-5)

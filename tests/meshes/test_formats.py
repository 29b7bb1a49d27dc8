"""read_mesh opens what other tools write, and names the file when it cannot."""

import codecs
import csv
import gzip

import meshio
import numpy as np
import pytest
from firedrake import *
from hypothesis import given
from hypothesis import strategies as st
from problems import ROOT, assert_same_fields, general, solved, unstructured
from reference import assert_matches_direct_solve

import fem_ocp

PUBLIC = ROOT.parent / "shared" / "meshes"
SQUARE = meshio.read(ROOT / "meshes" / "square.msh")
POINTS, TRIANGLES = SQUARE.points, SQUARE.cells_dict["triangle"]
REGIONS = SQUARE.cell_data_dict["gmsh:physical"]["triangle"]
FORMATS = {
    "2.2 text.msh": {"file_format": "gmsh22", "binary": False},
    "2.2 binary.msh": {"file_format": "gmsh22", "binary": True},
    "4.1 text.msh": {"file_format": "gmsh", "binary": False},
    "4.1 binary.msh": {"file_format": "gmsh", "binary": True},
    "text.vtk": {"binary": False},
    "old text.vtk": {"file_format": "vtk42", "binary": False},
    "binary.vtk": {},
    "text.vtu": {"binary": False},
    "binary.vtu": {},
    "text.xdmf": {"data_format": "XML"},
    "binary.xdmf": {},
    "text.inp": {},
    "text.mesh": {},
    "binary.meshb": {},
    "text.bdf": {},
    "text.xml": {},
    "binary.exo": {},
}


def written(folder, name="binary.vtu", points=POINTS, cells=(("triangle", TRIANGLES),), **data):
    meshio.write(folder / name, meshio.Mesh(points, list(cells), **data), **FORMATS.get(name, {}))
    return folder / name


def cells_and_measure(mesh):
    return mesh.num_cells(), pytest.approx(assemble(1 * dx(domain=mesh, degree=6)), rel=1e-5, abs=0)


def assert_solves(mesh):
    V = FunctionSpace(mesh, "CG", 1)
    first = SpatialCoordinate(mesh)[0] / float(abs(mesh.coordinates.dat.data_ro).max())
    a = Constant(np.ptp(mesh.coordinates.dat.data_ro) ** 2 / 10)
    arguments = dict(V=V, target=lambda t: t + first, diffusivity=a, gamma=1e-3, final_time=1, steps=3, bcs=[])
    assert_matches_direct_solve(solved(arguments), arguments)


@pytest.mark.parametrize("name", FORMATS)
def test_each_format_gives_the_same_square_and_cube(tmp_path, name):
    assert cells_and_measure(fem_ocp.read_mesh(written(tmp_path, name))) == (len(TRIANGLES), 1)
    cube = meshio.read(ROOT / "meshes" / "cube.msh")
    tetrahedra = cube.cells_dict["tetra"]
    path = written(tmp_path, name, cube.points, [("tetra", tetrahedra)])
    assert cells_and_measure(fem_ocp.read_mesh(path)) == (len(tetrahedra), 1)


@pytest.mark.parametrize("name", [name for name in FORMATS if "text" in name])
def test_text_from_windows_under_any_name(tmp_path, name):
    content = codecs.BOM_UTF8 + written(tmp_path, name).read_bytes().replace(b"\n", b"\r\n")
    path = tmp_path / f"pièce à {name.upper()}"
    path.write_bytes(content)
    assert cells_and_measure(fem_ocp.read_mesh(str(path))) == (len(TRIANGLES), 1)


def test_a_gzipped_file(tmp_path):
    (tmp_path / "mesh.xml.gz").write_bytes(gzip.compress(written(tmp_path, "text.xml").read_bytes()))
    assert cells_and_measure(fem_ocp.read_mesh(tmp_path / "mesh.xml.gz")) == (len(TRIANGLES), 1)


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("damage", ["empty", "a tenth", "a half", "four fifths", "prose", "noise"])
def test_a_damaged_file_is_named(tmp_path, name, damage):
    path = written(tmp_path, name)
    whole = path.read_bytes()
    kept = {"empty": 0, "a tenth": 0.1, "a half": 0.5, "four fifths": 0.8}
    others = {"prose": b"Dear colleague,\nthe mesh follows.\n", "noise": np.random.default_rng(0).bytes(4000)}
    path.write_bytes(others.get(damage) or whole[: int(kept[damage] * len(whole))])
    with pytest.raises(ValueError, match=name):
        fem_ocp.read_mesh(path)


@pytest.mark.parametrize("name, error", [("absent.msh", FileNotFoundError), ("", ValueError), ("a.step", ValueError)])
def test_what_is_no_mesh_file_is_named(tmp_path, name, error):
    (tmp_path / "a.step").write_text("ISO-10303-21;")
    with pytest.raises(error, match=name or tmp_path.name):
        fem_ocp.read_mesh(tmp_path / name)


def test_names_lead_to_regions_and_boundaries():
    mesh = unstructured("room")
    tags = fem_ocp.mesh_tags(mesh)
    assert assemble(1 * dx(tags["wood"], domain=mesh)) == pytest.approx(0.15 * 2.1)
    assert assemble(1 * ds(tags["windows"], domain=mesh)) == pytest.approx(1.8 + 1.6)
    with pytest.raises(KeyError, match="'door'.*'air', 'living'"):
        tags["door"]


@pytest.mark.parametrize("name", ["binary.vtu", "text.vtk", "binary.xdmf", "text.mesh"])
def test_whole_numbers_on_the_cells_are_regions(tmp_path, name):
    mesh = fem_ocp.read_mesh(written(tmp_path, name, cell_data={"material": [REGIONS]}))
    assert assemble(1 * dx(6, domain=mesh)) == pytest.approx(assemble(1 * dx(6, domain=unstructured())))


@pytest.mark.parametrize("name", ["text.inp", "binary.exo"])
def test_a_set_of_nodes_is_a_boundary(tmp_path, name):
    mesh = fem_ocp.read_mesh(written(tmp_path, name, point_sets={"inlet": np.flatnonzero(POINTS[:, 0] < 1e-9)}))
    inlet = ds(fem_ocp.mesh_tags(mesh)["inlet"], domain=mesh)
    assert (assemble(1 * inlet), assemble(SpatialCoordinate(mesh)[0] * inlet)) == pytest.approx((1, 0))


def test_without_tags_the_whole_boundary_works_and_an_id_is_refused(tmp_path):
    mesh = fem_ocp.read_mesh(written(tmp_path))
    arguments = general(mesh)
    assert fem_ocp.mesh_tags(mesh) == {}
    with pytest.raises(ValueError, match="bcs.*on_boundary"):
        solved(arguments)
    arguments["bcs"] = DirichletBC(arguments["V"], 1, "on_boundary")
    assert_matches_direct_solve(solved(arguments), arguments)


def test_lines_beside_the_cells_tag_only_the_boundary(tmp_path):
    lines, ids = SQUARE.cells_dict["line"], SQUARE.cell_data_dict["gmsh:physical"]["line"]
    cells = [("vertex", [[0]]), ("line", lines), ("triangle", TRIANGLES)]
    tags = [np.array([9]), ids, 0 * REGIONS]
    path = written(tmp_path, "2.2 text.msh", cells=cells, cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags})
    assert_same_fields(solved(general(fem_ocp.read_mesh(path))), solved(general()))


@given(st.integers(0, 2**32), st.sampled_from([1e-6, 1, 1e6]), st.permutations(range(3)))
def test_numbering_orientation_spare_nodes_plane_and_scale_do_not_matter(tmp_path, seed, scale, axes):
    random = np.random.default_rng(seed)
    points = np.vstack([POINTS + [0, 0, 2], random.normal(size=(5, 3))])[:, axes] * scale
    order = random.permutation(len(points))
    cells = random.permuted(np.argsort(order)[TRIANGLES], axis=1)
    mesh = fem_ocp.read_mesh(written(tmp_path, points=points[order], cells=[("triangle", cells)]))
    assert mesh.geometric_dimension == 2 and cells_and_measure(mesh) == (len(TRIANGLES), scale**2)
    assert_solves(mesh)


def test_a_curved_surface_stays_curved(tmp_path):
    points = POINTS + np.outer(POINTS[:, 0] ** 2, [0, 0, 1])
    mesh = fem_ocp.read_mesh(written(tmp_path, points=points))
    sides = points[TRIANGLES[:, 1:]] - points[TRIANGLES[:, :1]]
    area = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1).sum() / 2
    assert mesh.geometric_dimension == 3 and cells_and_measure(mesh) == (len(TRIANGLES), area)
    assert_solves(mesh)


def test_second_order_cells_keep_their_curves(tmp_path):
    corners = POINTS[TRIANGLES]
    points, cells = np.unique(
        np.hstack([corners, (corners + np.roll(corners, -1, 1)) / 2]).reshape(-1, 3), axis=0, return_inverse=True
    )
    points[:, 1] *= 1 + points[:, 0] * (1 - points[:, 0])
    mesh = fem_ocp.read_mesh(written(tmp_path, "4.1 text.msh", points, [("triangle6", cells.reshape(-1, 6))]))
    assert cells_and_measure(mesh) == (len(TRIANGLES), 7 / 6)
    assert_solves(mesh)


@pytest.mark.parametrize(
    "cells, cause",
    [
        ([("triangle", [[0, 1, 2]]), ("quad", [[1, 4, 3, 2]])], "mixes.*mesh it again"),
        ([("triangle", [[0, 1, 2], [0, 1, 4]])], "degenerate"),
        ([("triangle", [[0, 1, 7]])], "nodes that it does not have"),
        ([("vertex", [[0]])], "no cells"),
    ],
)
def test_cells_that_cannot_be_used_are_refused_with_the_cause(tmp_path, cells, cause):
    points = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [2, 1, 0], [2, 0, 0]], float)
    with pytest.raises(ValueError, match=cause):
        fem_ocp.read_mesh(written(tmp_path, points=points, cells=cells))


def public_meshes():
    if not PUBLIC.is_dir():
        return [pytest.param(None, marks=pytest.mark.skip(reason="no folder of public meshes beside the checkout"))]
    rows = csv.DictReader((PUBLIC / "INDEX.tsv").read_text().splitlines(), delimiter="\t")
    return [pytest.param(row, id=row["file"]) for row in rows]


@pytest.mark.parametrize("row", public_meshes())
def test_public_meshes(row):
    if "+" in row["cell"]:
        with pytest.raises(ValueError, match="mixes the cell types"):
            fem_ocp.read_mesh(PUBLIC / row["file"])
        return
    mesh = fem_ocp.read_mesh(PUBLIC / row["file"])
    assert cells_and_measure(mesh) == (int(row["cells"]), float(row["measure"]))
    assert mesh.geometric_dimension == int(row["dim"])
    assert_solves(mesh)

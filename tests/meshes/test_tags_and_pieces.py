"""Side sets, facet files, pieces and seams."""

import meshio
import netCDF4
import numpy as np
import pytest
from firedrake import *
from mesh_checks import centre, read_text, size
from problems import ROOT, unstructured

import fem_ocp

SQUARE = meshio.read(ROOT / "meshes" / "square.msh")
POINTS, TRIANGLES, LINES = SQUARE.points[:, :2], SQUARE.cells_dict["triangle"], SQUARE.cells_dict["line"]
XINCLUDE = "http://www.w3.org/2001/XInclude"
LINE_IDS = SQUARE.cell_data_dict["gmsh:physical"]["line"]


@pytest.mark.parametrize(
    "kind, axes, side, middle",
    [
        ("QUAD4", 2, 1, [1, 0]), ("QUAD4", 3, 1, [1, 0]), ("QUAD", 3, 3, [1, 1]), ("SHELL4", 2, 3, [1, 0]),
        ("SHELL4", 3, 6, [0, 0.5]), ("TRI3", 3, 2, [2, 0.5]), ("TRISHELL3", 3, 3, [1, 0]), ("TRI3", 3, 4, [2, 0.5]),
    ],
)  # fmt: skip
def test_exodus_numbers_sides_by_element_type(tmp_path, kind, axes, side, middle):
    count = 3 if "TRI" in kind else 4
    with netCDF4.Dataset(tmp_path / "a.exo", "w", format="NETCDF3_64BIT_OFFSET") as file:
        for name, length in dict(num_dim=axes, num_nodes=4, one=1, count=count).items():
            file.createDimension(name, length)
        points = np.array([[0, 2, 2, 0], [0, 0, 1, 1], [0] * 4])
        file.createVariable("coord", "f8", ("num_dim", "num_nodes"))[:] = points[:axes]
        cells = file.createVariable("connect1", "i4", ("one", "count"))
        cells[:], cells.elem_type = [range(1, count + 1)], kind
        for name, value in dict(eb_prop1=1, ss_prop1=5, elem_ss1=1, side_ss1=side).items():
            file.createVariable(name, "i4", ("one",))[:] = value
    assert middle == centre(fem_ocp.read_mesh(tmp_path / "a.exo"), ds, 5)


def assert_has_the_squares_sides(mesh):
    for tag, middle in {1: [0, 0.5], 2: [1, 0.5], 3: [0.5, 0], 4: [0.5, 1]}.items():
        assert middle == centre(mesh, ds, tag) and size(mesh, ds, tag) == 1


@pytest.mark.parametrize("suffix", ["xdmf", "vtu"])
def test_facets_in_a_file_with_its_own_numbering(tmp_path, suffix):
    (folder := tmp_path / "12:30").mkdir()
    meshio.Mesh(POINTS, [("triangle", TRIANGLES)]).write(folder / "cells.xdmf")
    order = np.random.default_rng(0).permutation(len(POINTS))
    for name, shift in (("facets", 0), ("foreign", 0.01)):
        lines = meshio.Mesh(POINTS[order] + shift, [("line", np.argsort(order)[LINES])], cell_data={"f": [LINE_IDS]})
        lines.write(folder / f"{name}.{suffix}")
    assert_has_the_squares_sides(fem_ocp.read_mesh(folder / "cells.xdmf", facets=folder / f"facets.{suffix}"))
    with pytest.raises(ValueError, match="foreign.*same mesh"):
        fem_ocp.read_mesh(folder / "cells.xdmf", facets=folder / f"foreign.{suffix}")
    with pytest.raises(ValueError, match="facets.*no tags"):
        fem_ocp.read_mesh(folder / "cells.xdmf", facets=folder / "cells.xdmf")


@pytest.mark.parametrize("form", ["sorted", "as met", "by cell"])
def test_dolfins_facet_region_is_found_by_itself(tmp_path, form):
    meshio.Mesh(POINTS, [("triangle", TRIANGLES)]).write(tmp_path / "a.xml")
    tags = {tuple(sorted(line)): tag for line, tag in zip(LINES.tolist(), LINE_IDS, strict=True)}
    local = [edge for a, b, c in np.sort(TRIANGLES).tolist() for edge in ((b, c), (a, c), (a, b))]
    edges = sorted(set(local)) if form == "sorted" else list(dict.fromkeys(local))
    entries = "".join(f'<entity index="{k}" value="{tags.get(edge, 0)}"/>' for k, edge in enumerate(edges))
    text = f'<mesh_function type="uint" dim="1" size="{len(edges)}">{entries}</mesh_function>'
    if form == "by cell":
        entries = "".join(
            f'<value cell_index="{k // 3}" local_entity="{k % 3}" value="{tags.get(edge, 2**64 - 1)}"/>'
            for k, edge in enumerate(local)
        )
        text = f'<mesh_function><mesh_value_collection dim="1">{entries}</mesh_value_collection></mesh_function>'
    (tmp_path / "a_facet_region.xml").write_text(f"<dolfin>{text}</dolfin>")
    assert_has_the_squares_sides(fem_ocp.read_mesh(tmp_path / "a.xml"))
    (tmp_path / "a_facet_region.xml").rename(tmp_path / "b.xml")
    assert_has_the_squares_sides(fem_ocp.read_mesh(tmp_path / "a.xml", facets=tmp_path / "b.xml"))


def xdmf_grid(shift=0):
    return (
        f'<Grid Name="mesh"><Topology TopologyType="Triangle" BaseOffset="1"><DataItem Dimensions="1 3" '
        f'NumberType="Int">1 2 3</DataItem></Topology><Geometry GeometryType="XY"><DataItem Dimensions="3 2">'
        f"{shift} 0 {shift + 2} 0 {shift} 1</DataItem></Geometry></Grid>"
    )


def test_xdmf_grids(tmp_path):
    def read(grids):
        return read_text(tmp_path, "a.xdmf", f'<Xdmf xmlns:xi="{XINCLUDE}"><Domain>{grids}</Domain></Xdmf>')

    both = xdmf_grid() + xdmf_grid(5)
    assert size(read(f'<Grid GridType="Collection" CollectionType="Spatial">{both}</Grid>')) == 2
    assert size(read(f'<Grid GridType="Collection" CollectionType="Temporal">{both}</Grid>')) == 1
    with pytest.raises(ValueError, match="several meshes"):
        read(both)
    tags = (
        '<Grid><xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/><Topology Type="PolyLine" '
        'NodesPerElement="2"><DataItem Dimensions="1 2" NumberType="Int">0 1</DataItem></Topology><Attribute Name="f" '
        'Center="Cell"><DataItem Dimensions="1 1" NumberType="Int">8</DataItem></Attribute></Grid>'
    )
    assert size(read(xdmf_grid() + tags), ds, 8) == 2


def test_freefems_medit(tmp_path):
    text = """MeshVersionFormatted 0\nDimension 2\nIdentifier\n"G=a, Triangles 3"\nGeometry\n"a.gmsh"\nVertices 3
    0 0 1\n4 0 1\n0 1 1\nEdges 1\n1 2 6\nTriangles 1\n1 2 3 5\nSubDomainFromMesh 1\n3 1 1 5
    SubDomainFromGeom 1\n2 1 1 5
    VertexOnGeometricVertex 1\n1 1\nEdgeOnGeometricEdge 1\n1 1\n"""
    mesh = read_text(tmp_path, "a.mesh", text + "End")
    assert (size(mesh, dx, 5), size(mesh, ds, 6)) == (2, 4)
    with pytest.raises(ValueError, match="Polygons"):
        read_text(tmp_path, "a.mesh", text + "Polygons 1\n1 1\nEnd")


def two_pieces(second):
    def piece(points):
        arrays = {"connectivity": "0 1 2 3", "offsets": 4, "types": 9}
        cells = "".join(f'<DataArray type="Int32" Name="{n}" format="ascii">{v}</DataArray>' for n, v in arrays.items())
        return (
            '<Piece NumberOfPoints="4" NumberOfCells="1"><Points><DataArray type="Float64" NumberOfComponents="3" '
            f'format="ascii">{points}</DataArray></Points><Cells>{cells}</Cells></Piece>'
        )

    pieces = piece("0 0 0 1 0 0 1 1 0 0 1 0") + piece(second)
    return f'<VTKFile type="UnstructuredGrid" version="0.1"><UnstructuredGrid>{pieces}</UnstructuredGrid></VTKFile>'


def test_pieces_that_touch_are_fused_or_left_apart_as_is_asked(tmp_path):
    touching = two_pieces("1 0 0 3 0 0 3 1 0 1.0000001 1 0")
    with pytest.raises(ValueError, match=r"a\.vtu.*Say merge=True to fuse them, or merge=False"):
        read_text(tmp_path, "a.vtu", touching)
    with pytest.raises(ValueError, match="do not match, so merge=True cannot"):
        read_text(tmp_path, "a.vtu", two_pieces("1 0.2 0 3 0 0 3 1 0 1 0.7 0"), merge=True)
    apart, fused = (read_text(tmp_path, "a.vtu", touching, merge=each) for each in (False, True))
    distant = read_text(tmp_path, "a.vtu", two_pieces("1.01 0 0 3 0 0 3 1 0 1.01 1 0"), merge=True)
    assert [(size(m), m.num_vertices()) for m in (apart, fused, distant)] == [(3, 8), (3, 6), (2.99, 8)]


def test_names_outlast_refining():
    assert fem_ocp.mesh_tags(unstructured("square", 2)) == fem_ocp.mesh_tags(unstructured()) != {}
    assert size(unstructured("square", 2), ds, "left") == 1


def test_of_several_arrays_the_one_with_the_tags_must_be_named(tmp_path):
    halves = 1 + (POINTS[TRIANGLES].mean(axis=1)[:, 0] > 0.5)
    arrays = {"rank": [np.arange(len(TRIANGLES)) % 2], "material": [halves]}
    for name in ("a.vtu", "a.xdmf"):
        meshio.write_points_cells(tmp_path / name, SQUARE.points, [("triangle", TRIANGLES)], cell_data=arrays)
        with pytest.raises(ValueError, match="may hold the tags; say which"):
            fem_ocp.read_mesh(tmp_path / name)
        mesh = fem_ocp.read_mesh(tmp_path / name, tags="material")
        assert assemble(SpatialCoordinate(mesh)[0] * dx(2)) == pytest.approx(0.375, abs=0.02)


@pytest.mark.parametrize("is_sorted", [True, False], ids=["new numbering", "old numbering"])
@pytest.mark.parametrize("axis", [0, 1])
def test_dolfins_inner_facets(tmp_path, axis, is_sorted):
    points = [(i / 4, j / 4) for j in range(5) for i in range(5)]
    cells = [c for a in range(19) if a % 5 < 4 for c in ((a, a + 1, a + 6), (a, a + 5, a + 6))]
    facets = list(dict.fromkeys(f for a, b, c in cells for f in ((b, c), (a, c), (a, b))))
    values = [int(all(points[p][axis] == 0.5 for p in f)) for f in (sorted(facets) if is_sorted else facets)]
    entities = "".join(f'<entity index="{k}" value="{value}"/>' for k, value in enumerate(values))
    function = f'<mesh_function type="uint" dim="1" size="{len(values)}">{entities}</mesh_function>'
    (tmp_path / "m_facet_region.xml").write_text(f"<dolfin>{function}</dolfin>")
    vertices = "".join(f'<vertex index="{k}" x="{x}" y="{y}"/>' for k, (x, y) in enumerate(points))
    triangles = "".join(f'<triangle index="{k}" v0="{a}" v1="{b}" v2="{c}"/>' for k, (a, b, c) in enumerate(cells))
    body = f'<vertices size="25">{vertices}</vertices><cells size="32">{triangles}</cells>'
    mesh = read_text(tmp_path, "m.xml", f'<dolfin><mesh celltype="triangle" dim="2">{body}</mesh></dolfin>')
    assert size(mesh, dS, 1) == 1 and assemble(avg(abs(SpatialCoordinate(mesh)[axis] - 0.5)) * dS(1)) < 1e-12


def test_a_name_is_read_in_the_encoding_that_its_xml_declares_and_otherwise_in_utf8(tmp_path):
    notes = '<Information Name="I"><![CDATA[<main><map key="łódź" dim="2">7</map></main>]]></Information>'
    grid = (
        f'<Grid>{notes}<Geometry GeometryType="XY"><DataItem Dimensions="3 2">0 0 1 0 0 1</DataItem></Geometry>'
        '<Topology TopologyType="Triangle"><DataItem DataType="Int" Dimensions="1 3">0 1 2</DataItem></Topology>'
        '<Attribute Name="tags" Center="Cell"><DataItem DataType="Int" Dimensions="1">7</DataItem></Attribute></Grid>'
    )
    text = f'<?xml version="1.0" encoding="ISO-8859-2"?><Xdmf><Domain>{grid}</Domain></Xdmf>'
    (tmp_path / "a.xdmf").write_text(text, "iso-8859-2")
    assert fem_ocp.mesh_tags(fem_ocp.read_mesh(tmp_path / "a.xdmf")) == {"łódź": 7}
    deck = "** 20 °C\r\n*NODE\r\n1,0,0\r\n2,1,0\r\n3,0,1\r\n*ELEMENT,TYPE=DC2D3,ELSET={}\r\n1,1,2,3\r\n"
    for name, encoding in (("Ofen", "cp1252"), ("Tür", "utf-8-sig")):
        (tmp_path / "a.inp").write_text(deck.format(name), encoding)
        assert list(fem_ocp.mesh_tags(fem_ocp.read_mesh(tmp_path / "a.inp"))) == [name]
    for encoding in ("cp1252", "utf-16"):
        (tmp_path / "a.inp").write_text(deck.format("Tür"), encoding)
        with pytest.raises(ValueError, match="save (it|the file) as UTF-8"):
            fem_ocp.read_mesh(tmp_path / "a.inp")


def test_periodic_links_offsets_and_stray_tagged_elements_are_refused(tmp_path):
    nodes = "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n4\n1 0 0 0\n2 1 0 0\n3 0 1 0\n4 2 2 0\n$EndNodes\n"
    for message, (name, text) in {
        "periodic": ("a.msh", f"{nodes}$Elements\n1\n1 2 0 1 2 3\n$EndElements\n$Periodic\n0\n$EndPeriodic\n"),
        "tagged 5 are no facets": ("a.msh", f"{nodes}$Elements\n2\n1 2 0 1 2 3\n2 1 1 5 1 4\n$EndElements\n"),
        "ZOFFS": ("a.bdf", "GRID,1,,0.,0.,0.\nGRID,2,,1.,0.,0.\nGRID,3,,0.,1.,0.\nCTRIA3,1,1,1,2,3,0.,0.1\nENDDATA\n"),
        "OFFSET": ("a.inp", "*NODE\n1,0,0\n2,1,0\n3,0,1\n*ELEMENT,TYPE=S3\n1,1,2,3\n*SHELL SECTION,OFFSET=SPOS\n"),
    }.items():
        with pytest.raises(ValueError, match=message):
            read_text(tmp_path, name, text)

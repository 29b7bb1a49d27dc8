"""Abaqus input files."""

import pytest
from firedrake import *
from mesh_checks import box, centre, read_text, size

import fem_ocp

NODES = "*Node\n1, 0., 0.\n2, 3., 0.\n3, 3., 1.\n4, 0., 1.\n"
PLATE = NODES + "*Element, type=DC2D3\n1, 1, 2, 3\n2, 1, 3, 4\n"
PART = f"*Part, name=Plate\n{PLATE}*Elset, elset=Half\n1,\n*Nset, nset=Low, gen\n1, 2\n*End Part\n"


def assembly(*pieces, parts=PART):
    return f"{parts}*Assembly, name=A\n{''.join(pieces)}*End Assembly\n"


def instance(name, data=""):
    return f"*Instance, name={name}, part=PLATE\n{data}*End Instance\n"


DECKS = {
    "moved, then turned": (assembly(instance("P", "5., 0., 0.\n1., 0., 0., 1., 0., 2., 90.\n")), [0, 4, 1, 7]),
    "only turned": (assembly(instance("P", "\n0., 0., 0., 0., 0., 1., 180.\n")), [-3, -1, 0, 0]),
    "an unused part": (
        assembly(instance("P"), parts=PART + PART.replace("Plate", "Spare").replace("3.,", "9.,")),
        [0, 0, 3, 1],
    ),
    "a reference point": (assembly(instance("P"), "*Node\n1, -7., -7., 0.\n*Nset, nset=RP\n1,\n"), [0, 0, 3, 1]),
    "a mesh in the instance": (
        assembly(instance("P", "0, 2\n" + PLATE), parts="*Part, name=Plate\n*End Part\n"),
        [0, 2, 3, 3],
    ),
    "a moved system": ("*System\n10., 1., 0.\n" + PLATE, [10, 1, 13, 2]),
    "a turned system": ("*System\n1., 0., 0., 1., 4., 0.\n0., 0., 0.\n" + PLATE, [0, 0, 1, 3]),
    "a system that is reset": ("*System\n1., 0., 0.\n*System\n" + PLATE, [0, 0, 3, 1]),
    "cylindrical": ("*NODE, SYSTEM=c\n1,1,0\n2,3,0\n3,3,90\n*ELEMENT,TYPE=CPS3\n1,1,2,3\n", [0, 0, 3, 3]),
    "spherical": ("*NODE, SYSTEM=S\n1,1,0,0\n2,2,90,0\n3,3,0,90\n*ELEMENT,TYPE=S3\n1,1,2,3\n", [0, 0, 0, 1, 2, 3]),
    "blanks and exponents": ("*Node\n1,,\n2,3.D0\n3, .3d+1, 10.-1\n4, , 1\n" + PLATE[len(NODES) :], [0, 0, 3, 1]),
    "a continued keyword": (PLATE.replace("*Element, ", "*Element,\n  elset=all,\n  "), [0, 0, 3, 1]),
    "a continued element": (NODES + "*Element, type=DC2D4,\n1, 1, 2,\n3, 4\n", [0, 0, 3, 1]),
    "sparse numbers": (PLATE.replace("4", "2147483647"), [0, 0, 3, 1]),
    "a point mass": (PLATE + "*Element, type=MASS, elset=m\n9, 1\n", [0, 0, 3, 1]),
}


@pytest.mark.parametrize("name", DECKS)
def test_where_the_cells_lie(tmp_path, name):
    assert box(read_text(tmp_path, "a.inp", DECKS[name][0])) == DECKS[name][1]


def test_generated_nodes_and_elements(tmp_path):
    corners = "*NODE\n1,0,0\n5,4,0\n31,0,3\n35,4,3\n*NGEN,NSET=low\n1,5\n*NGEN,NSET=high\n31,35,1\n"
    cells = "*NFILL\nLOW,HIGH,3,10\n*ELEMENT,TYPE=DC2D4\n1,1,2,12,11\n*ELGEN,ELSET=all\n1,4,1,1,3,10,10\n"
    mesh = read_text(tmp_path, "a.inp", corners + cells + "*ELSET,ELSET=last\n24\n")
    assert (mesh.num_cells(), size(mesh, dx, "all"), size(mesh, ds, "high")) == (12, 12, 4)
    assert [3.5, 2.5] == centre(mesh, dx, "last")


def test_several_instances_have_their_own_numbers_and_names(tmp_path):
    sets = "*Elset, elset=HALF, instance=b\n2\n*Elset, elset=mix\nA1.half, B.2\n*Surface, name=top\nb.2, S2\n"
    deck = assembly(instance("A1"), instance("B", "0., 1., 0.\n"), sets)
    with pytest.raises(ValueError, match="merge=True"):
        read_text(tmp_path, "a.inp", deck)
    assert size(fem_ocp.read_mesh(tmp_path / "a.inp", merge=False), ds) == 16
    mesh = fem_ocp.read_mesh(tmp_path / "a.inp", merge=True)
    assert (size(mesh), size(mesh, ds), size(mesh, dx, "mix"), size(mesh, dS, "B.Low")) == (6, 10, 3, 3)
    assert [2, 1 / 3] == centre(mesh, dx, "A1.Half") and [2, 4 / 3] == centre(mesh, dx, "b.half")
    assert [1, 5 / 3] == centre(mesh, dx, "HALF") and [1.5, 2] == centre(mesh, ds, "top")


def test_surfaces(tmp_path):
    surfaces = (
        "*Surface, name=low\nall, e1\n*Surface, name=right\n1, E2\n*Surface, name=both, combine=union\nlow, RIGHT\n"
        "*Surface, name=face\nall, SPOS\n*Surface, name=rim\nall,\n"
        "*Nset, nset=n\n1, 4\n*Surface, name=left, type=node\nn\n"
    )
    mesh = read_text(tmp_path, "a.inp", NODES + "*Element, type=S4R, elset=all\n1, 1, 2, 3, 4\n" + surfaces)
    assert [size(mesh, ds, name) for name in ("low", "right", "both", "rim", "left")] == [3, 1, 4, 8, 1]
    assert size(mesh, dx, "face") == 3


def test_included_files(tmp_path):
    (tmp_path / "nodes.txt").write_text(NODES.removeprefix("*Node\n"))
    (tmp_path / "more cells.inp").write_text("** two\n" + PLATE[len(NODES) :])
    deck = '*Node, input=nodes.txt, nset=all\n  *include, input="more cells.inp"\n** *Include, input=absent\n'
    mesh = read_text(tmp_path, "a.inp", deck)
    assert (size(mesh), size(mesh, ds, "all")) == (3, 8)


@pytest.mark.parametrize(
    "more, keyword",
    [
        ("*NCOPY, change number=10, old set=a, shift\n1,0,0\n", "NCOPY"),
        ("*Nmap, nset=a, type=scale\n", "NMAP"),
        ("*Elcopy, old set=a\n", "ELCOPY"),
        ("*NGEN, LINE=C\n1,4,1,2\n", "LINE=C"),
        ("*Node\n5, <width>, 0.\n", "PARAMETER"),
        ("*Element, type=U1\n", "U1"),
        ("*Surface, name=a, type=cutting surface\n", "CUTTINGSURFACE"),
        ("*Surface, name=a\n1, S5\n", "S5"),
        ("*Elset, elset=a\nunknown\n", "UNKNOWN"),
    ],
)
def test_what_is_not_honoured_is_refused_by_name(tmp_path, more, keyword):
    with pytest.raises(ValueError, match=f"a.inp.*{keyword}"):
        read_text(tmp_path, "a.inp", PLATE + more)

"""Nastran decks."""

import pytest
from firedrake import *
from mesh_checks import box, centre, read_text, size


def grids(system="", points=((0, 0, 0), (3, 0, 0), (3, 1, 0), (0, 1, 0)), first=1):
    return "".join(f"GRID,{k},{system},{x}.,{y}.,{z}.\n" for k, (x, y, z) in enumerate(points, first))


def fixed(*fields, width=8):
    return f"{fields[0]:8}" + "".join(f"{field:>{width}}" for field in fields[1:]) + "\n"


QUAD = "CQUAD4,1,7,1,2,3,4\n"
TURNED = "CORD2R,5,0,1.,0.,0.,1.,0.,1.\n,1.,2.,0.\n"
CUBE = grids("", [(x, y, z) for z in (0, 2) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])
DECKS = {
    "no BEGIN BULK or ENDDATA": (grids() + QUAD, [0, 0, 3, 1]),
    "control sections": ("SOL 153\nINCLUDE 'absent'\nCEND\nTITLE=GRID\nbegin bulk\n" + grids() + QUAD, [0, 0, 3, 1]),
    "cards after ENDDATA": (grids() + QUAD + "ENDDATA\nCQUAD4,2,7,9,9,9,9\n", [0, 0, 3, 1]),
    "optional fields": (grids() + "CQUAD4,1,,1,2,3,4,30.,0.\n,,1,.1,.1,.1,.1\n", [0, 0, 3, 1]),
    "a turned system": (TURNED + grids(5) + QUAD, [0, 0, 1, 3]),
    "a system in a system": (TURNED + "CORD2R,6,5,2.,0.,0.,2.,0.,1.\n+,3.\n" + grids(6) + QUAD, [0, 2, 1, 5]),
    "a default system": ("GRDSET,,5\n" + TURNED + grids() + QUAD, [0, 0, 1, 3]),
    "a system by grid points": (
        "CORD1R,5,11,12,13\n" + grids(0, [(1, 0, 0), (1, 0, 1), (1, 2, 0)], 11) + grids(5) + QUAD,
        [0, 0, 1, 3],
    ),
    "cylindrical": (
        "CORD2C,1,,,,,,,1.\n,1.\n" + grids(1, [(1, 0, 0), (3, 0, 0), (3, 90, 0), (1, 90, 0)]) + QUAD,
        [0, 0, 3, 3],
    ),
    "spherical": (
        "CORD2S,1,,,,,,,1.\n,1.\n" + grids(1, [(1, 90, 0), (2, 90, 90), (3, 0, 0)]) + "CTRIA3,1,1,1,2,3\n",
        [0, 0, 0, 1, 2, 3],
    ),
    "large fields and bare exponents": (
        grids() + fixed("GRID*", 3, "", "30.-1", ".2D+1", width=16) + fixed("*", "0.", width=16) + QUAD,
        [0, 0, 3, 2],
    ),
    "large free fields": (grids() + "GRID*,3,,3.,2.,*A\n*A,0.\n" + QUAD, [0, 0, 3, 2]),
    "tabs and comments": (grids() + "cquad4\t1\t7\t1\t2\t3\t4 $ CQUAD4,2\n", [0, 0, 3, 1]),
    "an unmarked continuation": (CUBE + fixed("CHEXA", 1, 3, *range(1, 7)) + fixed("", 7, 8), [0, 0, 0, 1, 1, 2]),
    "a continuation elsewhere": (
        fixed("+H1", 7, 8) + fixed("CHEXA", 1, 3, *range(1, 7), "+H1") + CUBE,
        [0, 0, 0, 1, 1, 2],
    ),
    "a long free line": (CUBE + "CHEXA,1,3,1,2,3,4,5,6,7,8\n", [0, 0, 0, 1, 1, 2]),
    "springs and bars": (grids() + QUAD + "CELAS2,5,1.,1,1\nCBAR,2,9,1,2,0.,0.,1.\nCONM2,3,1\n", [0, 0, 3, 1]),
    "sparse numbers": ((grids() + QUAD).replace(",4", ",2147483647"), [0, 0, 3, 1]),
}


@pytest.mark.parametrize("name", DECKS)
def test_where_the_cells_lie(tmp_path, name):
    mesh = read_text(tmp_path, "a.bdf", DECKS[name][0])
    assert mesh.num_cells() == 1 and box(mesh) == DECKS[name][1]


def test_includes_nest_and_may_span_lines(tmp_path):
    (tmp_path / "Sub").mkdir()
    (tmp_path / "Sub" / "cells.inc").write_text("include 'grids.inc'\nCQUAD4,2,8,2,5,6,3\n")
    (tmp_path / "Sub" / "grids.inc").write_text(grids("", [(4, 0, 0), (4, 1, 0)], 5))
    mesh = read_text(tmp_path, "a.bdf", f"BEGIN BULK\n{grids()}{QUAD}INCLUDE 'Sub/\n   cells.inc'\nENDDATA\n")
    assert (size(mesh, dx, 7), size(mesh, dx, 8)) == (3, 1)


def test_an_edge_without_its_middle_node_is_straight(tmp_path):
    deck = grids("", [(0, 0, 0), (6, 0, 0), (0, 2, 0), (3, -1, 0)]) + "CTRIA6,1,1,1,2,3,4\n"
    assert size(read_text(tmp_path, "a.bdf", deck)) == 6 + 2 / 3 * 6


def test_heat_surfaces_and_sets_are_tags(tmp_path):
    more = "CHBDYE,9,1,6\nCHBDYG,8,,AREA4\n,1,2,6,5\nSET3,4,GRID,1,THRU,4\n"
    mesh = read_text(tmp_path, "a.bdf", CUBE + "CHEXA,1,3,1,2,3,4,5,6,7,8\n" + more)
    for name, middle in {"CHBDYE": [0.5, 0.5, 2], "CHBDYG": [0.5, 0, 1], "SET3 4": [0.5, 0.5, 0]}.items():
        assert middle == centre(mesh, ds, name)


@pytest.mark.parametrize(
    "more, keyword",
    [
        ("GRIDB,9\n", "GRIDB"),
        ("CHEXA1,9,1\n", "CHEXA1"),
        ("BEGIN SUPER=2\n", "SUPER"),
        ("GRID,5,,4.\n=,*1,=,*(1.)\n", "="),
        ("GRID,5,3\n", "CORD"),
        ("CORD2R,3,3,,,,,,1.\n,1.\nGRID,5,3\n", "CORD"),
        ("INCLUDE 'absent.inc'\n", "absent.inc"),
    ],
)
def test_what_is_not_honoured_is_refused_by_name(tmp_path, more, keyword):
    with pytest.raises(ValueError, match=f"a.bdf.*{keyword}"):
        read_text(tmp_path, "a.bdf", grids() + QUAD + more)

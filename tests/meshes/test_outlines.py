"""The nodes of an inner region stand for its outline."""

import pytest
from firedrake import *

import fem_ocp


@pytest.mark.parametrize("elements", [[], ["*Elset, elset=Core", "6, 7, 10, 11"]], ids=["nodes", "nodes and elements"])
def test_an_abaqus_set_inside_the_body(elements, tmp_path):
    lines = ["*Node", *(f"{5 * j + i + 1}, {i}., {j}." for j in range(5) for i in range(5)), "*Element, type=DC2D4"]
    corners = [5 * j + i + 1 for j in range(4) for i in range(4)]
    lines += [f"{number}, {n}, {n + 1}, {n + 6}, {n + 5}" for number, n in enumerate(corners, 1)]
    lines += ["*Nset, nset=Core", "7, 8, 9, 12, 13, 14, 17, 18, 19", "*Nset, nset=Line", "7, 8, 9", *elements, ""]
    (tmp_path / "slab.inp").write_text("\n".join(lines))
    mesh = fem_ocp.read_mesh(tmp_path / "slab.inp")
    tags = fem_ocp.mesh_tags(mesh)
    assert assemble(1 * dS(tags["Core (boundary)" if elements else "Core"], domain=mesh)) == pytest.approx(8)
    assert assemble(1 * dS(tags["Line"], domain=mesh)) == pytest.approx(2)

"""Memory and time follow the mesh, whatever numbers its file has; and damage ends in our own error."""

import gzip
import os
import re
import resource
import warnings
from contextlib import contextmanager

import h5py
import meshio
import numpy as np
import psutil
import pytest
import test_abaqus
import test_nastran
from mesh_checks import read_text, size

import fem_ocp
from fem_ocp.meshes.cleaning import clean
from fem_ocp.meshes.formats import read_file
from fem_ocp.meshes.raw import BadMesh

MSH2 = "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n3\n1 0 0 0\n2 2 0 0\n77 0 1 0\n$EndNodes\n"
MSH2 += "$Elements\n1\n77 2 2 1 1 1 2 77\n$EndElements\n"
MSH4 = "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\n1 3 1 77\n2 1 0 3\n1\n2\n77\n0 0 0\n2 0 0\n0 1 0\n$EndNodes\n"
MSH4 += "$Elements\n1 1 77 77\n2 1 2 1\n77 1 2 77\n$EndElements\n"
HUGE = "2000000000"


@contextmanager
def memory_cap(more=500_000_000):
    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + more, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


@pytest.mark.parametrize("text", [MSH2, MSH4], ids=["2.2", "4.1"])
def test_sparse_node_numbers_open(tmp_path, text):
    with memory_cap():
        mesh = read_text(tmp_path, "a.msh", text.replace("77", str(2**31)))
    assert size(mesh) == 1


HOSTILE = {
    "range.inp": (test_abaqus.PLATE + f"*Elset, elset=a, generate\n1, {HUGE}, 1\n", "GENERATE"),
    "elgen.inp": (test_abaqus.PLATE + "*Elgen\n1, 9999, 1, 1, 9999, 1, 1, 9999\n", "ELGEN"),
    "ngen.inp": (f"*Node\n1\n{HUGE}, 1.\n*Ngen\n1, {HUGE}\n", "NGEN"),
    "cycle.inp": ("*Include, input=cycle.inp\n", "includes itself"),
    "cycle.bdf": ("INCLUDE './cycle.bdf'\n", "includes itself"),
    "device.bdf": ("INCLUDE '/dev/zero'\n", "missing"),
    "nodes2.msh": (MSH2.replace("$Nodes\n3", f"$Nodes\n{HUGE}"), "count"),
    "nodes4.msh": (MSH4.replace("2 1 0 3", f"2 1 0 {HUGE}"), "count"),
    "cells4.msh": (MSH4.replace("2 1 2 1", f"2 1 2 {HUGE}"), "count"),
    "count.mesh": (f"MeshVersionFormatted 2\nDimension 2\nVertices {HUGE}\n0 0 0\nEnd\n", "count"),
    "count.vtk": (
        f"# vtk DataFile Version 2.0\na\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS {HUGE} double\n0 0 0\n",
        "VTK",
    ),
    "count.xml": (f'<dolfin><mesh celltype="triangle" dim="2"><vertices size="{HUGE}"/></mesh></dolfin>', "size"),
}


@pytest.mark.parametrize("name", HOSTILE)
def test_numbers_that_the_file_cannot_back_are_refused(tmp_path, name):
    with memory_cap(), pytest.raises(ValueError, match=f"{name}': .*{HOSTILE[name][1]}"):
        read_text(tmp_path, name, HOSTILE[name][0])


def test_files_that_expand_without_end_are_refused(tmp_path):
    (tmp_path / "a.msh.gz").write_bytes(gzip.compress(bytes(2**24)) * 1000)
    for depth in range(30):
        (tmp_path / f"{depth}.bdf").write_text(f"INCLUDE '{depth + 1}.bdf'\n" * 2 * (depth < 29) + "GRID,1\n")
    meshio.Mesh(np.eye(3), [("triangle", [[0, 1, 2]])]).write(tmp_path / "a.xdmf")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data0", (int(HUGE), 3), "f8", chunks=True)
    for name, cause in {"a.msh.gz": "gzip", "0.bdf": "INCLUDE", "a.xdmf": "cannot hold"}.items():
        with memory_cap(), pytest.raises(ValueError, match=cause):
            fem_ocp.read_mesh(tmp_path / name)


def samples(folder):
    """Yield a name and a valid content for each parser of ours."""
    points = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0.0]])
    cells, ids = [("line", [[0, 1]]), ("triangle", [[0, 1, 2], [0, 2, 3]])], [np.array([3]), np.array([1, 2])]
    mesh = meshio.Mesh(points, cells, cell_data={"gmsh:physical": ids, "gmsh:geometrical": ids})
    plain = meshio.Mesh(points, cells[1:])
    for name, source, options in [
        ("a.msh", mesh, {"file_format": "gmsh22"}), ("a.msh", plain, {"file_format": "gmsh"}), ("a.mesh", mesh, {}),
        ("a.meshb", mesh, {}), ("a.xdmf", mesh, {"data_format": "XML"}), ("a.xml", plain, {}),
    ]:  # fmt: skip
        source.write(folder / name, **options)
        yield name, (folder / name).read_bytes()
    yield from (("a.msh", text.encode()) for text in (MSH2, MSH4))
    yield from (("a.inp", deck.encode()) for deck, _ in test_abaqus.DECKS.values())
    yield from (("a.bdf", deck.encode()) for deck, _ in test_nastran.DECKS.values())


def mutated(content, random):
    words = re.split(rb"([\s,\"]+)", content)
    numbers = [b"-1", b"0", b"7", b"2147483647", b"99999999999999999999", b"1e308", b"nan", b"", b"\xff\xff\xff\x7f"]
    for _ in range(random.integers(1, 4)):
        at, how = random.integers(len(words)), random.integers(5)
        if how == 0 and words[at]:
            place = random.integers(len(words[at]))
            words[at] = words[at][:place] + random.bytes(1) + words[at][place + 1 :]
        elif how == 1:
            words[at:at] = words[random.integers(len(words)) :][:12]
        elif how == 2:
            words[at : at + random.integers(1, 12)] = [b""]
        else:
            words[at] = numbers[random.integers(len(numbers))]
    return b"".join(words)


def test_random_damage_gives_a_mesh_or_our_error(tmp_path):
    """FEM_OCP_FUZZ sets the number of trials for each sample."""
    random, outcomes = np.random.default_rng(0), set()
    for name, content in list(samples(tmp_path)):
        for _ in range(int(os.environ.get("FEM_OCP_FUZZ", 25))):
            (tmp_path / name).write_bytes(mutated(content, random))
            with memory_cap(), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                try:
                    mesh = clean(read_file(tmp_path / name), bool(random.integers(2)))
                except BadMesh as error:
                    assert not isinstance(error.__cause__, MemoryError)
                    outcomes.add("refused")
                else:
                    assert np.isfinite(mesh.points).all() and np.unique(mesh.cells).tolist() == [
                        *range(len(mesh.points))
                    ]
                    outcomes.add("read")
    assert outcomes == {"read", "refused"}

"""Legacy VTK and VTU files, which VTK itself reads."""

import codecs
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ..elements import SHAPES
from ..files import allowed_bytes
from ..raw import HEXAHEDRON, POINT, QUADRILATERAL, TRIANGLE, BadMesh, Block, Element, RawMesh, groups_by_id
from .cell_data import tag_array, tag_names

# Words in VTK's names of cells, in the order of `SHAPES`.
WORDS = ("Vertex", "Line$|Edge|Curve", "Triangle$", "Quad$|Quadrilateral", "Tetra", "Hexahedron", "Wedge", "Pyramid")
# Axis-aligned cells number their corners in another order.
AXIS_ALIGNED = {"vtkPixel": (QUADRILATERAL, [0, 1, 3, 2]), "vtkVoxel": (HEXAHEDRON, [0, 1, 3, 2, 4, 5, 7, 6])}
# The bit of vtkGhostType that marks a copy of another piece's cell.
DUPLICATE_CELL = 1


def read_vtk(content: bytes, path: Path, tags: str | None = None) -> RawMesh:
    """Read all pieces of a data set. `tags` names the array that holds them."""
    arrays = _read_apart(content.removeprefix(codecs.BOM_UTF8).lstrip(), path)
    if not arrays:
        return RawMesh(np.zeros((0, 3)), [])
    cell_data, fields = (
        {name.removeprefix(kind): array for name, array in arrays.items() if name.startswith(kind)}
        for kind in ("cell ", "field ")
    )
    kinds = arrays["kinds"]
    offsets = arrays["offsets"].astype(np.int64)
    is_own = cell_data.get("vtkGhostType", 0) & DUPLICATE_CELL == 0
    ids = tag_array(cell_data, len(kinds), tags)
    blocks, block_ids = [], []
    for kind in range(kinds.max() + 1):
        if len(cells := np.flatnonzero((kinds == kind) & is_own)):
            nodes = arrays["nodes"][offsets[cells, None] + np.arange(offsets[cells[0] + 1] - offsets[cells[0]])]
            blocks.append(_block(str(arrays[f"name {kind}"]), arrays[f"reference {kind}"], nodes.astype(np.int64)))
            block_ids += [] if ids is None else [ids[cells]]
    groups = [] if ids is None else groups_by_id(blocks, block_ids, tag_names(fields))
    return RawMesh(arrays["points"].astype(float), blocks, groups)


def _read_apart(content: bytes, path: Path) -> dict[str, np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        copy, result = Path(folder, "mesh.vtk" if content[:1] == b"#" else "mesh.vtu"), Path(folder, "arrays.npz")
        stored = copy.write_bytes(content)
        if path.suffix.lower() == ".pvtu":
            pieces = (path.parent / each.attrib["Source"] for each in ElementTree.fromstring(content).iter("Piece"))
            copy = path
            stored = sum(piece.stat().st_size for piece in pieces if piece.is_file())
        script = Path(__file__).with_name("vtk_process.py")
        # -P keeps the script's folder, with its modules named vtk and numbers, off the path.
        command = [sys.executable, "-P", *map(str, (script, copy, result)), str(4 * allowed_bytes(stored) + 2**29)]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace", stdin=subprocess.DEVNULL)
        if done.returncode:
            crash = "VTK gave up, as on a count that the file cannot hold"
            raise ValueError(done.stderr.strip().rpartition("\n")[2] if done.returncode > 0 else crash)
        with np.load(result) as arrays:
            return dict(arrays)


def _block(name: str, reference: np.ndarray, nodes: np.ndarray) -> Block:
    size = nodes.shape[1]
    if name in AXIS_ALIGNED:
        return Block(Element(AXIS_ALIGNED[name][0]), nodes[:, AXIS_ALIGNED[name][1]])
    if name == "vtkPolygon" and size in (3, 4):
        return Block(Element(TRIANGLE if size == 3 else QUADRILATERAL), nodes)
    shape = next((shape for shape, words in zip(SHAPES, WORDS, strict=True) if re.search(words, name)), None)
    if shape is POINT or shape and not shape.facets:
        return Block(Element(shape), nodes[:, : len(shape.corners)])
    # A Bézier cell's points do not lie on it.
    if shape is None or re.search("Bezier|Cubic", name) or len(reference) != size:
        raise BadMesh(
            f"it has cells of type {name} with {size} nodes; mesh it with triangles, quadrilaterals, tetrahedra or "
            "hexahedra."
        )
    others = reference[len(shape.corners) :, : shape.dimension].round(12)
    return Block(Element(shape, tuple(map(tuple, others.tolist()))), nodes)

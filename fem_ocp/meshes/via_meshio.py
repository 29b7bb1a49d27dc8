"""Reading through meshio."""

import contextlib
import importlib
import io
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .raw import Block, RawMesh, groups_by_id, shape_named

# Cell data that hold region ids, the likeliest first, and those that look as if they did.
TAG_NAMES = ("gmsh:physical", "medit:ref", "nastran:ref", "cellentityids", "mat_id", "materialids", "name_to_read")
NOT_TAGS = ("gmsh:geometrical", "vtk", "global", "cell_id", "element_id")
# VTK's axis-aligned cells number their corners in another order.
AXIS_ALIGNED = {"pixel": ("quad", [0, 1, 3, 2]), "voxel": ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6])}


def parse(module: str, content: bytes, suffix: str) -> Any:
    """Parse with one of meshio's readers, quietly. `meshio.read` itself would exit on a bad file."""
    reader = importlib.import_module(f"meshio.{module}").read
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        path = Path(folder, "mesh" + suffix)
        path.write_bytes(content)
        return reader(path)


def blocks_of(mesh: Any) -> list[Block]:
    """Return the elements of a meshio mesh."""
    blocks = []
    for cells in mesh.cells:
        name, order = AXIS_ALIGNED.get(cells.type, (cells.type, slice(None)))
        nodes = np.asarray(cells.data, np.int64)[:, order]
        blocks.append(Block(shape_named(name, nodes.shape[1]), nodes))
    return blocks


def to_raw(mesh: Any) -> RawMesh:
    """Convert a meshio mesh, taking its tags from the likeliest array of whole numbers on the cells."""
    blocks = blocks_of(mesh)
    named = {name.lower(): arrays for name, arrays in mesh.cell_data.items()}
    candidates = [named[name] for name in TAG_NAMES if name in named] + [
        arrays
        for name, arrays in named.items()
        if not name.startswith(NOT_TAGS) and all(np.issubdtype(array.dtype, np.integer) for array in arrays)
    ]
    sizes = [len(block.nodes) for block in blocks]
    ids = next((arrays for arrays in candidates if [array.size for array in arrays] == sizes), None)
    pairs = {name: np.ravel(value) for name, value in mesh.field_data.items() if np.size(value) == 2}
    names = {(int(dimension), int(tag)): name for name, (tag, dimension) in pairs.items()}
    return RawMesh(np.asarray(mesh.points, float), blocks, [] if ids is None else groups_by_id(blocks, ids, names))

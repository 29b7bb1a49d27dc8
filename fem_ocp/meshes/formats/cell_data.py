"""Which of the arrays on a file's cells holds its tags."""

from collections.abc import Mapping

import numpy as np

# The names of arrays that hold region ids, the likeliest first, and of those that look as if they did.
TAG_NAMES = ("gmsh:physical", "medit:ref", "nastran:ref", "cellentityids", "mat_id", "materialids", "name_to_read")
NOT_TAGS = ("gmsh:geometrical", "vtk", "global", "cell_id", "element_id")


def likeliest_tags(arrays: Mapping[str, np.ndarray], cells: int) -> np.ndarray | None:
    """Return the likeliest array with one whole number for each cell."""
    named = {name.lower(): array.ravel() for name, array in arrays.items() if array.size == cells}
    candidates = [named[name] for name in TAG_NAMES if name in named] + [
        array for name, array in named.items() if not name.startswith(NOT_TAGS) and array.dtype.kind in "iu"
    ]
    return next((array for array in candidates if (array == np.floor(array)).all()), None)


def tag_names(fields: Mapping[str, np.ndarray]) -> dict[tuple[int, int], str]:
    """Return names by (dimension, id), from arrays of (id, dimension) as meshio writes them."""
    return {(int(pair.flat[1]), int(pair.flat[0])): name for name, pair in fields.items() if pair.size == 2}

"""Which of the arrays on a file's cells holds its tags."""

from collections.abc import Mapping

import numpy as np

from ..raw import BadMesh

# The names of arrays that hold region ids, the likeliest first, and of those that look as if they did.
TAG_NAMES = ("gmsh:physical", "medit:ref", "nastran:ref", "cellentityids", "mat_id", "materialids", "name_to_read")
NOT_TAGS = ("gmsh:geometrical", "vtk", "global", "cell_id", "element_id")


def tag_array(arrays: Mapping[str, np.ndarray], cells: int, chosen: str | None) -> np.ndarray | None:
    """Return the array of tags: the `chosen` one, one that has a mesher's name for them, or the only candidate."""
    whole = {
        name: each.ravel() for name, each in arrays.items() if each.size == cells and (each == np.floor(each)).all()
    }
    if chosen is not None:
        if chosen not in whole:
            raise BadMesh(f"it has no array {chosen!r} of whole numbers on its cells; choose tags from {list(whole)}.")
        return whole[chosen]
    for wanted in TAG_NAMES:
        for name in (name for name in whole if name.lower() == wanted):
            return whole[name]
    names = [name for name, each in whole.items() if not name.lower().startswith(NOT_TAGS) and each.dtype.kind in "iu"]
    if any(not np.array_equal(whole[name], whole[names[0]]) for name in names):
        raise BadMesh(f"any of its arrays {names} may hold the tags; say which, as in tags={names[0]!r}.")
    return whole[names[0]] if names else None


def tag_names(fields: Mapping[str, np.ndarray]) -> dict[tuple[int, int], str]:
    """Return names by (dimension, id), from arrays of (id, dimension) as meshio writes them."""
    return {(int(pair.flat[1]), int(pair.flat[0])): name for name, pair in fields.items() if pair.size == 2}

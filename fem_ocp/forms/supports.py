"""The part of the mesh that a component lives on."""

from typing import Any

import numpy as np
from firedrake import Function, FunctionSpace, dx

from ..internals import added_to_owners
from .numbering import stored_size
from .regions import Domain


class Support:
    """The cells with some `tags`, for a component in a `space`.

    Attributes
    ----------
    indicator
        A Function that is one in those cells, and zero in the others.
    is_outside
        Marks the entries of a Function on the space that none of them touches.
    """

    def __init__(self, space: Any, tags: tuple[int, ...]) -> None:
        mesh = space.mesh()
        self.tags = tags
        self.measure = dx(tags, domain=mesh)
        self._regions = [Domain(mesh).region("cell", mesh.cell_subset(tag)) for tag in tags]
        self.indicator = Function(FunctionSpace(mesh, "DG", 0))
        self.indicator.dat.data_wo[:] = self._touched(self.indicator.function_space())
        self.is_outside = np.repeat(~self._touched(space), space.block_size)
        assert len(self.is_outside) == stored_size(space)

    def _touched(self, space: Any) -> np.ndarray:
        marks = np.zeros((space.node_set.total_size, 1))
        for region in self._regions:
            marks[region.nodes(space)] = 1
        return np.asarray(added_to_owners(space.node_set, marks)[:, 0] > 0)

"""A field at all times, stored as arrays and handed out as Functions."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from firedrake import Function
from petsc4py import PETSc

from ..all_at_once.system.members import Members
from ..forms.assemblers import set_values
from ..forms.numbering import mesh_of, stored_size
from ..internals import WithGeometry


class TimeSeries(Sequence[Function]):
    """One Function per time. Each access makes a new one, so changing it does not change the solution.

    Under an ensemble each member holds its share of the times, and an access is collective.

    Parameters
    ----------
    values
        Gives the owned entries at a time in this member's share.
    """

    def __init__(
        self, name: str, V: WithGeometry, count: int, members: Members, values: Callable[[int], np.ndarray]
    ) -> None:
        self._name, self._V, self._count, self._members = name, V, count, members
        self.local_values = values

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[step] for step in range(self._count)[index]]
        if not -self._count <= operator.index(index) < self._count:
            raise IndexError(f"The {self._name} has the steps 0 to {self._count - 1}, and no step {index}.")
        # In parallel the Functions handed out before stay in memory until this is called.
        PETSc.garbage_cleanup(mesh_of(self._V).comm)
        function = Function(self._V, name=self._name)
        set_values(function, self.values_at(operator.index(index) % self._count))
        return function

    def __repr__(self) -> str:
        return f"<{self._name} at {self._count} times>"

    def values_at(self, step: int) -> np.ndarray:
        """Return the owned entries at any time. Under an ensemble this is collective."""
        members = self._members
        if members.count == 1:
            return self.local_values(step)
        owner = members.owner(step, len(self))
        size = sum(map(stored_size, self._V))
        values = np.array(self.local_values(step)) if members.index == owner else np.empty(size)
        members.across.Bcast(values, root=owner)
        return values

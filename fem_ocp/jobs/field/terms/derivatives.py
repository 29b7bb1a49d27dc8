"""A derivative of the nonlinear terms at every step, from its assemblers to the system's levels."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from ....all_at_once.system.layout import ADJOINT, STATE
from ....all_at_once.system.varying import Entries, Term
from ....forms.assemblers import EntryAssembler
from ..assembly.entries import EntrySeries
from ..assembly.loads import Loads

#: A derivative may be lumped where it is below this share of a time step's diagonal.
SLIGHT = 0.1


def lumped(loads: Loads, assemble: Callable[[str, float], np.ndarray]) -> tuple[list[Term], list[Term]] | None:
    """Return the Jacobian's and the Hessian's terms as their row sums, unless that would slow Newton's method.

    Smooth errors do not notice the lumping. On a fine mesh rough ones do not either, since diffusion outweighs it.
    """
    system = loads.system
    capacity, stiffness, control = map(system.diagonal_of, ("capacity", "stiffness", "control_mass"))
    step = capacity + system.steps.min() * stiffness
    gain = system.comm.allreduce(control.max(initial=0) * system.weights.control.max(), op=MPI.MAX)
    entries = Entries(system.rows, system.rows.diagonal)
    found = []
    for name, factor, weight in (
        ("jacobian_sums", 1.0, 1 / step),
        ("hessian_sums", system.gamma**-0.5, gain / step**2),
    ):
        values = assemble(name, factor)
        largest = np.maximum(values.max(axis=1, initial=0), -values.min(axis=1, initial=0))
        if not system.comm.allreduce((weight * largest <= SLIGHT).all(), op=MPI.LAND):
            return None
        size = system.comm.allreduce(largest.max(initial=0), op=MPI.MAX)
        found.append([Term(entries, (values / size).astype(np.float32), STATE, STATE, size)] if size else [])
    both = [[replace(t, field=ADJOINT), replace(t, equation=ADJOINT, factor=-t.factor)] for t in found[0]]
    return sum(both, []), found[1]


class Derivative:
    """The matrices that any of some `assemblers` give at this member's steps.

    They only steer Newton's method, so single precision does for those whose entries do not cancel.
    """

    def __init__(self, loads: Loads, assemblers: list[EntryAssembler]) -> None:
        self._loads, self._comm, system = loads, loads.system.comm, loads.system
        self.series = EntrySeries(loads.matrices.V.dim(), assemblers, loads.members.across.allgather)
        cancels = loads.samples.anywhere(any(each.has_gradients for each in assemblers))
        self.dtype = np.float64 if cancels else np.float32
        # In this unit, single precision has the range for any of the caller's.
        step = system.diagonal_of("capacity") + system.tau * system.diagonal_of("stiffness")
        self._unit = float(self._comm.allreduce(abs(step).max(initial=0), op=MPI.MAX)) or 1.0

    def _by_levels(self, values: np.ndarray) -> np.ndarray | None:
        if not self._comm.allreduce(bool(values[:, -1:].any() or values.any()), op=MPI.LOR):
            return None
        return self._loads.rows.at_my_rows(values, self._loads.system.scheme.steps)

    def as_jacobian(self, assemble: Callable[[float], np.ndarray]) -> list[Term]:
        """Return the terms in both equations. `assemble` gives a factor times τ times the matrices."""
        symmetric = self._comm.allreduce(self.series.is_symmetric(values := assemble(1 / self._unit)), op=MPI.LAND)
        found = self._by_levels(values)
        return [] if found is None else self._loads.matrices.jacobian_terms(self.series, found, self._unit, symmetric)

    def as_hessian(self, assemble: Callable[[float], np.ndarray]) -> list[Term]:
        """Return the term by which the state drives the adjoint."""
        found = self._by_levels(assemble(1 / (self._unit * self._loads.system.gamma**0.5)))
        return (
            [] if found is None else [Term(*self._loads.matrices.on_rows(self.series, found), STATE, STATE, self._unit)]
        )

"""A derivative of the nonlinear terms at every step, from its assemblers to the system's levels."""

import numpy as np
from mpi4py import MPI

from ...system.layout import STATE
from ...system.varying import Term
from ..assembly.entries import EntryAssembler, EntrySeries
from ..assembly.loads import Loads


class Derivative:
    """The matrices that any of some `assemblers` give at this member's steps.

    They only steer Newton's method, so single precision does for those whose entries do not cancel.
    """

    def __init__(self, loads: Loads, assemblers: list[EntryAssembler]) -> None:
        self._loads, self._comm = loads, loads.system.comm
        self._series = EntrySeries(loads.matrices.V.dim(), assemblers, loads.members.across.allgather)
        cancels = loads.samples.anywhere(any(each.has_gradients for each in assemblers))
        self._dtype = np.float64 if cancels else np.float32
        self._lengths = np.append(0, loads.system.steps)[loads.members.share(loads.system.scheme.steps + 1)]

    def clear(self) -> None:
        """Start anew."""
        self._values = np.zeros((len(self._lengths), len(self._series.row)), self._dtype)
        self._sizes = np.zeros(len(self._lengths))

    def assemble(self, row: int, assembler: EntryAssembler | None) -> None:
        """Set one of my steps. Without an assembler, it is the same as the one before."""
        if assembler is None:
            self._values[row], self._sizes[row] = self._values[row - 1], self._sizes[row - 1]
            return
        entries = self._series.assemble(assembler)
        # Scaled, single precision has the range for any units.
        size = self._sizes[row] = max(entries.max(initial=0), -entries.min(initial=0))
        np.multiply(entries, 1 / (size or 1), out=self._values[row])

    def _by_levels(self) -> tuple[np.ndarray, float] | None:
        """Return τ times the matrices, as (entry, level) and a factor, unless they are zero."""
        rows, system, by_steps = self._loads.rows, self._loads.system, self._values
        del self._values
        sizes = np.nan_to_num(self._sizes * self._lengths, nan=np.inf, posinf=np.inf)
        if not (factor := self._comm.allreduce(sizes.max(initial=0), op=MPI.MAX)):
            return None
        by_steps *= (sizes / factor).astype(self._dtype)[:, None]
        by_rows = rows.gathered(by_steps, system.scheme.steps)
        return rows.to_levels(by_rows, np.empty((by_rows.shape[1], system.layout.levels), self._dtype)), float(factor)

    def as_jacobian(self) -> list[Term]:
        """Return the terms in the state's and the adjoint's equation."""
        symmetric = self._comm.allreduce(self._series.is_symmetric(self._values), op=MPI.LAND)
        found = self._by_levels()
        return self._loads.matrices.jacobian_terms(self._series, *found, symmetric) if found else []

    def as_hessian(self) -> list[Term]:
        """Return the term by which the state drives the adjoint."""
        if not (found := self._by_levels()):
            return []
        factor = found[1] / self._loads.system.gamma**0.5
        return [Term(*self._loads.matrices.on_rows(self._series, found[0]), STATE, STATE, factor)]

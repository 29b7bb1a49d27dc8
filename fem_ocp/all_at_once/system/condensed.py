"""Static condensation of a bounded control whose mass is lumped."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .layout import ADJOINT, CONTROL
from .matrix import AllAtOnceMatrix
from .operators import Operators
from .varying import Entries, Term


def has_lumped_control(system: AllAtOnceMatrix) -> bool:
    """Return whether the control is a third field, and Mc is diagonal."""
    if not system.is_bounded:
        return False
    sums = system.rows.row_sums(abs(system.rows.values["control_mass"]))
    return bool(system.comm.allreduce((sums <= (1 + 1e-13) * system.diagonal_of("control_mass")).all(), op=MPI.LAND))


class Condensed(AllAtOnceMatrix):
    """A `whole` system without its third field, which follows at each node from w = response · p + r/(α hold)."""

    acts_by_term = True

    def __init__(self, whole: AllAtOnceMatrix) -> None:
        rows, self._is_free, self.whole = whole.rows, ~whole.is_fixed, whole
        names = "capacity", "stiffness", "target_mass", "control_mass"
        matrices = {name: rows.as_petsc(rows.apart(rows.values[name], whole.is_fixed)) for name in names}
        operators = Operators.create(**matrices, components=whole.operators.whole.components)
        super().__init__(operators, whole.scheme, whole.gamma, whole.times, whole.running, whole.terminal_weight)
        self._acts = whole.controlled & self._is_free
        self._followed = -1
        self._entries = Entries(rows, rows.diagonal[self._acts])
        self._b_and_x = self.layout.vector(), self.layout.vector()

    def reduce(self, load: PETSc.Vec) -> tuple[PETSc.Vec, PETSc.Vec]:
        """Take the whole system as it is now. Return the right-hand side for a load of its, and room for the answer."""
        whole = self.whole
        fields = self.whole.layout.read(load)
        assert whole.response is not None
        if self._followed != whole.version:
            values = whole.response[self._entries.row]
            values *= whole.hold[self._entries.row, None]
            values *= whole.weights.control
            self.linearise([*whole.additions, Term(self._entries, values, ADJOINT, ADJOINT)])
            self._followed = whole.version
        with self.layout.write(self._b_and_x[0]) as reduced:
            reduced[:] = fields[:, :CONTROL]
            np.subtract(reduced[:, ADJOINT], fields[:, CONTROL], out=reduced[:, ADJOINT], where=self._acts[:, None])
        return self._b_and_x

    def expand(self, load: PETSc.Vec, out: PETSc.Vec) -> None:
        """Set `out`, which may be the load, to the whole answer."""
        whole = self.whole
        assert whole.response is not None
        own = whole.layout.read(load)[:, CONTROL] / whole.hold[:, None]
        own /= whole.weights.control
        with whole.layout.write(out) as fields:
            np.multiply(self.layout.read(self._b_and_x[1]), self._is_free[:, None, None], out=fields[:, :CONTROL])
            np.multiply(whole.response, fields[:, ADJOINT], out=fields[:, CONTROL])
            fields[:, CONTROL] += own

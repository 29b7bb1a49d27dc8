"""The derivatives of the nonlinear parts at every step, as terms of the all-at-once matrix.

They only steer Newton's method. So single precision does for those whose entries do not cancel, and slight ones are
lumped: smooth errors do not notice that, and on a fine mesh rough ones do not either, since diffusion outweighs it.
"""

from collections.abc import Mapping

import numpy as np
from mpi4py import MPI

from ...all_at_once.system.varying import Term
from ...forms import sweeps
from ...forms.derivatives import STATE, direction_of
from .parts import Pair, Part
from .setting import Setting

#: A derivative may be lumped where it is below this share of a time step's diagonal.
SLIGHT = 0.1


class Derivative:
    """The derivative of a vector by the state, in some blocks: a law's Jacobian, or a gradient's Hessian.

    Parameters
    ----------
    reference
        What the constant matrices have of it.
    """

    def __init__(
        self, setting: Setting, pairs: set[Pair], is_hessian: bool, may_lump: bool, reference: np.ndarray | None = None
    ) -> None:
        self._setting = setting
        self._pairs = pairs
        self._is_hessian = is_hessian
        self._reference = reference
        system, space, numbering = setting.system, setting.space, setting.rows.numbering
        is_large = numbering.global_size * system.scheme.steps >= sweeps.SMALLEST_SWEEP
        is_linear = next(iter(numbering.space)).ufl_element().degree() in (1, (1, 1))
        self._may_lump = may_lump and is_large and is_linear
        # In this unit, single precision has the range for any of the caller's.
        step = system.diagonal_of("capacity") + system.tau * system.diagonal_of("stiffness")
        self._size = float(system.comm.allreduce(abs(step).max(initial=0), op=MPI.MAX)) or 1.0
        left = space.state_units / setting.root if is_hessian else space.adjoint_units
        self._factor = float(np.exp(np.log(np.outer(left, space.state_units)).mean())) / self._size

    def terms(self, vector: Part, fields: Mapping[str, np.ndarray]) -> list[Term]:
        """Return its terms for the states and the adjoints in `fields`."""
        matrix = vector.derivative
        if matrix is None or not self._pairs:
            return []
        self._may_lump &= all(each.is_pointwise for each in matrix.blocks if each[:2] in self._pairs)
        if self._may_lump:
            terms = self._as_terms(self._row_sums(vector, fields), is_lumped=True)
            if all(map(self._is_slight, terms[:1])):
                return terms
            self._may_lump = False
        chosen = self._setting.space.couplings(self._pairs).chosen
        cancels = not all(each.is_pointwise for each in matrix.blocks)
        values = matrix.over(self._setting.steps, fields, self._factor, np.float64 if cancels else np.float32, chosen)
        if self._reference is not None:
            self._subtract(values, self._reference if chosen is None else self._reference[chosen], vector)
        return self._as_terms(values, is_lumped=False)

    def _subtract(self, values: np.ndarray, reference: np.ndarray, vector: Part) -> None:
        steps = self._setting.steps
        weights = vector.weights[steps.start : steps.stop]
        if len(weights) and np.ptp(weights) == 0:
            weights = weights[:1]
        values -= np.outer(self._factor * reference, weights).astype(values.dtype)

    def _row_sums(self, vector: Part, fields: Mapping[str, np.ndarray]) -> np.ndarray:
        setting, component = self._setting, self._setting.rows.component_of_entry
        along = vector.of(vector.term.along_or_zero(STATE))
        parts = []
        for column in sorted({column for _, column in self._pairs}):
            rows = [row for row, other in self._pairs if other == column]
            chosen = np.flatnonzero(np.isin(component, rows))
            ones = 1.0 * (component == column)
            parts.append(
                along.over(setting.steps, {**fields, direction_of(STATE): ones}, self._factor, np.float32, chosen)
            )
            if self._reference is not None:
                self._subtract(parts[-1], setting.space.pattern.multiply(self._reference, ones)[chosen], vector)
        return parts[0] if len(parts) == 1 else np.vstack(parts)

    def _as_terms(self, values: np.ndarray, is_lumped: bool) -> list[Term]:
        setting = self._setting
        if not setting.system.comm.allreduce(bool(values[:, -1:].any() or values.any()), op=MPI.LOR):
            return []
        couplings = setting.space.couplings(self._pairs, is_lumped)
        if self._is_hessian:
            return couplings.as_hessian(values, setting.levels, 1 / (self._factor * setting.root), self._size)
        return couplings.as_jacobian(values, setting.levels, 1 / self._factor, self._size)

    def _is_slight(self, term: Term) -> bool:
        system = self._setting.system
        step = system.inertia / system.layout.levels + system.steps.min() * abs(system.diagonal_of("stiffness"))
        if self._is_hessian:
            control = system.comm.allreduce(system.diagonal_of("control_mass").max(initial=0), op=MPI.MAX)
            step = step**2 / (control * system.weights.control.max())
        largest = np.maximum(term.values.max(axis=1, initial=0), -term.values.min(axis=1, initial=0))
        return bool(system.comm.allreduce((self._size * largest <= SLIGHT * step[term.entries.row]).all(), op=MPI.LAND))

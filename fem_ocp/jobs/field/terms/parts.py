"""The two places at which nonlinear laws act: each step's mean state, and for the enthalpy its two ends."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ....all_at_once.system.layout import ADJOINT, STATE
from ....all_at_once.system.readings import starts
from ....all_at_once.system.sparse import linear_combination
from ....all_at_once.system.varying import Term
from ....data.samples import Samples
from ....forms import assemblers as forms
from ..assembly.ends import EndSolves
from ..assembly.loads import Loads
from .derivatives import Derivative, lumped
from .laws import Assemblers, NonlinearKernels

#: Smooth terms keep their derivatives while state and adjoint have changed by less than this fraction of their range.
UNCHANGED = 2e-2


class StepTerms:
    """τF(y) in the state's equation and τ(F′(y)ᵀp + Φ′(y)) in the adjoint's, at each step's mean state.

    Attributes
    ----------
    steps, fields
        This member's steps, and the y and p (owned node, step) of the last evaluation.
    width
        That of the rounded kinks, in the caller's unit.
    """

    def __init__(self, kernels: NonlinearKernels, loads: Loads) -> None:
        self.kernels, self._loads, self.width = kernels, loads, 0.0
        self._system, self._rows, self._samples = loads.system, loads.rows, loads.samples
        self.steps = [step for step in loads.members.share(self._system.scheme.steps + 1) if step]
        self._by_time = [kernels.samples_at(self._samples, step) for step in self.steps]
        self._levels = np.array(self.steps, int) - 1
        self._root = self._system.gamma**0.5
        self._counts, self._weights = (
            self._system.scheme.running_weights()[self._levels],
            self._system.steps[self._levels],
        )
        self._derivatives: list[Derivative] = []
        self._derived_at: tuple[list[np.ndarray], float] | None = None

    @cached_property
    def has_kinks(self) -> bool:
        """Whether they have any that can be rounded."""
        return self._samples.anywhere(any(each.has_kinks for each in self._all()))

    @cached_property
    def _may_lump(self) -> bool:
        V = self._loads.matrices.V
        if V.dim() * self._system.scheme.steps < forms.SMALLEST_SWEEP or V.ufl_element().degree() not in (1, (1, 1)):
            return False
        return not self._samples.anywhere(not all(each.is_pointwise for each in self._all()))

    def _all(self) -> list[Assemblers]:
        steps = {tuple(map(id, samples)): step for step, samples in zip(self.steps, self._by_time, strict=True)}
        return list(dict.fromkeys(self.kernels.at(self._samples, step, self.width) for step in steps.values()))

    def assemble(self, name: str, factor: float = 1.0, matrix: Derivative | None = None) -> np.ndarray:
        """Return what one of the `Assemblers` gives as (row, my steps), times a factor and the steps' weights."""
        kernels = self.kernels
        if not self.steps:
            return np.zeros((len(matrix.series.row), 0), matrix.dtype) if matrix else np.zeros((self._rows.nodes, 0))

        def assemble(assemblers: Assemblers, varying: forms.Varying, weights: np.ndarray) -> Any:
            chosen = getattr(assemblers.rounded if self.width else assemblers, name)
            if matrix:
                return matrix.series.over_time(chosen, varying, weights, matrix.dtype)
            return chosen.over_time(varying, weights)

        kernels.width.assign(self.width)
        varying = {kernels.y: self.fields[0]}
        if name not in ("state", "cost", "jacobian", "jacobian_sums"):
            varying |= {kernels.p: self.fields[1], kernels.counts: self._counts[None]}
        comm = self._loads.matrices.V.mesh().comm
        return kernels.evaluator.over_time(self._by_time, comm, factor * self._weights, varying, assemble)

    def by_levels(self, name: str, factor: float = 1.0) -> np.ndarray:
        """Return the same on the system's free rows and levels."""
        values = self._rows.at_my_rows(self.assemble(name, factor)[self._rows.kept], self._system.scheme.steps)
        values[self._rows.is_fixed] = 0
        return values

    def evaluate(self, fields: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the terms of the adjoint's and of the state's equation, for a vector's fields."""
        loads = self._loads
        self.fields = [loads.states(fields[:, STATE], self._system.scheme.stencil), loads.on_nodes(fields[:, ADJOINT])]
        return self.by_levels("adjoint"), self.by_levels("state", self._root)

    def cost(self) -> float:
        """Return Στ Φ."""
        mine = (
            self.assemble("cost")[0, self._counts > 0].sum()
            if self.kernels.names[1] in self._samples and self.steps
            else 0
        )
        return float(self._loads.members.across.allreduce(mine))

    def agrees(self, name: str, again: Samples) -> bool:
        """Return whether other samples of one argument have the same values, at the last evaluation's state."""
        kernels = self.kernels
        comm = self._loads.matrices.V.mesh().comm
        place = self.kernels.names.index(name)
        for column, (step, used) in enumerate(zip(self.steps, self._by_time, strict=True)):
            if comm.allreduce(again[name][step].equals(used[place]), op=MPI.LAND):
                continue
            # UFL orders operands by their counts, so one callable can write one form in two ways.
            kernels.y.dat.data_wo[:] = self.fields[0][:, column]
            first, second = (
                np.array(getattr(kernels.evaluator.loaded(*each), ("state", "cost")[place])())
                for each in (used, [*used[:place], again[name][step], *used[place + 1 :]])
            )
            if not comm.allreduce(abs(first - second).sum()) <= 1e-9 * comm.allreduce(abs(first).sum()):
                return False
        return True

    def has_moved(self, spread: float, renew: bool) -> bool:
        """Return whether the derivatives are out of date."""
        if self._derived_at is None or self._derived_at[1] != self.width:
            return True
        if self._derived_at[0] is self.fields:
            return False
        if renew or self.has_kinks:
            return True
        changes = (now - then for now, then in zip(self.fields, self._derived_at[0], strict=True))
        sizes = np.array([max(each.max(initial=0), -each.min(initial=0)) for each in (*changes, self.fields[1])])
        self._system.comm.Allreduce(MPI.IN_PLACE, sizes, op=MPI.MAX)
        return bool(sizes[0] * self._root > UNCHANGED * spread or sizes[1] > UNCHANGED * sizes[2])

    def derivatives(self) -> tuple[list[Term], list[Term]]:
        """Return the Jacobian with its transpose, and the Lagrangian's second derivative."""
        was_rounded = self._derived_at and bool(self._derived_at[1])
        self._derived_at = (self.fields, self.width)
        if self._may_lump and (terms := lumped(self._loads, self.by_levels)):
            return terms
        self._may_lump = False
        if not self._derivatives or was_rounded != bool(self.width):
            self._derivatives = [
                Derivative(self._loads, [getattr(each, name) for each in self._all()])
                for name in ("jacobian", "hessian")
            ]
        first, second = self._derivatives
        jacobian = first.as_jacobian(partial(self.assemble, "jacobian", matrix=first))
        return jacobian, second.as_hessian(partial(self.assemble, "hessian", matrix=second))

    def _at_time(self, state: np.ndarray, step: int) -> tuple[Assemblers, PETSc.Mat]:
        """Return the assemblers for one state, and their Jacobian's transpose on the system's rows."""
        kernels, matrices = self.kernels, self._loads.matrices
        kernels.y.dat.data_wo[:], kernels.p.dat.data_wo[:] = state, 0
        kernels.counts.assign(1)
        assemblers = kernels.at(self._samples, step)
        entries = np.nan_to_num(assemblers.jacobian(), posinf=0, neginf=0)
        return assemblers, matrices.transposed_on_rows(matrices.from_entries(assemblers.jacobian, entries))

    def complete_ends(self, ends: EndSolves) -> None:
        """Backward Euler's p⁰ has these terms at y⁰."""
        if self._system.scheme.theta == 1:
            assemblers, jacobian = self._at_time(self._loads.initial_state, 0)
            load = assemblers.adjoint()[self._rows.mine]
            ends.first_adjoint_load -= ends.steps[0] * np.nan_to_num(load, posinf=0, neginf=0)
            ends.first_addition = linear_combination(*((1.0, each) for each in (ends.first_addition, jacobian) if each))


class Enthalpy(StepTerms):
    """E(yᵏ) − E(yᵏ⁻¹) in the state's equation, where E is what the enthalpy has beyond the constant capacity."""

    def __init__(self, kernels: NonlinearKernels, loads: Loads) -> None:
        super().__init__(kernels, loads)
        # Crank–Nicolson's time difference magnifies rough errors.
        self._may_lump = self._system.scheme.theta == 1 and self._may_lump
        self._weights = np.ones(len(self.steps))

    def evaluate(self, fields: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        loads, theta, means = self._loads, self._system.scheme.theta, fields[:, STATE]
        ends = means if theta == 1 else 2 * means - starts(means.T, theta).T
        drops = -np.diff(fields[:, ADJOINT], append=0)
        self.fields = [loads.states(ends, lambda step: [(step, 1.0)]), loads.on_nodes(drops)]
        gradient = self.by_levels("adjoint")
        values = self.by_levels("state", self._root)
        self.kernels.y.dat.data_wo[:] = loads.initial_state
        first = self.kernels.at(self._samples, 1, self.width).state()[self._rows.mine] * ~self._rows.is_fixed
        gradient = gradient if theta == 1 else 2 * gradient - starts(gradient.T, theta, transposed=True).T
        return gradient, np.diff(values, prepend=self._root * first[:, None])

    def derivatives(self) -> tuple[list[Term], list[Term]]:
        jacobian, hessian = super().derivatives()
        hessian = [replace(term, is_at_ends=self._system.scheme.theta < 1) for term in hessian]
        return [replace(term, is_capacity=True) for term in jacobian], hessian

    def complete_ends(self, ends: EndSolves) -> None:
        """Backward Euler's p⁰ has the capacity at y⁰, and Crank–Nicolson's p(T) that at y(T)."""
        members, steps = self._loads.members, self._system.scheme.steps
        last = members.across.bcast(self.fields[0][:, -1:], root=members.owner(steps, steps + 1))[:, 0]
        ends.more_capacity = self._at_time(self._loads.initial_state if self._system.scheme.theta == 1 else last, 1)[1]

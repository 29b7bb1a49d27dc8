"""J's terms in a control field beyond γ's: its rate of change, its gradient and its magnitude."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sparse
import ufl
from firedrake import TestFunction, TrialFunction

from ..common.priors import SPARSITY
from ..data.evaluators import frozen
from ..data.measures import integral, times
from ..data.samples import Samples
from ..data.statement import Statement
from ..forms.assemblers import whole_matrix
from ..forms.components import Component


class FieldCosts:
    """Those of one component, as matrices on all ranks' entries. A control is (step, entry)."""

    def __init__(self, statement: Statement, samples: Samples, component: Component) -> None:
        self._space = component.space
        self._measure = frozen(samples.first(component.key("control_measure")))
        self._gamma = statement.numbers()[0]
        self._rate, self._smoothing, self._sparsity = statement.field_weights(component)
        self._lengths = np.diff(samples.times)
        self._paid = self._lengths.copy()
        self._paid[-1] *= statement.pays_last_step(samples)

    def _matrix(self, product: Any) -> sparse.csr_array:
        integrand = product(TrialFunction(self._space), TestFunction(self._space))
        return whole_matrix(self._space, integral(integrand, self._measure))

    @cached_property
    def mass(self) -> sparse.csr_array:
        """The mass matrix of the control's measure."""
        return self._matrix(times)

    @cached_property
    def stiffness(self) -> sparse.csr_array:
        """The matrix of the gradient's square, which on a surface has only the gradient along it."""
        if not self._smoothing:
            return 0 * self.mass
        u, v = (ufl.grad(each(self._space)) for each in (TrialFunction, TestFunction))
        n = ufl.FacetNormal(self._space.mesh())
        form = ufl.Form([])
        for each in self._measure.integrals():
            square = ufl.inner(u, v)
            if each.integral_type() != "cell":
                square -= ufl.inner(ufl.dot(u, n), ufl.dot(v, n))
            form += integral(square, ufl.Form([each]))
        return whole_matrix(self._space, form)

    @cached_property
    def _differences(self) -> sparse.csr_array:
        """The matrix in time of Σ (uᵏ − uᵏ⁻¹)²/τₖ."""
        count = len(self._lengths)
        change = sparse.eye_array(count - 1, count, k=1) - sparse.eye_array(count - 1, count)
        return sparse.csr_array(change.T @ sparse.diags_array(1 / self._lengths[1:]) @ change)

    @property
    def squares(self) -> dict[str, tuple[sparse.csr_array, sparse.csr_array]]:
        """By name, each quadratic term's matrix in time and its matrix in space."""
        found = {}
        if self._rate:
            found["control's rate"] = self._rate * self._differences, self.mass
        if self._smoothing:
            found["control's gradient"] = sparse.diags_array(self._smoothing * self._paid).tocsr(), self.stiffness
        return found

    @property
    def magnitudes(self) -> np.ndarray:
        """The weights (step, entry) of the control's absolute values."""
        return np.outer(self._sparsity * self._paid, self.mass.sum(axis=1))

    def modes(self) -> tuple[Any, np.ndarray, float]:
        """Return Q, λ and β such that, with γ's, the quadratic terms are λₖ M + βK on column k of Q."""
        root = np.sqrt(self._lengths)
        if not self._rate:
            return sparse.diags_array(1 / root), np.full(len(root), self._gamma), self._smoothing
        rates, vectors = np.linalg.eigh(self._rate * self._differences.toarray() / np.outer(root, root))
        return vectors / root[:, None], self._gamma + rates.clip(0), self._smoothing

    def parts(self, control: np.ndarray) -> dict[str, float]:
        """Return the terms by name."""
        found = {
            name: float(np.vdot(in_time @ control, (in_space @ control.T).T) / 2)
            for name, (in_time, in_space) in self.squares.items()
        }
        return found | ({SPARSITY: float(np.vdot(self.magnitudes, abs(control)))} if self._sparsity else {})

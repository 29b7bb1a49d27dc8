"""The all-at-once optimality system, which is never assembled."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ...kernels import compiled
from ...time.levels import Levels
from ...time.steps import step_lengths
from .layout import ADJOINT, CONTROL, STATE, Layout
from .operators import Operators
from .readings import Readings
from .varying import Term

STATE_MATRICES = ("capacity", "stiffness", "target_mass")
ADJOINT_MATRICES = ("capacity", "stiffness_transposed", "control_mass")


@dataclass
class Weights:
    """What multiplies Mt, K and Mc at each level, and the term `terminal` · end endᵀ ⊗ Mt."""

    target: np.ndarray
    step: np.ndarray
    control: np.ndarray
    end: np.ndarray
    terminal: float
    theta: float

    def for_kernels(self, kernels: compiled.Kernels) -> dict[str, Any]:
        """Return the members of a `compiled.System`."""
        levels = len(self.step)
        arrays = {
            name: np.pad(getattr(self, name), (0, -levels % kernels.lanes)).astype(kernels.dtype)
            for name in ("target", "step", "control", "end")
        }
        return arrays | {"terminal": self.terminal, "theta": self.theta, "levels": levels}


def matrices_for_kernels(
    values: dict[str, np.ndarray], dtype: np.dtype, unit: float, is_read: np.ndarray | slice, has_control: bool
) -> dict[str, Any]:
    """Return the members of a `compiled.System`, times `unit`.

    The kernels are faster if C, Mt and Mc are one matrix. They need agree only on the entries that are read for all.
    """
    names = ["capacity", "target_mass", "control_mass"]
    mass = values[names[1 + has_control]]
    if all(
        values[n] is mass or np.allclose(values[n][is_read], mass[is_read], 1e-13, 0) for n in names[: 2 + has_control]
    ):
        values = values | dict.fromkeys(names, mass)
    distinct = {id(entries): entries for entries in values.values()}
    if unit != 1 or dtype != np.float64:
        distinct = {key: (unit * entries).astype(dtype) for key, entries in distinct.items()}
    state, adjoint = (tuple(distinct[id(values[n])] for n in names) for names in (STATE_MATRICES, ADJOINT_MATRICES))
    return {"state": state, "adjoint": adjoint}


class AllAtOnceMatrix:
    """The Python context of the matrix

        [ αW⊗Mt + β eeᵀ⊗Mt    𝒯ᵀ  ]      𝒯 = D⊗C + τ⊗K,  α = τ/√γ,  β = terminal_weight/√γ,
        [        −𝒯         α⊗Mc ]

    whose unknowns are the levels of √γ y and of p. τ and α are diagonal. The scheme gives the time difference D, the
    weights W of the running target, and the weights e that make y(T). kernels/system.h adds the third field.

    Parameters
    ----------
    running
        Whether there is a running target.
    terms
        What varies in time.
    is_fixed
        Given if the control is bounded, and so a third field. It marks the rows that are Dirichlet nodes.
    """

    #: Whether one of the terms takes the place of α⊗Mc.
    acts_by_term = False

    def __init__(
        self,
        operators: Operators,
        scheme: Levels,
        gamma: float,
        times: np.ndarray,
        running: bool = True,
        terminal_weight: float = 0.0,
        terms: Sequence[Term] = (),
        is_fixed: np.ndarray | None = None,
    ) -> None:
        self.operators, self.scheme, self.gamma, self.times = operators, scheme, gamma, times
        self.final_time = float(times[-1])
        self.terminal_weight = terminal_weight
        self.is_fixed = is_fixed
        self.steps = step_lengths(times)
        self.tau = self.final_time / scheme.steps
        self.alpha = self.tau / gamma**0.5
        self.running = running * scheme.running_weights()
        step = self.steps[: scheme.levels]
        end = scheme.end_weights()
        terminal = terminal_weight / gamma**0.5
        target = self.running * step / gamma**0.5
        if scheme.theta == 1:
            target = target + terminal * end
            terminal = 0.0
        self.weights = Weights(target, step, step / gamma**0.5, end, terminal, scheme.theta)
        self.rows = operators.whole.rows
        self.layout = Layout(self.rows.rows, scheme.levels, self.rows.comm, 2 if is_fixed is None else 3)
        self.comm = self.rows.comm.tompi4py()
        self.kernels = compiled.Kernels(np.float64, self.comm)
        #: The entries that join free nodes. State and adjoint vanish at the others.
        self.free_entries = slice(None) if is_fixed is None else ~self.rows.touches(is_fixed)
        has_control = not self.acts_by_term
        self._constant: dict[str, Any] = self.weights.for_kernels(self.kernels) | {"pattern": self.rows.pattern}
        self._constant |= matrices_for_kernels(self.rows.values, self.kernels.dtype, 1, self.free_entries, has_control)
        self._constant["control"] *= has_control
        self.own_terms = self.terms = list(terms)
        self.response = None if is_fixed is None else np.zeros((self.layout.rows, scheme.levels))
        #: Counts the changes that a preconditioner must follow.
        self.version = 0
        #: Sensors' readings that join steps. `terms` has them lumped, which is all that a preconditioner sees.
        self.readings: Readings | None = None

    def linearise(self, terms: Sequence[Term]) -> None:
        """Add Newton's terms to the matrix's own, in the place of the last ones, and note any change of `response`."""
        self.terms = [*self.own_terms, *terms]
        self.version += 1

    @property
    def is_uniform(self) -> bool:
        """Whether it is the paper's matrix: the same at every level, with Mt = Mc."""
        matrices, weights = self.operators.matrices, self.weights
        return (
            matrices["target_mass"] is matrices["control_mass"]
            and not (self.terms or weights.terminal or self.layout.fields > CONTROL or self.acts_by_term)
            and np.array_equal(weights.target, np.full_like(weights.target, weights.control[0]))
            and np.array_equal(weights.target, weights.control)
        )

    @cached_property
    def controlled(self) -> np.ndarray:
        """Marks the rows on which the control acts."""
        return np.asarray(self.diagonal_of("control_mass") > 0)

    @cached_property
    def hold(self) -> np.ndarray:
        """The third equation's diagonal: that of Mc, or any positive one where the control does not act."""
        return np.where(self.controlled, self.diagonal_of("control_mass"), self.diagonal_of("capacity"))

    def diagonal_of(self, name: str) -> np.ndarray:
        """Return the diagonal of a matrix in space."""
        return np.asarray(self.rows.values[name][self.rows.diagonal])

    def as_petsc(self) -> PETSc.Mat:
        """Return a PETSc matrix with this context."""
        matrix = PETSc.Mat().createPython((self.layout.sizes, self.layout.sizes), self, comm=self.layout.comm)
        return matrix.setUp()

    def createVecs(self, matrix: PETSc.Mat) -> tuple[PETSc.Vec, PETSc.Vec]:
        """Return vectors that the matrix maps from and to."""
        return tuple(PETSc.Vec().createMPI(self.layout.sizes, comm=self.layout.comm) for _ in range(2))

    def mult(self, matrix: PETSc.Mat | None, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y = A x."""
        self._apply("multiply", self.terms, self.response, x, None, y)

    def multTranspose(self, matrix: PETSc.Mat | None, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y = Aᵀx. The blocks on the diagonal are symmetric and the rest is skew, so Aᵀ = J A J."""
        self.require_transposable()
        mirrored = x.copy()
        self.layout.negate_adjoint(mirrored)
        self.mult(matrix, mirrored, y)
        self.layout.negate_adjoint(y)
        mirrored.destroy()

    def require_transposable(self) -> None:
        """Refuse the transpose with a third field, whose equation is a projection's and has no such symmetry."""
        if self.layout.fields > CONTROL:
            raise ValueError(
                "This ksp_type needs the matrix's transpose, which a problem with control_bounds does not have; use "
                "fgmres, gmres or bcgs."
            )

    def residual(self, b: PETSc.Vec, x: PETSc.Vec, out: PETSc.Vec, linearised: bool = True) -> None:
        """Set out = b − Ax, with Newton's terms and `response`, or else with none and ones."""
        parts = (self.terms, self.response) if linearised else (self.own_terms, None)
        self._apply("multiply", *parts, x, self.layout.read(b), out)

    def multiply_terms(self, terms: Sequence[Term], x: PETSc.Vec, out: PETSc.Vec) -> None:
        """Set out to some terms alone times x."""
        self._apply("multiply_terms", terms, None, x, None, out)

    def _apply(
        self,
        kernel: str,
        terms: Sequence[Term],
        response: np.ndarray | None,
        x: PETSc.Vec,
        b: np.ndarray | None,
        out: PETSc.Vec,
    ) -> None:
        layout = self.layout
        fields = self.layout.read(x)
        with PETSc.Log.Event("OCPProduct"), layout.write(out) as result:
            system = compiled.System(
                **self._constant,
                response=response,
                hold=self.hold,
                is_fixed=self.is_fixed,
                terms=compiled.struct_array([term.for_kernels() for term in terms]),
                term_count=len(terms),
                fields=layout.fields,
                width=layout.levels,
            )
            arguments = system, fields, self.rows.halo.ghosts_of(fields), b, result
            self.kernels.over_rows(kernel, layout.rows, layout.fields * layout.levels, *arguments)
            if kernel == "multiply" and (readings := self.readings):
                series = readings.series(fields[:, STATE])
                beyond = (readings.pulls(readings.of(series)) - readings.lumped * series) / self.gamma**0.5
                readings.add(beyond if b is None else -beyond, result[:, STATE])

    def largest_by_row(self, x: PETSc.Vec) -> np.ndarray:
        """Return the largest magnitude over time, by (row, field)."""
        fields = self.layout.read(x)
        largest = np.empty(self.layout.shape[:2])
        self.kernels.over_rows("largest_by_row", largest.size, self.layout.levels, fields, self.layout.levels, largest)
        return largest

    def field_sizes(self, x: PETSc.Vec) -> np.ndarray:
        """Return the largest magnitudes of √γ y, of p, and of γu where the control acts."""
        largest = self.largest_by_row(x)
        parts = largest[:, STATE], largest[:, ADJOINT], largest[self.controlled, -1]
        sizes = np.nan_to_num([part.max(initial=0) for part in parts], nan=np.inf, posinf=np.inf)
        self.comm.Allreduce(MPI.IN_PLACE, sizes, op=MPI.MAX)
        return np.asarray(sizes)

    @cached_property
    def _block_sizes(self) -> np.ndarray:
        """The sum of the magnitudes in each row, by (row, equation, field), but for what varies in time."""
        sums = {name: self.rows.row_sums(abs(entries)) for name, entries in self.rows.values.items()}
        weights = self.weights
        difference = 2 if weights.theta == 1 else 4 * self.layout.levels**0.5
        stepping = difference * sums["capacity"] + weights.step.max() * sums["stiffness"]
        tracking = (weights.target.max() + difference * weights.terminal) * sums["target_mass"]
        control = weights.control.max() * sums["control_mass"]
        return np.stack([tracking, stepping, stepping, control], axis=1).reshape(-1, 2, 2)

    def rounding(self, x: PETSc.Vec) -> np.ndarray:
        """Estimate what rounding leaves in the first two equations' residuals at x, by (row, equation)."""
        largest = self.largest_by_row(x)
        blocks = self._block_sizes.copy()
        for term in self.terms:
            has_diagonal = term.entries.diagonal >= 0
            diagonal = abs(term.at(term.entries.diagonal[has_diagonal])).max(axis=1)
            blocks[has_diagonal, term.equation, term.field] += 2 * diagonal
        top = blocks[:, 0, 0] * largest[:, STATE] + blocks[:, 0, 1] * largest[:, ADJOINT]
        bottom = blocks[:, 1, 0] * largest[:, STATE] + blocks[:, 1, 1] * largest[:, 1:].max(axis=1)
        return np.finfo(float).eps * np.column_stack([top, bottom])

    @cached_property
    def condition(self) -> np.ndarray:
        """Estimate by row how much larger the matrix is than its action on the slowest mode."""
        capacity = self.diagonal_of("capacity")
        weights = self.weights
        coupling = np.sqrt(self.diagonal_of("target_mass") * self.diagonal_of("control_mass"))
        is_free = self.response is None and not self.acts_by_term
        slowest = capacity / self.layout.levels + weights.target.min() * coupling * is_free
        return np.asarray(self._block_sizes[:, 0, 1] / slowest)

    def view(self, matrix: PETSc.Mat, viewer: PETSc.Viewer) -> None:
        """Describe the system."""
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            viewer.printfASCII(
                f"all-at-once optimality system, {self.scheme.name}: {self.operators.size} rows x "
                f"{self.layout.levels} levels x {self.layout.fields} fields, gamma={self.gamma:g}, tau={self.tau:g}\n"
            )

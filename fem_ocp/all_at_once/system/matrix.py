"""The all-at-once optimality system, which is never assembled."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from ...kernels import compiled
from ...time.levels import Levels
from ...time.steps import step_lengths
from .layout import ADJOINT, CONTROL, STATE, Layout
from .operators import Operators
from .readings import Addition, Readings
from .varying import Term

STATE_MATRICES = ("capacity", "stiffness", "target_mass")
ADJOINT_MATRICES = ("capacity_transposed", "stiffness_transposed", "control_mass")
#: A component's errors are measured against at least this share of the largest one. Their units are balanced.
LEAST_SHARE = 1e-4


@dataclass
class Weights:
    """What multiplies Mt, K and Mc at each level, and the term `terminal` · end endᵀ ⊗ Mt.

    `target` and `terminal` have the component as their first axis.
    """

    target: np.ndarray
    step: np.ndarray
    control: np.ndarray
    end: np.ndarray
    terminal: np.ndarray
    theta: float

    @property
    def heaviest_target(self) -> np.ndarray:
        """By component, the largest weight of Mt at any level."""
        return np.asarray(self.target.max(axis=1))

    def for_kernels(self, kernels: compiled.Kernels) -> dict[str, Any]:
        """Return the members of a `compiled.System`."""
        levels = len(self.step)
        members: dict[str, Any] = {"terminal": self.terminal.astype(kernels.dtype), "components": len(self.terminal)}
        for name in ("target", "step", "control", "end"):
            values = getattr(self, name)
            members[name] = np.zeros((*values.shape[:-1], levels + -levels % kernels.lanes), kernels.dtype)
            members[name][..., :levels] = values
        return members | {"theta": self.theta, "levels": levels}


def matrices_for_kernels(
    values: dict[str, np.ndarray], dtype: np.dtype, unit: float, is_read: np.ndarray | slice, has_control: bool
) -> dict[str, Any]:
    """Return the members of a `compiled.System`, times `unit`.

    The kernels are faster if C, Mt and Mc are one matrix. They need agree only on the entries that are read for all.
    """
    names = ["capacity", "capacity_transposed", "target_mass", "control_mass"]
    *others, mass = (values[name] for name in names[: 3 + has_control])
    if all(each is mass or np.allclose(each[is_read], mass[is_read], 1e-13, 0) for each in others):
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
    running, terminal_weight
        Whether there is a running target, and the terminal one's weight: for each component, or for all.
    is_fixed
        Marks any rows that are Dirichlet nodes. They are there for their control, or for their node's other components.
    is_bounded
        Whether the control is, and so is a third field.

    Attributes
    ----------
    terms
        All additions as a preconditioner sees them.
    """

    #: Whether one of the terms takes the place of α⊗Mc.
    acts_by_term = False

    def __init__(
        self,
        operators: Operators,
        scheme: Levels,
        gamma: float,
        times: np.ndarray,
        running: np.ndarray | bool = True,
        terminal_weight: np.ndarray | float = 0.0,
        is_fixed: np.ndarray | None = None,
        is_bounded: bool = False,
    ) -> None:
        self.rows = operators.whole.rows
        self.components = operators.components
        self.operators, self.scheme, self.gamma, self.times = operators, scheme, gamma, times
        self.final_time = float(times[-1])
        self.running = np.full(self.components.count, running)
        self.terminal_weight = np.full(self.components.count, terminal_weight, float)
        self.is_fixed = np.zeros(self.rows.rows, bool) if is_fixed is None else is_fixed
        self.is_bounded = is_bounded
        self.steps = step_lengths(times)
        self.tau = self.final_time / scheme.steps
        self.alpha = self.tau / gamma**0.5
        step = self.steps[: scheme.levels]
        end = scheme.end_weights()
        terminal = self.terminal_weight / gamma**0.5
        target = np.outer(self.running, scheme.running_weights() * step / gamma**0.5)
        if scheme.theta == 1:
            target = target + np.outer(terminal, end)
            terminal = 0 * terminal
        self.weights = Weights(target, step, step / gamma**0.5, end, terminal, scheme.theta)
        self.layout = Layout(self.rows.rows, scheme.levels, self.rows.comm, 2 + is_bounded)
        self.comm = self.rows.comm.tompi4py()
        self.kernels = compiled.Kernels(np.float64, self.comm)
        #: The entries that join free nodes. State and adjoint vanish at the others.
        self.free_entries = ~self.rows.touches(self.is_fixed) if is_bounded else slice(None)
        has_control = not self.acts_by_term
        self._constant: dict[str, Any] = self.weights.for_kernels(self.kernels) | {"pattern": self.rows.pattern}
        self._constant |= matrices_for_kernels(self.rows.values, self.kernels.dtype, 1, self.free_entries, has_control)
        self._constant["control"] *= has_control
        self.own_additions: list[Addition] = []
        self.additions: list[Addition] = []
        self.terms: list[Term] = []
        self.response = np.zeros((self.layout.rows, scheme.levels)) if is_bounded else None
        #: Counts the changes that a preconditioner must follow.
        self.version = 0

    def include(self, additions: Sequence[Addition]) -> None:
        """Add what varies in time, or the sensors, for good."""
        self.additions = self.own_additions = [*self.own_additions, *additions]
        self.terms = _as_terms(self.additions)

    def linearise(self, additions: Sequence[Addition]) -> None:
        """Add Newton's terms to the matrix's own, in the place of the last ones, and note any change of `response`."""
        self.additions = [*self.own_additions, *additions]
        self.terms = _as_terms(self.additions)
        self.version += 1

    @property
    def is_uniform(self) -> bool:
        """Whether it is the paper's matrix: the same at every level, with Mt = Mc."""
        matrices, weights = self.operators.matrices, self.weights
        return (
            matrices["target_mass"] is matrices["control_mass"]
            and self.components.count == 1
            and not (self.additions or weights.terminal.any() or self.is_bounded or self.acts_by_term)
            and np.array_equal(weights.target, np.full_like(weights.target, weights.control[0]))
            and np.array_equal(weights.target[0], weights.control)
        )

    @cached_property
    def controlled(self) -> np.ndarray:
        """Marks the rows on which the control acts."""
        return np.asarray(self.diagonal_of("control_mass") > 0)

    @cached_property
    def hold(self) -> np.ndarray:
        """The third equation's diagonal: that of Mc, or any positive one where the control does not act."""
        return np.where(self.controlled, self.diagonal_of("control_mass"), self.inertia)

    @cached_property
    def inertia(self) -> np.ndarray:
        """The diagonal of C. An algebraic component has what its stiffness is to the smoothest mode in one step."""
        capacity = self.diagonal_of("capacity")
        return np.where(capacity > 0, capacity, self.tau * abs(self.diagonal_of("stiffness")) / self.rows.size)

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
        self._apply("multiply", self.additions, self.response, x, None, y)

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
        parts = (self.additions, self.response) if linearised else (self.own_additions, None)
        self._apply("multiply", *parts, x, self.layout.read(b), out)

    def multiply_terms(self, additions: Sequence[Addition], x: PETSc.Vec, out: PETSc.Vec) -> None:
        """Set out to some additions alone times x."""
        self._apply("multiply_terms", additions, None, x, None, out)

    def _apply(
        self,
        kernel: str,
        additions: Sequence[Addition],
        response: np.ndarray | None,
        x: PETSc.Vec,
        b: np.ndarray | None,
        out: PETSc.Vec,
    ) -> None:
        layout = self.layout
        fields = self.layout.read(x)
        terms = [each for each in additions if isinstance(each, Term)]
        with PETSc.Log.Event("OCPProduct"), layout.write(out) as result:
            system = compiled.System(
                **self._constant,
                response=response,
                hold=self.hold,
                is_fixed=self.is_fixed if self.is_bounded else None,
                terms=compiled.struct_array([term.for_kernels() for term in terms]),
                term_count=len(terms),
                fields=layout.fields,
                width=layout.levels,
            )
            arguments = system, fields, self.rows.halo.ghosts_of(fields), b, result
            self.kernels.over_rows(kernel, layout.rows, layout.fields * layout.levels, *arguments)
            for readings in (each for each in additions if isinstance(each, Readings)):
                readings.add_product(fields[:, STATE], 1.0 if b is None else -1.0, result[:, STATE])

    def largest_by_row(self, x: PETSc.Vec) -> np.ndarray:
        """Return the largest magnitude over time, by (row, field)."""
        fields = self.layout.read(x)
        largest = np.empty(self.layout.shape[:2])
        self.kernels.over_rows("largest_by_row", largest.size, self.layout.levels, fields, self.layout.levels, largest)
        return largest

    def field_sizes(self, x: PETSc.Vec) -> np.ndarray:
        """Return the largest magnitudes (field, component) of √γ y, of p, and of γu where the control acts."""
        largest = self.largest_by_row(x)
        fields = largest[:, STATE], largest[:, ADJOINT], np.where(self.controlled, largest[:, -1], 0)
        return np.asarray(self.rows.largest_by_component(np.column_stack(fields)).T.clip(0))

    @cached_property
    def _block_sizes(self) -> np.ndarray:
        """The sum of the magnitudes in each row, by (row, equation, field), but for what varies in time."""
        sums = {name: self.rows.row_sums(abs(entries)) for name, entries in self.rows.values.items()}
        weights = self.weights
        difference = 2 if weights.theta == 1 else 4 * self.layout.levels**0.5
        stepping = difference * sums["capacity"] + weights.step.max() * sums["stiffness"]
        tracking = self.rows.by_rows(weights.heaviest_target + difference * weights.terminal) * sums["target_mass"]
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
        weights = self.weights
        coupling = np.sqrt(self.diagonal_of("target_mass") * self.diagonal_of("control_mass"))
        is_free = self.response is None and not self.acts_by_term
        slowest = self.inertia / self.layout.levels + self.rows.by_rows(weights.target.min(axis=1)) * coupling * is_free
        return np.asarray(self._block_sizes[:, 0, 1] / slowest)

    def view(self, matrix: PETSc.Mat, viewer: PETSc.Viewer) -> None:
        """Describe the system."""
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            viewer.printfASCII(
                f"all-at-once optimality system, {self.scheme.name}: {self.operators.size} rows x "
                f"{self.layout.levels} levels x {self.layout.fields} fields, gamma={self.gamma:g}, tau={self.tau:g}\n"
            )


def with_least_share(sizes: np.ndarray) -> np.ndarray:
    """Return sizes (…, component), of which none is so far below the largest that it may be that one's rounding."""
    return np.asarray(np.maximum(sizes, LEAST_SHARE * sizes.max(axis=-1, keepdims=True)))


def _as_terms(additions: Sequence[Addition]) -> list[Term]:
    return [term for each in additions for term in (each.estimate if isinstance(each, Readings) else [each])]

"""The all-at-once optimality system, which is never assembled."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike
from petsc4py import PETSc

from ..common.collective import raised_everywhere
from ..common.scalars import positive_number, require_real_petsc, whole_steps
from ..kernels import compiled
from .coupling import coupled
from .layout import Layout
from .operators import Operators, transposed
from .schemes import BackwardEuler, Scheme
from .terminal import TerminalBorder


class AllAtOnceMatrix:
    """The Python context of the matrix

        [ α W⊗Mt    𝒯ᵀ   ]      𝒯 = D⊗C + τ I⊗K,  α = τ/√γ,
        [  −𝒯     α I⊗Mc ]      W = diag(running),

    whose unknowns are the levels of √γ y and of p. D and `running` are the scheme's. A terminal target adds a
    `TerminalBorder`. `prefix` is that of the options for solves in space alone.
    """

    is_bounded = False
    #: With bounds, how strongly the control responds to the adjoint at each row and level.
    response: np.ndarray | None = None
    #: One for each iteration so far, if our own solver is at work.
    residual_norms: Sequence[float] = ()

    def __init__(
        self,
        operators: Operators,
        scheme: Scheme,
        gamma: float,
        final_time: float,
        running: bool = True,
        terminal_weight: float = 0.0,
        prefix: str = "elliptic_",
    ) -> None:
        self.scheme, self.gamma, self.final_time, self.terminal_weight = scheme, gamma, final_time, terminal_weight
        self.operators = operators = coupled(operators, gamma, final_time, running, prefix)
        self.tau = final_time / scheme.steps
        self.alpha = self.tau / gamma**0.5
        self.running, self.end = running * scheme.running_weights(), scheme.end_weights()
        self.border = (
            TerminalBorder(operators, scheme, gamma, final_time, terminal_weight, prefix) if terminal_weight else None
        )
        self.rows = operators.whole.rows
        self.layout = Layout(self.rows.rows, scheme.levels, self.rows.comm, bordered=self.border is not None)
        self.comm = self.rows.comm.tompi4py()
        self.kernels = compiled.Kernels(np.float64, self.comm)

    def as_petsc(self) -> PETSc.Mat:
        """Return a PETSc matrix with this context."""
        matrix = PETSc.Mat().createPython((self.layout.sizes, self.layout.sizes), self, comm=self.layout.comm)
        return matrix.setUp()

    @cached_property
    def scratch(self) -> PETSc.Vec:
        """A vector for residuals."""
        return self.layout.vector()

    def release_scratch(self) -> None:
        """Free that vector until it is next used. In parallel, dropping it would not."""
        if (vector := vars(self).pop("scratch", None)) is not None:
            vector.destroy()

    def createVecs(self, matrix: PETSc.Mat) -> tuple[PETSc.Vec, PETSc.Vec]:
        """Return vectors that the matrix maps from and to."""
        return tuple(PETSc.Vec().createMPI(self.layout.sizes, comm=self.layout.comm) for _ in range(2))

    def mult(self, matrix: PETSc.Mat | None, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y = A x."""
        with PETSc.Log.Event("OCPProduct"):
            self.multiply(x, y, self.alpha)

    def multiply(self, x: PETSc.Vec, y: PETSc.Vec, control_weight: float) -> None:
        """Do the same with `control_weight` for the α beside Mc."""
        values, fields, q = self.rows.values, self.layout.read(x), self.layout.read_border(x)
        border = self.border.load(q) if self.border else None
        system = compiled.System(
            pattern=self.rows.pattern,
            state=(values["capacity"], values["stiffness"], values["target_mass"]),
            adjoint=(values["capacity"], values["stiffness_transposed"], values["control_mass"]),
            running=self.running,
            end=self.end,
            levels=self.layout.levels,
            theta=self.scheme.theta,
            tau=self.tau,
            target_weight=self.alpha,
            control_weight=control_weight,
            border=border,
        )
        ghost = self.rows.halo.ghosts_of(fields)
        with self.layout.write(y) as result:
            self.kernels.over_rows("multiply", self.layout.rows, 2 * self.layout.levels, system, fields, ghost, result)
        if self.border:
            self.layout.write_border(y, self.border.diagonal_block(q) - border)

    def precondition(self, following: Callable[[PETSc.Vec, PETSc.Vec], None], x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Precondition x into y, with a preconditioner that follows `response`."""
        following(x, y)

    def field_sizes(self, x: PETSc.Vec) -> np.ndarray:
        """Return the largest magnitude in each of the two fields."""
        fields = self.layout.read(x)
        largest = np.maximum(fields.max(axis=0, initial=0), -fields.min(axis=0, initial=0)).max(axis=1)
        self.comm.Allreduce(MPI.IN_PLACE, largest, op=MPI.MAX)
        return np.asarray(largest)

    def state_energy(self, x: PETSc.Vec) -> float:
        """Return xᵀAx without the control's term."""
        fields, q = self.layout.read(x), self.layout.read_border(x)
        product = self.rows.multiply(self.kernels, self.rows.values["target_mass"], fields)
        energy = self.alpha * np.einsum("ik,ik->k", product, fields[:, 0]) @ self.running
        return float(self.comm.allreduce(energy + (q @ self.border.diagonal_block(q) if self.border else 0)))

    def rounding_error(self, x: PETSc.Vec) -> float:
        """Estimate the residual norm that rounding alone leaves at x, and that no solver can go below."""
        values, fields = self.rows.values, self.layout.read(x)
        entries = (
            2 * abs(values["capacity"]) / self.scheme.theta * (1 if self.scheme.theta == 1 else self.layout.levels**0.5)
            + self.tau * abs(values["stiffness"])
            + self.alpha * (abs(values["target_mass"]) + abs(values["control_mass"]))
        )
        local = self.rows.row_sums(entries) ** 2 @ np.einsum("ifk,ifk->i", fields, fields)
        return float(np.finfo(float).eps * np.sqrt(self.comm.allreduce(local)))

    def view(self, matrix: PETSc.Mat, viewer: PETSc.Viewer) -> None:
        """Describe the system."""
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            viewer.printfASCII(
                f"all-at-once optimality system, {self.scheme.name}: {self.operators.size} rows x "
                f"{self.layout.levels} levels x 2 fields, gamma={self.gamma:g}, tau={self.tau:g}\n"
            )


class OptimalitySystem:
    """The paper's scaled system [[αM, 𝒯ᵀ], [−𝒯, αM]] (√γ y, p) = (τG, −√γ τF), for your own matrices and KSP.

    Parameters
    ----------
    M, K
        Assembled mass and stiffness matrices on the free unknowns. They are copied.
    gamma
        The price γ of the control.
    final_time, steps
        T and N. The system has the N − 1 levels t₁ … t_{N−1}.

    Attributes
    ----------
    matrix
        The system as a PETSc matrix, which `RBDPC` and `PRESBPC` precondition.
    """

    def __init__(self, M: PETSc.Mat, K: PETSc.Mat, gamma: float, final_time: float, steps: int) -> None:
        require_real_petsc()
        scalars = positive_number(gamma, "gamma"), positive_number(final_time, "final_time")
        scheme = BackwardEuler(whole_steps(steps))
        mass, stiffness = _checked_copy(M, "M"), _checked_copy(K, "K")
        if not np.array_equal(mass.getOwnershipRanges(), stiffness.getOwnershipRanges()):
            raise ValueError(
                f"M has {mass.getSize()[0]} rows and K has {stiffness.getSize()[0]}; "
                "give them the same size, divided among the ranks in the same way."
            )
        _require_diagonal(mass, lambda d: d > 0, "M must be positive definite; drop rows that are not free unknowns.")
        _require_diagonal(stiffness, lambda d: d >= 0, "K has a negative diagonal entry; give minus the Laplacian.")
        if transposed(mass) is not mass:
            raise ValueError("M is not symmetric; give a mass matrix, without boundary rows.")
        self._context = AllAtOnceMatrix(Operators.create(mass, stiffness, mass, mass), scheme, *scalars)
        self.matrix = self._context.as_petsc()

    def pack(self, top: ArrayLike, bottom: ArrayLike) -> PETSc.Vec:
        """Return the vector made of two arrays of shape (steps − 1, local rows)."""
        layout = self._context.layout
        vector = self.matrix.createVecLeft()
        with layout.write(vector) as fields, raised_everywhere(self._context.comm):
            for field, (name, given) in enumerate((("top", top), ("bottom", bottom))):
                array = np.asarray(given)
                if array.shape != (layout.levels, layout.rows):
                    wanted = (layout.levels, layout.rows)
                    raise ValueError(f"{name} has shape {array.shape}; give (steps - 1, local rows) = {wanted}.")
                if np.iscomplexobj(array) or not np.isfinite(array).all():
                    raise ValueError(f"{name} has entries that are NaN, infinite or complex; give real numbers.")
                fields[:, field] = array.T
        return vector

    def unpack(self, x: PETSc.Vec) -> tuple[np.ndarray, np.ndarray]:
        """Return copies of the two halves of a vector, √γ y and p for a solution, each (steps − 1, local rows)."""
        layout = self._context.layout
        if not isinstance(x, PETSc.Vec):
            raise TypeError(f"x must be a PETSc Vec, not {type(x).__name__}.")
        if x.getSize() != layout.sizes[1]:
            raise ValueError(f"x has {x.getSize()} entries and this system {layout.sizes[1]}; make it with pack.")
        fields = layout.read(x)
        return fields[:, 0].T.copy(), fields[:, 1].T.copy()


def _checked_copy(matrix: PETSc.Mat, name: str) -> PETSc.Mat:
    if not isinstance(matrix, PETSc.Mat):
        raise TypeError(f"{name} must be a PETSc Mat, not {type(matrix).__name__}; a Firedrake matrix has .petscmat.")
    if not matrix or not matrix.assembled or matrix.getType() in ("python", "shell"):
        raise ValueError(f"{name} is not assembled; give a matrix with entries, such as an assembled aij.")
    if matrix.getSize()[0] != matrix.getSize()[1]:
        raise ValueError(f"{name} is {matrix.getSize()[0]} x {matrix.getSize()[1]}; give a square matrix.")
    copy = matrix.convert("aij", PETSc.Mat())
    if not copy.comm.tompi4py().allreduce(np.isfinite(copy.getValuesCSR()[2]).all(), op=MPI.LAND):
        raise ValueError(f"{name} has entries that are NaN or infinite; check its coefficients.")
    return copy


def _require_diagonal(matrix: PETSc.Mat, holds: Callable[[np.ndarray], np.ndarray], message: str) -> None:
    if not matrix.comm.tompi4py().allreduce(holds(matrix.getDiagonal().getArray()).all(), op=MPI.LAND):
        raise ValueError(message)

"""The paper's system, read from a matrix that a caller has assembled.

That matrix is [[a M, b 𝒯ᵀ], [c 𝒯, d M]], where 𝒯 has M + τK on its diagonal and −M below it. Scaling its two equations
and its two fields turns it into the system that the preconditioners know, with α² = −ad/bc.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sparse
from mpi4py import MPI
from petsc4py import PETSc

from ...time.levels import BackwardEuler
from .layout import ADJOINT, STATE
from .matrix import AllAtOnceMatrix
from .operators import Operators
from .transfer import first_number

Apply = Callable[[PETSc.Vec, PETSc.Vec], None]

SHAPE = (
    "The matrix must be [[a M, b Tᵀ], [c T, d M]] with ad/bc < 0, where T has M + τK on its diagonal and −M below it, "
    "and M and K are the same at all times. For a variant of it, give that system as Jp."
)
#: An entry fits to this share of its block's diagonal.
MISFIT = 1e-8
#: α for a single time, whose M cannot be told from K. A large one leaves all of 𝒯 to K, and nothing to the circulant.
ALPHA_OF_ONE_TIME = 1e3


class AssembledSystem:
    """A caller's assembled `matrix` as an `AllAtOnceMatrix`, its `system`, with the maps between their vectors.

    `dm` is the preconditioner's. It tells a product of two spaces apart in a matrix that is not nested.
    """

    def __init__(self, matrix: PETSc.Mat, dm: PETSc.DM) -> None:
        self._comm = matrix.comm.tompi4py()
        self._start = matrix.getOwnershipRange()[0]
        places = _places(matrix, dm)
        entries = _local_rows(matrix.convert("aij", PETSc.Mat()) if matrix.getType() != "seqaij" else matrix)
        diagonal = entries.diagonal(self._start)
        is_identity = (np.diff(entries.indptr) == 1) & (diagonal != 0)
        is_fixed = is_identity[places].all(axis=(1, 2))
        self._free = places[~is_fixed]
        self._fixed = places[is_fixed].ravel()
        self._fixed_diagonal = diagonal[self._fixed]
        self._times = places.shape[2]
        self._first_node = first_number(self._comm, len(self._free))
        self._entries = self._on_free_nodes(entries, matrix)
        self.system = self._read()
        del self._entries, self._callers_columns
        self._work = [self.system.layout.vector() for _ in range(3)]

    def precondition(self, first: Apply, again: Apply, x: PETSc.Vec, y: PETSc.Vec, transposed: bool) -> None:
        """Set y to the correction that the system's preconditioner gives for the residual x.

        Where the equations are scaled differently, as in the symmetric form, the KSP's norm magnifies what one of them
        leaves in the other. So the preconditioner is applied `again` to what it left: two steps of RBD leave each
        equation's residual to itself.
        """
        system = self.system
        residual, correction, rest = self._work
        of_residual, of_correction = self._scales[::-1] if transposed else self._scales
        with system.layout.write(residual) as fields:
            fields[:] = x.array_r[self._free] / of_residual[:, None]
        first(residual, correction)
        if not np.allclose(abs(self._scales[0]), 1):
            (system.multTranspose if transposed else system.mult)(None, correction, rest)
            rest.aypx(-1, residual)
            again(rest, rest)
            correction.axpy(1, rest)
        on_walls = x.array_r[self._fixed] / self._fixed_diagonal
        with y as values:
            values[self._free] = system.layout.read(correction) / of_correction[:, None]
            values[self._fixed] = on_walls

    def _on_free_nodes(self, entries: sparse.csr_array, matrix: PETSc.Mat) -> sparse.csr_array:
        """Return my free nodes' rows, with rows and columns in the order (free node, field, time)."""
        numbers = matrix.createVecRight()
        numbers.set(-1)
        numbers.array[self._free.ravel()] = 2 * self._times * self._first_node + np.arange(self._free.size)
        chosen = entries[self._free.ravel()].tocoo()
        needed, position = np.unique(chosen.col, return_inverse=True)
        gathered = PETSc.Vec().createSeq(len(needed), comm=PETSc.COMM_SELF)
        wanted = PETSc.IS().createGeneral(needed.astype(PETSc.IntType), PETSc.COMM_SELF)
        PETSc.Scatter().create(numbers, wanted, gathered, None).scatter(numbers, gathered)
        renumbered = gathered.array_r.astype(int)
        self._callers_columns = renumbered, needed
        column = renumbered[position]
        shape = self._free.size, self._comm.allreduce(self._free.size)
        return sparse.csr_array((chosen.data[column >= 0], (chosen.row[column >= 0], column[column >= 0])), shape)

    def _block(self, equation: int, field: int, time: int = 0) -> sparse.csr_array:
        """Return the matrix in space that joins an equation at one time to a field at the first."""
        n = self._times
        return self._entries[equation * n + time :: 2 * n, field * n :: 2 * n]

    def _trace(self, equation: int, field: int, time: int = 0) -> float:
        trace = self._comm.allreduce(self._block(equation, field, time).diagonal(self._first_node).sum())
        if not (np.isfinite(trace) and trace):
            row, column = equation * self._times + time, field * self._times
            raise ValueError(f"The block that joins components {row} and {column} has the trace {trace:g}. {SHAPE}")
        return float(trace)

    def _read(self) -> AllAtOnceMatrix:
        traces = np.array([[self._trace(equation, field) for field in range(2)] for equation in range(2)])
        (tracking, backward), (forward, paying) = traces
        coupling = np.sqrt(abs(tracking * paying * forward / backward))
        of_mass = abs(self._trace(ADJOINT, STATE, 1)) if self._times > 1 else coupling / ALPHA_OF_ONE_TIME
        mass = self._block(STATE, STATE) * (of_mass / tracking)
        step = self._block(ADJOINT, STATE) * np.sign(forward)
        factors = traces / [[of_mass, abs(forward)], [abs(forward), of_mass]]
        self._require_fit(mass, step, factors)
        (a, b), (c, d) = factors
        if a * b * c * d > 0:
            raise ValueError(f"The matrix has a, b, c, d = {a:g}, {b:g}, {c:g}, {d:g}, so one sign is wrong. {SHAPE}")
        alpha = coupling / of_mass
        #: The factors of the equations, and those of the fields.
        self._scales = np.array([[1, -c * alpha / a], [a / alpha, b]])
        capacity = self._as_petsc(mass)
        operators = Operators.create(capacity, self._as_petsc(step - mass), capacity, capacity)
        steps = self._times + 1
        return AllAtOnceMatrix(operators, BackwardEuler(steps), alpha**-2, np.arange(steps + 1.0))

    def _as_petsc(self, rows: sparse.csr_array) -> PETSc.Mat:
        rows = rows.sorted_indices()
        sizes = ((rows.shape[0], None),) * 2
        arrays = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        return PETSc.Mat().createAIJ(sizes, csr=arrays, comm=self._comm)

    def _require_fit(self, mass: sparse.csr_array, step: sparse.csr_array, factors: np.ndarray) -> None:
        """Refuse the matrix, with its worst entry, unless it is what M, the block M + τK and a, b, c, d make."""
        n = self._times
        (a, b), (c, d) = factors
        same, before, zero = sparse.eye_array(n), sparse.eye_array(n, k=-1), sparse.csr_array((n, n))
        in_space = mass, step, _local_rows(self._as_petsc(step).transpose())
        in_time = (
            [[a * same, -b * before.T], [-c * before, d * same]],
            [[zero, zero], [c * same, zero]],
            [[zero, b * same], [zero, zero]],
        )
        pairs = zip(in_space, map(sparse.block_array, in_time), strict=True)
        expected = sum((sparse.kron(space, time, "csr") for space, time in pairs), 0 * self._entries)
        misfit = (self._entries - expected).tocoo()
        sizes = np.array([abs(each.diagonal(self._first_node)) for each in (mass, step)])
        equation, field = misfit.row // n % 2, misfit.col // n % 2
        size = abs(factors[equation, field]) * sizes[equation ^ field, misfit.row // (2 * n)]
        with np.errstate(all="ignore"):
            shares = np.nan_to_num(abs(misfit.data) / size, nan=np.inf)
        found = 0.0, ""
        if shares.max(initial=0) > MISFIT:
            row, column = misfit.row[shares.argmax()], misfit.col[shares.argmax()]
            found = shares.max(), self._describe(row, column, expected[row, column])
        if message := self._comm.allreduce(found, op=MPI.MAX)[1]:
            raise ValueError(f"{message} {SHAPE}")
        if self._comm.allreduce((mass.diagonal(self._first_node) <= 0).any(), op=MPI.LOR):
            raise ValueError(f"M has diagonal entries that are not positive. {SHAPE}")

    def _describe(self, row: int, column: int, expected: float) -> str:
        ours, callers = self._callers_columns
        place = self._start + self._free.ravel()[row], *callers[ours == column]
        width = 2 * self._times
        return (
            f"The matrix's entry ({', '.join(map(str, place))}), which joins the equation of component {row % width} "
            f"to component {column % width}, is {self._entries[row, column]:.6g}, where the paper's system has "
            f"{expected:.6g}."
        )


def _local_rows(matrix: PETSc.Mat) -> sparse.csr_array:
    """Return my rows of an AIJ matrix, without its stored zeros."""
    rows = sparse.csr_array(matrix.getValuesCSR()[::-1], shape=(matrix.getLocalSize()[0], matrix.getSize()[1]))
    rows.eliminate_zeros()
    return rows


def _places(matrix: PETSc.Mat, dm: PETSc.DM) -> np.ndarray:
    """Return the local numbers of the unknowns, by (node, field, time)."""
    fields, widths = _fields(matrix, dm)
    if len(fields) == 1 and widths[0] % 2 == 0:
        return np.asarray(fields[0].reshape(-1, 2, widths[0] // 2))
    if len(fields) == 2 and widths[0] == widths[1]:
        if matrix.comm.tompi4py().allreduce(len(fields[0]) == len(fields[1]), op=MPI.LAND):
            return np.stack([each.reshape(-1, widths[0]) for each in fields], axis=1)
    raise ValueError(
        f"The matrix is on {len(fields)} space(s) with {', '.join(map(str, widths))} component(s). Use a vector space "
        "of 2n components, the state's n times and then the adjoint's, or the product of two equal ones with n each. "
        "Without Firedrake, give the matrix the block size 2n, or use fem_ocp.OptimalitySystem."
    )


def _fields(matrix: PETSc.Mat, dm: PETSc.DM) -> tuple[list[np.ndarray], list[int]]:
    """Return the local unknowns of each factor of the matrix's space, and how many of them a node has."""
    start, stop = matrix.getOwnershipRange()
    if matrix.getType() == "nest":
        sets = matrix.getNestISs()[0]
        blocks = (matrix.getNestSubMatrix(each, each) for each in range(len(sets)))
        return [each.indices - start for each in sets], [each.getBlockSize() if each else 0 for each in blocks]
    if matrix.getBlockSize() == 1 and dm:
        _, sets, parts = dm.createFieldDecomposition()
        if len(sets) > 1:
            return [each.indices - start for each in sets], [each.createGlobalVec().getBlockSize() for each in parts]
    return [np.arange(stop - start)], [matrix.getBlockSize()]

"""A plain simulation, step by step. It finds a state that all steps at once cannot, or tells why there is none."""

from collections.abc import Callable

import numpy as np
from firedrake import ConvergenceError
from mpi4py import MPI
from petsc4py import PETSc

from ...solvers.descent import MOST_STEPS, Reason, RootFinding
from ...system.elliptic import EllipticSolver, multiply
from ...system.layout import ADJOINT, STATE
from ...system.sparse import linear_combination
from ..assembly.evaluators import frozen, is_empty
from ..assembly.loads import Loads
from ..assembly.matrices import assemble_matrix, bilinear_part, stiffness_forms
from ..data.samples import Samples
from .nonlinear import Assemblers, NonlinearKernels

#: A step's state runs away if its residual grows this many times while it follows the equation.
RUNAWAY = 1e6


class _TimeStep(RootFinding):
    """linear z + τ F(z + known) = load, for z on all owned nodes, of which those that are `held` stay as they are."""

    z: np.ndarray
    _correction: np.ndarray

    def __init__(self, kernels: NonlinearKernels, loads: Loads) -> None:
        self._y, self._matrices, rows = kernels.y, loads.matrices, loads.rows
        self._comm, self._held = loads.matrices.V.mesh().comm, np.union1d(rows.fixed, rows.driven)

    def pose(self, linear: PETSc.Mat, load: np.ndarray, tau: float, terms: Assemblers, known: np.ndarray) -> None:
        self._linear, self._load, self._tau, self._terms, self._known = linear, load, tau, terms, known

    def size(self, values: np.ndarray) -> float:
        return float(self._comm.allreduce(np.nan_to_num(abs(values).max(initial=0), nan=np.inf), op=MPI.MAX))

    def shift(self, length: float) -> float:
        self.z = self.z + length * self._correction
        self._y.dat.data_wo[:] = self.z + self._known
        with np.errstate(all="ignore"):
            self._residual = self._load - multiply(self._linear, self.z) - self._tau * self._terms.state()
            self._residual[self._held] = 0
            return float(np.sqrt(self._comm.allreduce(self._residual @ self._residual)))

    def correct(self, is_retry: bool) -> float | Reason:
        if self.size(entries := self._terms.jacobian()) == np.inf:
            return Reason.NOT_FINITE
        jacobian = self._matrices.from_entries(self._terms.jacobian, entries)
        matrix = linear_combination((1.0, self._linear), (self._tau, jacobian))
        matrix.zeroRowsColumns((self._held + matrix.owner_range[0]).astype(PETSc.IntType))
        try:
            self._correction = EllipticSolver(matrix, "fem_ocp_marching_", 1e-8, symmetric=False).solve(self._residual)
        except ConvergenceError:
            return Reason.LINEAR_SOLVE
        size = self.size(self._correction)
        return size and size / (1e-8 * self.size(self.z + self._known) or size / 2)

    def _evaluate(self, z: np.ndarray) -> float:
        self.z, self._correction = z, 0 * z
        return self.shift(0.0)

    def find(self, z: np.ndarray) -> str:
        """Solve from z, and return why that fails, if it does.

        Where Newton's method does, pseudo-transient continuation follows the equation in shorter steps, to its state.
        """
        linear, load, capacity = self._linear, self._load, self._matrices.full["capacity"]
        first, damping = self._evaluate(z), 0.0
        for _ in range(MOST_STEPS):
            self._linear = linear_combination((1.0, linear), (damping, capacity)) if damping else linear
            self._load = load + damping * multiply(capacity, z)
            if not (norm := self._evaluate(z)) <= RUNAWAY * first:
                return "blows up" if np.isfinite(first) else "is not finite"
            if self.solve(norm, 8 if damping else 20) is not Reason.CONVERGED:
                damping = max(1.0, 3 * damping)
            elif not damping:
                return ""
            else:
                z, damping = self.z, damping / 2 * (damping > 0.01)
            if damping > RUNAWAY**2:
                break
        return "is not finite" if self._has_reached_an_edge(z) else "stalls"

    def _has_reached_an_edge(self, z: np.ndarray) -> bool:
        return not all(
            np.isfinite(self._evaluate(z + sign * 1e-3 * self.size(z + self._known) + sign * 1e-9)) for sign in (1, -1)
        )


def march(kernels: NonlinearKernels, sample: Callable[[], Samples], loads: Loads, b: PETSc.Vec, x: PETSc.Vec) -> str:
    """Set x's state for its control and b's loads, or say why there is none. `sample` gives all steps' data."""
    system, rows, matrices, theta = loads.system, loads.rows, loads.matrices, loads.system.scheme.theta
    fields, root, samples = system.layout.read(x), system.gamma**0.5, sample()
    control = system.rows.multiply(system.kernels, system.rows.values["control_mass"], fields, fields.shape[1] - 1)
    forcing = np.nan_to_num(system.weights.control * np.nan_to_num(control) - system.layout.read(b)[:, ADJOINT]) / root
    forcing, given = (
        np.concatenate(loads.members.across.allgather(a)) for a in (forcing, fields[rows.is_driven, STATE])
    )
    boundary, capacity, before = (
        samples.everywhere(loads.boundary_values),
        matrices.full["capacity"],
        np.zeros(rows.nodes),
    )
    equation, states, size = _TimeStep(kernels, loads), np.empty(fields[:, STATE].shape), 0.0
    previous = loads.initial_state
    for step, tau in enumerate(system.steps, 1):
        stencil = system.scheme.stencil(step)
        known = sum(w * (rows.on_nodes(0.0, boundary[t]) if t else loads.initial_state) for t, w in stencil)
        forms = [stiffness_forms(matrices.V)[name](frozen(samples[name][step])) for name in matrices.varying]
        varying = [(tau, assemble_matrix(f, "form")) for f in map(bilinear_part, forms) if not is_empty(f, 2)]
        linear = linear_combination((1 / theta, capacity), (tau, matrices.steady_stiffness), *varying)
        load = rows.on_nodes(forcing[:, step - 1]) + multiply(capacity, before) / theta
        z, size = previous - known, max(size, equation.size(previous))
        z[rows.fixed], z[rows.driven] = 0, given[:, step - 1]
        equation.pose(linear, load, tau, kernels.at(samples, step), np.asarray(known))
        if finding := equation.find(z):
            return _explained(finding, system.times[step], size, kernels.at(samples, step).has_kinks)
        states[:, step - 1], previous = root * equation.z[rows.mine], equation.z + known
        before = (equation.z - (1 - theta) * before) / theta
    with system.layout.write(x) as fields:
        fields[:, STATE] = states
    return ""


def _explained(finding: str, time: float, size: float, has_kinks: bool) -> str:
    if finding == "blows up":
        return (
            f"The state blows up at t = {time:.4g} under the last control, after reaching {size:.3g}. Shorten "
            "final_time, give the control more reach by its bounds or its measure, or take shorter steps."
        )
    if finding == "is not finite":
        return f"At t = {time:.4g} the state reaches values at which nonlinear_form is NaN or infinite; extend the law."
    cause = "has a kink or a jump; round it off" if has_kinks else "is too sharp for it; take shorter steps"
    return f"No state is found for the step to t = {time:.4g}, since nonlinear_form {cause}."

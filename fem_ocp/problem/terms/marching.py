"""A plain simulation, step by step. It finds a state that all steps at once cannot, or tells why there is none."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from firedrake import ConvergenceError
from mpi4py import MPI
from petsc4py import PETSc

from ...forms.assemblers import is_empty
from ...solvers.descent import MOST_STEPS, Reason, RootFinding
from ...system.elliptic import EllipticSolver, multiply
from ...system.layout import ADJOINT, STATE
from ...system.sparse import linear_combination
from ..assembly.evaluators import frozen
from ..assembly.loads import Loads
from ..assembly.matrices import assemble_matrix, bilinear_part, stiffness_forms
from ..data.samples import Samples
from .laws import Assemblers, NonlinearKernels

#: A step's state runs away if its residual grows this many times while it follows the equation.
RUNAWAY = 1e6


class _Law(NamedTuple):
    """weight · F(slope · z + offset), as a part of a step's equation."""

    terms: Assemblers
    weight: float
    slope: float
    offset: np.ndarray


class _TimeStep(RootFinding):
    """linear z + laws = load, for z on all owned nodes, of which those that are `held` stay as they are."""

    z: np.ndarray
    _correction: np.ndarray

    def __init__(self, y: Any, loads: Loads) -> None:
        self._y, self._matrices, rows = y, loads.matrices, loads.rows
        self._comm, self._held = loads.matrices.V.mesh().comm, np.union1d(rows.fixed, rows.driven)

    def pose(self, linear: PETSc.Mat, load: np.ndarray, laws: list[_Law], known: np.ndarray) -> None:
        self._linear, self._load, self._laws, self._known = linear, load, laws, known

    def size(self, values: np.ndarray) -> float:
        return float(self._comm.allreduce(np.nan_to_num(abs(values).max(initial=0), nan=np.inf), op=MPI.MAX))

    def _each_law(self) -> Iterator[_Law]:
        for law in self._laws:
            self._y.dat.data_wo[:] = law.slope * self.z + law.offset
            yield law

    def shift(self, length: float) -> float:
        self.z = self.z + length * self._correction
        with np.errstate(all="ignore"):
            self._residual = self._load - multiply(self._linear, self.z)
            self._residual -= sum(law.weight * law.terms.state() for law in self._each_law())
            self._residual[self._held] = 0
            return float(np.sqrt(self._comm.allreduce(self._residual @ self._residual)))

    def correct(self, is_retry: bool) -> float | Reason:
        parts = [(1.0, self._linear)]
        for law in self._each_law():
            if self.size(entries := law.terms.jacobian()) == np.inf:
                return Reason.NOT_FINITE
            parts.append((law.weight * law.slope, self._matrices.from_entries(law.terms.jacobian, entries)))
        matrix = linear_combination(*parts)
        matrix.zeroRowsColumns((self._held + matrix.owner_range[0]).astype(PETSc.IntType))
        try:
            self._correction = EllipticSolver(matrix, "fem_ocp_marching_", 1e-8, symmetric=False).solve(self._residual)
        except ConvergenceError:
            return Reason.LINEAR_SOLVE
        size = self.correction_size = self.size(self._correction)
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


def march(
    kernels: list[NonlinearKernels], name: str, samples: Samples, loads: Loads, b: PETSc.Vec, x: PETSc.Vec
) -> str:
    """Set x's state for its control and b's loads, or say why there is none. `samples` has all steps."""
    system, rows, matrices, theta = loads.system, loads.rows, loads.matrices, loads.system.scheme.theta
    fields, root, y = system.layout.read(x), system.gamma**0.5, kernels[0].y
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
    equation, states, size = _TimeStep(y, loads), np.empty(fields[:, STATE].shape), 0.0
    previous = start = loads.initial_state
    for step, tau in enumerate(system.steps, 1):
        stencil = system.scheme.stencil(step)
        known = sum(w * (rows.on_nodes(0.0, boundary[t]) if t else loads.initial_state) for t, w in stencil)
        forms = [stiffness_forms(matrices.V)[name](frozen(samples[name][step])) for name in matrices.varying]
        varying = [(tau, assemble_matrix(f, "form")) for f in map(bilinear_part, forms) if not is_empty(f, 2)]
        linear = linear_combination((1 / theta, capacity), (tau, matrices.steady_stiffness), *varying)
        load = rows.on_nodes(forcing[:, step - 1]) + multiply(capacity, before) / theta
        z, size = previous - known, max(size, equation.size(previous))
        z[rows.fixed], z[rows.driven] = 0, given[:, step - 1]
        laws = []
        for each in kernels:
            if each.names[0] == "enthalpy":
                laws.append(_Law(each.at(samples, step), 1.0, 1 / theta, (known - (1 - theta) * start) / theta))
                y.dat.data_wo[:] = start
                load += laws[-1].terms.state()
            else:
                laws.append(_Law(each.at(samples, step), tau, 1.0, np.asarray(known)))
        equation.pose(linear, load, laws, np.asarray(known))
        if finding := equation.find(z):
            return _explained(finding, system.times[step], size, name, any(law.terms.has_kinks for law in laws))
        states[:, step - 1], previous = root * equation.z[rows.mine], equation.z + known
        before, start = (equation.z - (1 - theta) * before) / theta, (previous - (1 - theta) * start) / theta
    with system.layout.write(x) as fields:
        fields[:, STATE] = states
    return ""


def _explained(finding: str, time: float, size: float, name: str, has_kinks: bool) -> str:
    if finding == "blows up":
        return (
            f"The state blows up at t = {time:.4g} under the last control, after reaching {size:.3g}. Shorten "
            "final_time, give the control more reach by its bounds or its measure, or take shorter steps."
        )
    if finding == "is not finite":
        return f"At t = {time:.4g} the state reaches values at which {name} is NaN or infinite; extend the law."
    cause = "has a kink or a jump; round it off" if has_kinks else "is too sharp for it; take shorter steps"
    return f"No state is found for the step to t = {time:.4g}, since {name} {cause}."

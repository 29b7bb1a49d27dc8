"""Whether, and when, the state blows up under the control that a failed solve has ended with."""

import numpy as np
from firedrake import ConvergenceError
from mpi4py import MPI
from petsc4py import PETSc

from ..system.elliptic import EllipticSolver, multiply
from ..system.layout import ADJOINT, STATE
from ..system.sparse import linear_combination
from .assembly import assemble_matrix, bilinear_part, stiffness_forms
from .evaluators import frozen, is_empty
from .loads import Loads
from .nonlinear import NonlinearKernels
from .time_data import Samples

MOST_STEPS = 30


def diagnose(kernels: NonlinearKernels, samples: Samples, loads: Loads, b: PETSc.Vec, x: PETSc.Vec) -> str:
    """Simulate step by step, with `samples` at all steps. The state has blown up where a step has no solution."""
    system, rows, matrices, theta = loads.system, loads.rows, loads.matrices, loads.system.scheme.theta
    control = system.rows.multiply(
        system.kernels, system.rows.values["control_mass"], system.layout.read(x), system.layout.fields - 1
    )
    forcing = np.nan_to_num(system.weights.control * control - system.layout.read(b)[:, ADJOINT]) / system.gamma**0.5
    forcing = np.concatenate(loads.members.across.allgather(forcing))
    known = samples.everywhere(loads.boundary_values)
    comm, capacity, before = matrices.V.mesh().comm, matrices.full["capacity"], np.zeros(rows.nodes)
    is_free, size, held = rows.on_nodes(1.0, 0.0), 0.0, np.union1d(rows.fixed, rows.driven)
    is_free[rows.driven] = 0
    given = np.concatenate(loads.members.across.allgather(system.layout.read(x)[rows.is_driven, STATE]))
    unknown = loads.initial_state * is_free * theta
    for step, tau in enumerate(system.steps, 1):
        mean = sum(
            w * (rows.on_nodes(0.0, known[t]) if t else loads.initial_state) for t, w in system.scheme.stencil(step)
        )
        forms = [
            bilinear_part(stiffness_forms(matrices.V)[name](frozen(samples[name][step]))) for name in matrices.varying
        ]
        varying = [(tau, assemble_matrix(form, "form")) for form in forms if not is_empty(form, 2)]
        linear = linear_combination((1 / theta, capacity), (tau, matrices.steady_stiffness), *varying)
        load = rows.on_nodes(forcing[:, step - 1]) + multiply(capacity, before) / theta
        unknown[rows.driven] = given[:, step - 1]
        for _ in range(MOST_STEPS):
            kernels.y.dat.data_wo[:] = unknown + mean
            assemblers = kernels.at(samples, step)
            residual = (load - multiply(linear, unknown) - tau * assemblers.state()) * is_free
            entries = assemblers.jacobian()
            if not comm.allreduce(np.isfinite(residual).all() and np.isfinite(entries).all(), op=MPI.LAND):
                return _blown_up(system.times[step], size)
            matrix = linear_combination((1.0, linear), (tau, matrices.from_entries(assemblers.jacobian, entries)))
            matrix.zeroRowsColumns((held + matrix.owner_range[0]).astype(PETSc.IntType))
            try:
                change = EllipticSolver(matrix, "fem_ocp_blow_up_", 1e-8, symmetric=False).solve(residual)
            except ConvergenceError:
                return _blown_up(system.times[step], size)
            unknown = unknown + change
            moved, reached = (comm.allreduce(abs(each).max(initial=0), op=MPI.MAX) for each in (change, unknown + mean))
            if moved <= 1e-6 * reached:
                break
        else:
            return _blown_up(system.times[step], size)
        size, before = max(size, reached), (unknown - (1 - theta) * before) / theta
    return (
        f"The state does not blow up: under the last control it stays within ±{size:.3g}. Give an initial_guess from a "
        "milder problem, such as one with a smaller gamma, or raise ksp_max_it."
    )


def _blown_up(time: float, size: float) -> str:
    return (
        f"The state blows up at t = {time:.4g} under the last control, after reaching {size:.3g}. Shorten final_time, "
        "give the control more reach by its bounds or its measure, or take shorter steps."
    )

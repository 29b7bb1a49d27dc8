"""Watch the errors fall on a manufactured solution.

Choose a state y and an adjoint p with p(T) = 0, both zero on the boundary. They are optimal, with u = p/γ, for

    f = ∂y/∂t − ∇·(a∇y) − p/γ,      g = y − ∂p/∂t − ∇·(a∇p).

As h and τ halve together, the error in L² falls as τ with backward Euler and as τ² + h² with Crank–Nicolson.
PETSc options work on the command line: try -ksp_converged_reason.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *

import fem_ocp

GAMMA = 0.1
meshes = MeshHierarchy(fem_ocp.read_mesh(Path(__file__).resolve().parents[1] / "meshes" / "square.msh"), 4)[1:]
steps = [16 * 2**level for level in range(len(meshes))]


def errors_on(mesh, steps, scheme):
    """Return the errors of state and control at t = ½."""
    V = FunctionSpace(mesh, "CG", 1)
    x = SpatialCoordinate(mesh)
    a = (1 + x[0] * x[1]) / 20
    Y = 16 * x[0] * (1 - x[0]) * x[1] * (1 - x[1])
    P = GAMMA * (1 + x[0]) * Y
    # y = cos(3t) Y and p = sin(2 − 2t) P
    problem = fem_ocp.ControlProblem(
        V,
        source=lambda t: -3 * sin(3 * t) * Y - cos(3 * t) * div(a * grad(Y)) - sin(2 - 2 * t) * P / GAMMA,
        target=lambda t: cos(3 * t) * Y + 2 * cos(2 - 2 * t) * P - sin(2 - 2 * t) * div(a * grad(P)),
        initial_state=Y,
        diffusivity=a,
        bcs=DirichletBC(V, 0, "on_boundary"),
        gamma=GAMMA,
        final_time=1,
        steps=steps,
        scheme=scheme,
    )
    solution = problem.solve({"pc_python_type": "fem_ocp.MultigridPC"}, options_prefix="")
    half = steps // 2
    return norm(cos(1.5) * Y - solution.state[half]), norm(sin(1) * P / GAMMA - solution.control[half])


figure, axes = plt.subplots(figsize=(5.5, 4), layout="constrained")
orders = {}
for scheme in ("backward-euler", "crank-nicolson"):
    errors = np.array([errors_on(mesh, count, scheme) for mesh, count in zip(meshes, steps, strict=True)])
    for field, column in zip(("state", "control"), errors.T, strict=True):
        orders[scheme, field] = order = np.log2(column[-2] / column[-1])
        axes.loglog(steps, column, marker="o", label=f"{field}, {scheme}: order {order:.2f}")
axes.set(xlabel="steps (h halves as they double)", ylabel="error in L² at t = ½")
axes.set_xscale("log", base=2)
axes.legend(fontsize="small")
if COMM_WORLD.rank == 0:
    figure.savefig("convergence.png")
    print(*axes.get_legend_handles_labels()[1], "Wrote convergence.png", sep="\n")

"""The paper's optimality system, written in Firedrake and preconditioned from the command line alone.

./run python demos/own_solve.py -ksp_type fgmres -pc_type python -pc_python_type fem_ocp.RBDPC -ksp_converged_reason
"""

from pathlib import Path

from firedrake import *

import fem_ocp

mesh = fem_ocp.read_mesh(Path(__file__).parent.parent / "meshes" / "room.msh")
x = SpatialCoordinate(mesh)
gamma, steps, diffusivity = 1e-3, 8, 0.1 + x[0] / 10
n, tau = steps - 1, 1 / steps


def target(t):
    return exp(-2 * ((x[0] - 1 - 4 * t) ** 2 + (x[1] - 2) ** 2))


def step(new, old, test):
    return (new - old) * test + tau * diffusivity * inner(grad(new), grad(test))


# The state at t₁ … tₙ, and the adjoint. The control is the adjoint over γ.
V = FunctionSpace(mesh, "CG", 1)
W = VectorFunctionSpace(mesh, "CG", 1, dim=n) * VectorFunctionSpace(mesh, "CG", 1, dim=n)
(y, p), (q, v) = TrialFunctions(W), TestFunctions(W)
a = L = 0
for k in range(n):
    a += tau * y[k] * q[k] + step(p[k], p[k + 1] if k < n - 1 else 0, q[k])
    a += step(y[k], y[k - 1] if k else 0, v[k]) - tau / gamma * p[k] * v[k]
    L += tau * Function(V).interpolate(target((k + 1) * tau)) * q[k]

z = Function(W)
walls = [DirichletBC(each, 0, "on_boundary") for each in W]
solve(a * dx == L * dx, z, bcs=walls, options_prefix="")

ours = fem_ocp.ControlProblem(
    V,
    target=lambda t: Function(V).interpolate(target(t)),
    gamma=gamma,
    final_time=1,
    steps=steps,
    diffusivity=diffusivity,
    bcs=DirichletBC(V, 0, "on_boundary"),
    scheme="backward-euler",  # the paper's
).solve({"ksp_rtol": 1e-9})
middle = ours.state[steps // 2]
PETSc.Sys.Print(f"It differs from ControlProblem's state by {norm(z[steps // 2 - 1] - middle) / norm(middle):.0e}.")

"""What does closer tracking cost? Solve one problem for many prices γ.

    minimise    ½‖y − g‖² + (γ/2)‖u‖²
    subject to  ∂y/∂t − Δy = u,   y = 0 on the boundary,   y(0) = 0

As γ falls, so does the misfit ‖y − g‖, and the effort ‖u‖ rises. γ is a Constant, so the solves share their set-up.
PETSc options work on the command line: try -ksp_converged_reason.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *

import fem_ocp

mesh = MeshHierarchy(fem_ocp.read_mesh(Path(__file__).resolve().parents[1] / "meshes" / "square.msh"), 2)[-1]
V = FunctionSpace(mesh, "CG", 1)
x = SpatialCoordinate(mesh)
gamma, steps = Constant(1), 32
problem = fem_ocp.ControlProblem(
    V,
    target=lambda t: sin(pi * t) * exp(-60 * ((x[0] - 0.3 - 0.4 * t) ** 2 + (x[1] - 0.5) ** 2)),
    bcs=DirichletBC(V, 0, "on_boundary"),
    gamma=gamma,
    final_time=1,
    steps=steps,
)

prices, efforts, misfits = np.logspace(-1, -8, 8), [], []
for price in prices:
    gamma.assign(price)
    solution = problem.solve({"pc_python_type": "fem_ocp.MultigridPC"}, options_prefix="")
    efforts.append(np.sqrt(sum(norm(u) ** 2 for u in solution.control[1:-1]) / steps))
    misfits.append(np.sqrt(2 * solution.objective - price * efforts[-1] ** 2))

figure, axes = plt.subplots(figsize=(5.5, 4), layout="constrained")
axes.semilogy(efforts, misfits, marker="o")
for price, *point in zip(prices[1:], efforts[1:], misfits[1:], strict=True):
    axes.annotate(f"γ = {price:.0e}", point, xytext=(6, 2), textcoords="offset points")
axes.set(xlabel="effort ‖u‖", ylabel="misfit ‖y − g‖")
axes.set_xlim(right=1.25 * efforts[-1])
if COMM_WORLD.rank == 0:
    figure.savefig("trade_off.png")
    for row in zip(prices, efforts, misfits, strict=True):
        print("gamma {:.0e}: effort {:7.3f}, misfit {:.2e}".format(*row))
    print("Wrote trade_off.png")

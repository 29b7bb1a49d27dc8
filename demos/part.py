"""Warm a steel block around its bore, while one end is clamped to a cold frame.

    minimise    ½‖y − g‖² + (γ/2)‖u‖²
    subject to  ∂y/∂t − Δy = u,   y = 0 on the clamp,   ∂y/∂n = 0 elsewhere,   y(0) = 0

g is a ring around the bore that rises and falls. Open part.pvd in ParaView to look inside.
PETSc options work on the command line: try -ksp_monitor.
"""

from pathlib import Path

from firedrake import *

import fem_ocp

mesh = fem_ocp.read_mesh(Path(__file__).resolve().parents[1] / "meshes" / "part.msh")
V = FunctionSpace(mesh, "CG", 1)
x = SpatialCoordinate(mesh)
ring = exp(-6 * ((x[0] - 1.4) ** 2 + (x[1] - 0.5) ** 2 - 0.25**2))

arguments = dict(
    V=V,
    target=lambda t: sin(pi * t) * ring,
    bcs=DirichletBC(V, 0, fem_ocp.mesh_tags(mesh)["clamp"]),
    gamma=1e-4,
    final_time=1,
    steps=32,
)
solution = fem_ocp.ControlProblem(**arguments).solve({"pc_python_type": "fem_ocp.MultigridPC"}, options_prefix="")

solution.write_vtk("part.pvd")
figure = solution.plot()
if COMM_WORLD.rank == 0:
    figure.savefig("part.png")
    print(f"{solution}\nWrote part.png and part.pvd")

"""Carry a warm patch across a room whose walls conduct far less than its air.

    minimise    ½‖y − g‖² + (γ/2)‖u‖²
    subject to  ∂y/∂t − ∇·(a∇y) = u,   y = 0 on the outside,   y(0) = 0

a is constant in each material. The patch g crosses the wooden partition at about t = 0.7.
PETSc options work on the command line: try -ksp_monitor or -pc_python_type fem_ocp.RBDPC.
"""

from pathlib import Path

from firedrake import *

import fem_ocp

mesh = fem_ocp.read_mesh(Path(__file__).resolve().parents[1] / "meshes" / "room.msh")
tags = fem_ocp.mesh_tags(mesh)
V = FunctionSpace(mesh, "CG", 1)
x = SpatialCoordinate(mesh)

a = Function(FunctionSpace(mesh, "DG", 0)).assign(1)
for material, value in {"brick": 0.01, "wood": 0.005, "glass": 0.1}.items():
    a.interpolate(Constant(value), subset=mesh.cell_subset(tags[material]))

arguments = dict(
    V=V,
    target=lambda t: exp(-3 * ((x[0] - 1.2 - 4 * t) ** 2 + (x[1] - 1.6) ** 2)),
    diffusivity=a,
    bcs=DirichletBC(V, 0, [tags["facade"], tags["windows"]]),
    gamma=1e-3,
    final_time=1,
    steps=64,
)
solution = fem_ocp.ControlProblem(**arguments).solve({"pc_python_type": "fem_ocp.MultigridPC"}, options_prefix="")

figure = solution.plot()
if COMM_WORLD.rank == 0:
    figure.savefig("materials.png")
    print(f"{solution}\nWrote materials.png")

"""The README's example: a warm spot that crosses a room, by FGMRES and the paper's RBD preconditioner."""

from pathlib import Path

from firedrake import *

import fem_ocp

mesh = fem_ocp.read_mesh(Path(__file__).resolve().parents[1] / "meshes" / "room.msh")
V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
arguments = dict(
    V=V,
    target=lambda t: exp(-2 * ((x[0] - 1 - 4 * t) ** 2 + (x[1] - 2) ** 2)),
    gamma=1e-3,
    final_time=1,
    steps=128,
    diffusivity=0.1 + x[0] / 10,
    bcs=DirichletBC(V, 0, "on_boundary"),
)
solution = fem_ocp.ControlProblem(**arguments).solve(options_prefix="")
figure = solution.plot()
if COMM_WORLD.rank == 0:
    figure.savefig("example.png")
    print(f"FGMRES with fem_ocp.RBDPC, on an unstructured mesh\n{solution}\nWrote example.png")

"""Move a warm spot along the diagonal of any mesh.

    minimise    ½‖y − g‖² + (γ/2)‖u‖²
    subject to  ∂y/∂t − ∇·(a∇y) = u,   ∂y/∂n = 0 on the boundary,   y(0) = 0,   0 ≤ t ≤ 1

a = L²/10 for a mesh of diameter L, so its units do not matter. Further arguments go to PETSc: try -ksp_monitor.
"""

import argparse
import sys
from pathlib import Path

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter, allow_abbrev=False)
parser.add_argument("mesh", type=Path, help="a Gmsh, VTK, XDMF, Abaqus, Medit, Nastran, DOLFIN or Exodus file")
parser.add_argument("--gamma", type=float, default=1e-4, help="the price of the control (default: 1e-4)")
parser.add_argument("--steps", type=int, default=32, help="the number of time steps (default: 32)")
# PETSc reads what is left of the command line when Firedrake is imported.
given, sys.argv[1:] = parser.parse_known_args()

import numpy as np  # noqa: E402
from firedrake import *  # noqa: E402

import fem_ocp  # noqa: E402

try:
    mesh = fem_ocp.read_mesh(given.mesh)
    points = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
    low = np.min(mesh.comm.allgather(points.min(axis=0, initial=np.inf)), axis=0)
    high = np.max(mesh.comm.allgather(points.max(axis=0, initial=-np.inf)), axis=0)
    diameter = Constant(np.linalg.norm(high - low))
    offset, diagonal = (SpatialCoordinate(mesh) - Constant(low)) / diameter, Constant(high - low) / diameter
    arguments = dict(
        V=FunctionSpace(mesh, "CG", 1),
        target=lambda t: exp(-30 * (offset - (0.2 + 0.6 * t) * diagonal) ** 2),
        diffusivity=diameter**2 / 10,
        bcs=[],
        gamma=given.gamma,
        final_time=1,
        steps=given.steps,
    )
    solution = fem_ocp.ControlProblem(**arguments).solve({"pc_python_type": "fem_ocp.MultigridPC"}, options_prefix="")
except (OSError, ValueError) as error:
    sys.exit(str(error))

solution.save("any_mesh.h5")
figure = solution.plot()
if COMM_WORLD.rank == 0:
    figure.savefig("any_mesh.png")
    print(f"Names in the mesh: {dict(fem_ocp.mesh_tags(mesh))}\n{solution}\nWrote any_mesh.png and any_mesh.h5")

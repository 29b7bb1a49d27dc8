"""Heat a steel billet to forging temperature in an induction furnace, without overheating its surface.

    minimise    ½∫ r (y(T) − 1400)² + (γ/2)∫∫_skin r u²
    subject to  ρc ∂y/∂t − ∇·(k(y)∇y) = 0,   k ∂y/∂n = u − εσ(y⁴ − wall⁴) on the skin,   y ≤ 1450 there

Units are SI, and temperatures in kelvin. The billet is a cylinder, so the mesh is half of a cut through its axis, and
every integral carries the radius r. The control u is the heat flux that the coil puts into the skin.
"""

import matplotlib.pyplot as plt
from firedrake import *

import fem_ocp

RADIUS, HALF_LENGTH, MINUTES = 0.06, 0.15, 12
START, WALL, FORGING, HOTTEST = 293.0, 900.0, 1400.0, 1450.0
CAPACITY, RADIATION = 7850 * 650, 0.8 * 5.67e-8


def conductivity(y):
    """Carbon steel conducts half as well when it is hot."""
    return 27 + 26 / (1 + (y / 800) ** 4)


mesh = RectangleMesh(16, 24, RADIUS, HALF_LENGTH)
V, r = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)[0]
v, skin = TestFunction(V), ds((2, 4))

arguments = dict(
    V=V,
    target=None,
    terminal_target=FORGING,
    gamma=1e-12,
    final_time=60 * MINUTES,
    steps=36,
    bcs=[],
    initial_state=START,
    capacity=CAPACITY * r,
    diffusivity=27 * r,
    nonlinear_form=lambda y, t: (
        r * (conductivity(y) - 27) * inner(grad(y), grad(v)) * dx(degree=3)
        + r * RADIATION * (y**4 - WALL**4) * v * skin
    ),
    control_measure=r * skin,
    target_measure=r * dx,
    state_bounds=(None, HOTTEST, skin),
)
solution = fem_ocp.ControlProblem(**arguments).solve(options_prefix="")

probes = PointEvaluator(mesh, [(0, 0), (RADIUS, 0), (RADIUS, HALF_LENGTH)])
temperatures = [probes.evaluate(y) for y in solution.state]
fluxes = [probes.evaluate(u)[1:] / 1e3 for u in solution.control[1:]]
if COMM_WORLD.rank == 0:
    figure, (above, below) = plt.subplots(2, sharex=True, layout="constrained")
    above.plot(solution.times / 60, temperatures, label=["core", "skin", "edge"])
    above.axhline(HOTTEST, color="k", linestyle=":", label="limit")
    above.set(ylabel="temperature / K")
    above.legend()
    below.set_prop_cycle(color=["tab:orange", "tab:green"])
    below.step(solution.times[1:] / 60, fluxes)
    below.set(xlabel="minutes", ylabel="heat flux / kW m⁻²")
    figure.savefig("billet.png")
    print(f"{solution}\nWrote billet.png")

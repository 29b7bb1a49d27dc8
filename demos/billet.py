"""Heat a steel billet to forging temperature in an induction furnace, without overheating its surface.

    minimise    ½∫ r (y(T) − 1400)² + (γ/2)∫∫_skin r u²
    subject to  ρc(y) ∂y/∂t − ∇·(k(y)∇y) = 0,   k ∂y/∂n = u − εσ(y⁴ − wall⁴) on the skin,   y ≤ 1450 there

Units are SI, and temperatures in kelvin. The billet is a cylinder, so the mesh is half of a cut through its axis, and
every integral carries the radius r. The control u is the heat flux that the coil puts into the skin.
"""

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *

import fem_ocp

RADIUS, HALF_LENGTH, MINUTES = 0.06, 0.15, 12
START, WALL, FORGING, HOTTEST = 293.0, 900.0, 1400.0, 1450.0
RADIATION = 0.8 * 5.67e-8

# Carbon steel, from the curves of Eurocode 3 (EN 1993-1-2). Its capacity has a sharp peak where austenite forms.
CELSIUS = [20, 100, 200, 300, 400, 500, 550, 600, 650, 700, 720, 730, 735, 740, 750, 775, 800, 850, 900, 1200]
HEAT = [440, 488, 530, 565, 606, 667, 708, 760, 814, 1008, 1388, 2291, 5000, 2525, 1483, 950, 803, 695, 650, 650]
capacity = fem_ocp.Table(np.add(CELSIUS, 273), 7850 * np.array(HEAT))
conductivity = fem_ocp.Table([293, 1073], [53.3, 27.3])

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
    enthalpy=lambda y: r * capacity.integral(y) * v * dx(degree=3),
    diffusivity=0,
    nonlinear_form=lambda y, t: (
        r * conductivity(y) * inner(grad(y), grad(v)) * dx(degree=3) + r * RADIATION * (y**4 - WALL**4) * v * skin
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

"""The shortest cure cycle of a thick laminate, in an oven that lags, under a cap on its exotherm.

    minimise    T
    subject to  ρc ∂y/∂t = k ∂²y/∂x² + ρH ∂α/∂t           the temperature, from the middle x = 0 to the surface
                ∂α/∂t = A exp(−E/R(y + 273.15)) (1 − α)   the degree of cure, at each place
                LAG dw/dt = u − w                         the oven's air w follows its dial u
                k ∂y/∂x = h (w − y)                       on the surface
                y ≤ HOTTEST at all times,   α(T) ≥ CURED in the middle and on the surface

The resin's own heat cannot get out of a thick part. So the oven heats hard at first, backs off before the reaction
runs away, and comes back to finish the cure. Units are SI and °C.
"""

from firedrake import *

import fem_ocp

# A carbon/epoxy prepreg, USN-125B: Roy and others, Composite Structures (2021), as the DynTherM library quotes it.
DENSITY, SPECIFIC_HEAT, CONDUCTIVITY = 1550, 929, 0.95
# An assumed first-order resin, which at 177 °C cures to 95 % in 20 minutes. Fit these to your own DSC runs.
PREFACTOR, ACTIVATION, REACTION_HEAT = 1.3e5, 66_500, 1.6e5
GAS_CONSTANT = 8.314
# The job: the part, the oven and the limits.
THICKNESS, FILM, LAG = 0.03, 60, 300
ROOM, HOTTEST_DIAL, HOTTEST, CURED = 20, 220, 190, 0.95
CELLS, STEPS = 20, 80

mesh = IntervalMesh(CELLS, THICKNESS / 2)
W = (
    FunctionSpace(mesh, "CG", 1, name="temperature")
    * FunctionSpace(mesh, "CG", 1, name="cure")
    * FunctionSpace(mesh, "R", 0, name="oven")
)
y, _, oven = TrialFunctions(W)
v, s, r = TestFunctions(W)


def curing(state):
    """The reaction takes the cure on, and heats the laminate."""
    temperature, cure, _ = split(state)
    rate = PREFACTOR * exp(-ACTIVATION / GAS_CONSTANT / (temperature + 273.15)) * (1 - cure)
    return -rate * (DENSITY * REACTION_HEAT * v + s) * dx(degree=4)


duration = Constant(2 * 3600)
problem = fem_ocp.ControlProblem(
    W,
    final_time=duration,
    steps=STEPS,
    bcs=[],
    capacity={"temperature": DENSITY * SPECIFIC_HEAT, "oven": LAG},
    diffusivity={"temperature": CONDUCTIVITY},
    initial_state={"temperature": ROOM, "oven": ROOM},
    form=FILM * (y - oven) * v * ds(2) + oven * r * dx,
    nonlinear_form=curing,
    # The small weight on the rate keeps the dial from chattering.
    actuators={"dial": fem_ocp.Actuator(r * dx, bounds=(ROOM, HOTTEST_DIAL), rate_weight=0.2)},
    unknowns={"T": fem_ocp.Unknown(duration, bounds=(600, 6 * 3600), price=1)},
    state_bounds={"temperature": (None, HOTTEST)},
    sensors={
        "cure in the middle": fem_ocp.Sensor((0.0,), component="cure", terminal_bounds=(CURED, None)),
        "cure on the surface": fem_ocp.Sensor((THICKNESS / 2,), component="cure", terminal_bounds=(CURED, None)),
    },
)
cycle = problem.solve(options_prefix="")

figure = cycle.plot(time_unit="min")
dial, temperatures = (axes for axes in figure.subfigs[0].axes if axes.get_ylim()[1] > 2)
dial.set_ylabel("°C")
temperatures.set_ylabel("°C")
figure.suptitle(f"The shortest cure takes {cycle.estimates['T'] / 60:.1f} minutes")
cycle.write_csv("cure_cycle.csv")
if COMM_WORLD.rank == 0:
    figure.savefig("cure_cycle.png")
    print(f"{cycle}\n{figure.get_suptitle()}\nWrote cure_cycle.png and cure_cycle.csv")

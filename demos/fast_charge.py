"""Fit a cylindrical cell to two runs, and then charge it as fast as its core's temperature allows.

    ρc ∂y/∂t = (1/r) ∂/∂r (r k ∂y/∂r) + R I² / volume,    −k ∂y/∂r = h (y − AIR)  on the can
    dq/dt = I / CHARGE                                    the state of charge

First the heat transfer h and the resistance R are fitted to the can's temperature in two runs at different currents.
Their logs are simulated, and have noise. Then the current I(t) and the time T are chosen to

    minimise T,   subject to   0 ≤ I ≤ MOST_CURRENT,   y(0, t) ≤ HOTTEST,   q(T) ≥ FULL.

Units are SI and °C. The cell is round, so the heat's integrals carry the radius r.
"""

import numpy as np
from firedrake import *

import fem_ocp

# An 18650 LFP cell, from P. M. Attia, "Thermal modeling of cylindrical batteries" (2017). He takes the conductivity and
# the density from Drake and others (2014) and the specific heat from Maleki and others (1998), and measured R.
RADIUS, HEIGHT, CONDUCTIVITY, CAPACITY = 0.009, 0.065, 0.2, 2362 * 1000
TRUE = {"h": 10.0, "R": 0.017}
# The job: 1.1 Ah, the limits, and the thermocouple's noise.
CHARGE, MOST_CURRENT, AIR, HOTTEST, EMPTY, FULL, NOISE = 1.1 * 3600, 11, 30, 40, 0.05, 0.9, 0.05

mesh = IntervalMesh(20, RADIUS)
W = FunctionSpace(mesh, "CG", 1, name="temperature") * FunctionSpace(mesh, "R", 0, name="charge")
(y, _), (v, s), r = TrialFunctions(W), TestFunctions(W), SpatialCoordinate(mesh)[0]
h, resistance = Constant(TRUE["h"]), Constant(TRUE["R"])


def cell(current, **more):
    """Return the problem for a current, which is a function of t."""
    volume = pi * RADIUS**2 * HEIGHT
    return fem_ocp.ControlProblem(
        W,
        bcs=[],
        capacity={"temperature": CAPACITY * r},
        diffusivity={"temperature": CONDUCTIVITY * r},
        initial_state={"temperature": AIR, "charge": EMPTY},
        form=h * r * (y - AIR) * v * ds(2),
        load=lambda t: (resistance * current(t) ** 2 / volume * r * v + current(t) / CHARGE * s) * dx,
        **more,
    )


def run(amperes, seconds, random):
    """Return the problem of fitting a charge at a steady current, after which the cell rests."""

    def current(t):
        return Constant(amperes if t <= seconds else 0)

    grid, can = {"final_time": 1800, "steps": 90}, {"point": (RADIUS,), "component": "temperature"}
    truth = cell(current, **grid, sensors={"can": fem_ocp.Sensor(**can)}).simulate()
    measured = truth.readings["can"] + random.normal(0, NOISE, len(truth.times))
    log = fem_ocp.Sensor(**can, target=measured, weight=1 / NOISE**2, times=truth.times)
    return cell(current, **grid, sensors={"can": log}, unknowns={"h": h, "R": resistance})


random = np.random.default_rng(0)
runs = [run(4.4, 720, random), run(8.8, 360, random)]
h.assign(40)  # the fit starts from poor guesses
resistance.assign(0.005)
_, fit = fem_ocp.fit(runs)
h.assign(fit.estimates["h"])
resistance.assign(fit.estimates["R"])

dial, duration = Constant(5), Constant(1000)
charging = cell(
    lambda t: dial,
    final_time=duration,
    steps=60,
    actuators={"current": fem_ocp.Actuator(dial, bounds=(0, MOST_CURRENT))},
    unknowns={"T": fem_ocp.Unknown(duration, bounds=(100, 3600), price=1)},
    sensors={
        "core": fem_ocp.Sensor((0.0,), component="temperature", bounds=(None, HOTTEST)),
        "state of charge": fem_ocp.Sensor(None, terminal_bounds=(FULL, None)),
    },
).solve(options_prefix="")

figures = {"fast_charge_fit.png": fit.plot(time_unit="min"), "fast_charge.png": charging.plot(time_unit="min")}
figures["fast_charge.png"].suptitle(f"The fastest charge takes {charging.estimates['T'] / 60:.1f} minutes")
if COMM_WORLD.rank == 0:
    for name, figure in figures.items():
        figure.savefig(name)
    print(f"{fit}\nThe runs had {TRUE}.\n{charging}\nWrote {' and '.join(figures)}")

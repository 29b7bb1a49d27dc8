"""Fit a quenched bar's heat transfer to a thermocouple log, and then find the best schedule for its spray.

    ρc ∂y/∂t = ∇·(k∇y),    −k ∂y/∂n = (h₀ + h₁ u) (y − WATER)  on the surface,    0 ≤ u ≤ 1

First h₀ and h₁ are fitted to a trial in which the spray u came on after a minute. Its log is simulated, on a finer
mesh, and has noise and gaps. Then u is chosen to cool the core fastest, while the surface stays
above MARTENSITE, where it would crack. Units are SI and °C. The bar is round, so every integral carries the radius r.
"""

import numpy as np
from firedrake import *

import fem_ocp

RADIUS, START, WATER, MARTENSITE, SECONDS, NOISE = 0.025, 850.0, 20.0, 320.0, 180, 1.5
TRUE, DEPTHS = {"h0": 90.0, "h1": 2400.0}, {"core": 0.0, "skin": 0.02}


def bar(cells, steps, h0, h1, spray):
    """Return the arguments that the trial, the fit and the schedule share."""
    V = FunctionSpace(IntervalMesh(cells, RADIUS), "CG", 1)
    y, v, r = TrialFunction(V), TestFunction(V), SpatialCoordinate(V.mesh())[0]
    cooling = r * (y - WATER) * v * ds(2)
    steel = dict(V=V, target=None, final_time=SECONDS, steps=steps, bcs=[], capacity=5e6 * r, diffusivity=28 * r)
    steel |= dict(initial_state=START)
    if spray:
        return steel | dict(form=lambda t: (h0 + h1 * Constant(spray(t))) * cooling)
    return steel | dict(form=h0 * cooling, actuators={"spray": fem_ocp.Actuator(-h1 * cooling, (0, 1), max_rate=0.1)})


# The trial, and its log: a reading every 1.8 s, but for half a minute in which the logger failed.
trial = fem_ocp.Table([60, 70], [0, 0.5])
watching = {name: fem_ocp.Sensor((depth,)) for name, depth in DEPTHS.items()}
truth = fem_ocp.ControlProblem(**bar(200, 100, *map(Constant, TRUE.values()), trial), sensors=watching).simulate()
stamps, random = truth.times, np.random.default_rng(0)
logs = {}
for name, depth in DEPTHS.items():
    values = truth.readings[name] + random.normal(0, NOISE, len(stamps))
    values[(stamps > 100) & (stamps < 130)] = np.nan
    logs[name] = fem_ocp.Sensor((depth,), values, weight=1 / NOISE**2, times=stamps)

# The fit starts from a handbook's guesses.
h0, h1 = Constant(20), Constant(10_000)
fit = fem_ocp.ControlProblem(**bar(50, 30, h0, h1, trial), sensors=logs, unknowns={"h0": h0, "h1": h1}).solve()
h0.assign(fit.estimates["h0"]), h1.assign(fit.estimates["h1"])

# The schedule, on the fitted model.
schedule = fem_ocp.ControlProblem(
    **bar(50, 180, h0, h1, None),
    gamma=100,
    sensors={"core": fem_ocp.Sensor((0.0,), MARTENSITE), "surface": fem_ocp.Sensor((RADIUS,))},
    state_bounds=(MARTENSITE, None, ds(2)),
).solve(options_prefix="")

figures = {"quench_fit.png": fit.plot(time_unit="s"), "quench.png": schedule.plot(time_unit="s")}
if COMM_WORLD.rank == 0:
    for name, figure in figures.items():
        figure.savefig(name)
    print(f"{fit}\nThe trial had {TRUE}.\n{schedule}\nWrote {' and '.join(figures)}")

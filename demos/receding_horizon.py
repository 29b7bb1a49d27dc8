"""Hold a plate at 60 °C with two heaters, against a draught that the controller's model lacks.

In every step the controller solves the problem over the next HORIZON steps, and applies the first amplitudes. It sees
only two thermometers. Its model runs beside the plant, and what the readings differ from the model's is taken off the
targets, which removes the offset. Only the initial state and the targets change, so the responses are reused.
"""

import time

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *

import fem_ocp

TAU, HORIZON, STEPS, WANTED, AIR = 0.02, 15, 60, 60.0, 20.0
PLACES = {"left": (0.3, 0.25), "right": (1.7, 0.25)}

mesh = RectangleMesh(48, 12, 2, 0.5)
V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
y, v = TrialFunction(V), TestFunction(V)
heaters = {name: exp(-20 * (x[0] - place[0]) ** 2) * v * dx for name, place in PLACES.items()}
losses = 5 * (y - AIR) * v * dx

model, targets = Function(V).assign(AIR), {name: Constant(WANTED) for name in PLACES}
controller = fem_ocp.ControlProblem(
    V,
    None,
    gamma=0,
    final_time=HORIZON * TAU,
    steps=HORIZON,
    bcs=[],
    diffusivity=0.3,
    form=losses,
    initial_state=model,
    actuators={name: fem_ocp.Actuator(shape, (0, 900), rate_weight=1e-8) for name, shape in heaters.items()},
    sensors={name: fem_ocp.Sensor(place, targets[name]) for name, place in PLACES.items()},
)

# The plant is an ordinary Firedrake simulation. After a while, a draught cools its right end.
plant, before, draught = Function(V).assign(AIR), Function(V), Constant(0)
dials = {name: Constant(0) for name in PLACES}
F = ((y - before) / TAU * v + 0.3 * inner(grad(y), grad(v))) * dx + losses + draught * (y - AIR) * v * ds(2)
F -= sum(dials[name] * heaters[name] for name in PLACES)
stepper = LinearVariationalSolver(LinearVariationalProblem(lhs(F), rhs(F), plant))
thermometers = PointEvaluator(mesh, list(PLACES.values()))

readings, amplitudes, seconds = [], [], []
for step in range(STEPS):
    start = time.perf_counter()
    plan = controller.solve(options_prefix="")
    model.assign(plan.state[1])
    seconds.append(time.perf_counter() - start)

    amplitudes.append([float(dials[name].assign(plan.amplitudes[name][0])) for name in PLACES])
    draught.assign(3 * (step >= STEPS // 3))
    before.assign(plant)
    stepper.solve()
    readings.append(thermometers.evaluate(plant))
    for name, reading in zip(PLACES, readings[-1], strict=True):
        targets[name].assign(WANTED - (reading - plan.readings[name][1]))

if COMM_WORLD.rank == 0:
    times = TAU * np.arange(1, STEPS + 1)
    figure, (above, below) = plt.subplots(2, sharex=True, layout="constrained")
    above.plot(times, readings, label=list(PLACES))
    above.axhline(WANTED, color="k", linestyle=":")
    above.axvspan(TAU * (STEPS // 3), times[-1], color="0.9", label="draught")
    above.set(ylabel="°C")
    above.legend()
    below.step(times, amplitudes)
    below.set(xlabel="t", ylabel="heating")
    figure.savefig("receding_horizon.png")
    print(f"{1e3 * np.median(seconds[1:]):.0f} ms per step, after {seconds[0]:.1f} s for the first")
    print(f"The last readings are {readings[-1].round(2)} °C\nWrote receding_horizon.png")

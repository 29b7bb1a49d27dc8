"""Hold a plate at 60 °C with two heaters, against a draught that the controller's model lacks.

In every step the controller solves the problem over the next HORIZON steps, and applies the first amplitudes. It sees
only two thermometers. Its model runs beside the plant, and what the readings differ from the model's is taken off the
targets, which removes the offset. Only the initial state and the targets change, so the responses are reused.
Each heater is told the amplitude that it has now, so that its ramp holds from one plan to the next.
"""

import time

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *

import fem_ocp

TAU, HORIZON, STEPS, WANTED, AIR, RAMP = 0.02, 15, 60, 60.0, 20.0, 15_000
PLACES = {"left": (0.3, 0.25), "right": (1.7, 0.25)}

mesh = RectangleMesh(48, 12, 2, 0.5)
V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
y, v = TrialFunction(V), TestFunction(V)
heaters = {name: exp(-20 * (x[0] - place[0]) ** 2) * v * dx for name, place in PLACES.items()}
losses = 5 * (y - AIR) * v * dx

model, state = Function(V).assign(AIR), Function(V).assign(AIR)
targets, dials = ({name: Constant(value) for name in PLACES} for value in (WANTED, 0))
shared = dict(
    V=V,
    target=None,
    gamma=0,
    bcs=[],
    diffusivity=0.3,
    actuators={
        name: fem_ocp.Actuator(shape, (0, 900), rate_weight=1e-8, max_rate=RAMP, previous=dials[name])
        for name, shape in heaters.items()
    },
    sensors={name: fem_ocp.Sensor(place, targets[name]) for name, place in PLACES.items()},
)
controller = fem_ocp.ControlProblem(**shared, final_time=HORIZON * TAU, steps=HORIZON, form=losses, initial_state=model)

# After a while, a draught cools the plant's right end.
draught = Constant(0)
plant = fem_ocp.ControlProblem(
    **shared, final_time=2 * TAU, steps=2, form=losses + draught * (y - AIR) * v * ds(2), initial_state=state
)

readings, amplitudes, seconds = [], [], []
for step in range(STEPS):
    start = time.perf_counter()
    plan = controller.solve(options_prefix="")
    model.assign(plan.state[1])
    seconds.append(time.perf_counter() - start)

    amplitudes.append([float(dials[name].assign(plan.amplitudes[name][0])) for name in PLACES])
    draught.assign(3 * (step >= STEPS // 3))
    outcome = plant.simulate(dials)
    state.assign(outcome.state[1])
    readings.append([outcome.readings[name][1] for name in PLACES])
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
    print(f"The last readings are {np.round(readings[-1], 2)} °C\nWrote receding_horizon.png")

"""Keep a room warm while people are home, for the least bill, and compare that with a thermostat.

    minimise    ∫ tariff(t) (u₁ + u₂ + u₃) dt
    subject to  c ∂y/∂t − ∇·(a∇y) = uᵢ / area    in radiator i, and 0 in the rest of the room and its walls
                a ∂y/∂n = h (outside − y)        on the facade and the windows
                0 ≤ uᵢ ≤ POWER,   and in the lived-in parts y ≤ 24 °C, and y ≥ 20 °C while people are home

Units are watts, metres, hours and °C. The air's a stands for mixing, and its c includes the furniture.
PETSc options work on the command line: try -ksp_monitor or -log_view.
"""

from pathlib import Path

import numpy as np
from firedrake import *

import fem_ocp

MESH = Path(__file__).resolve().parents[1] / "meshes" / "room.msh"
CAPACITY = {"air": 3, "living": 3, "radiators": 3, "brick": 400, "wood": 200, "glass": 20}
CONDUCTIVITY = {"air": 60, "living": 60, "radiators": 60, "brick": 0.25, "wood": 0.15, "glass": 0.7}
HEIGHT, POWER, WARM, HOT = 2.5, 1000, 20, 24
HOURS, STEPS = 24, 96


def tariff(t):
    """The price of a watt hour."""
    return 1e-3 * (0.12 if t % 24 <= 6 or t % 24 > 22 else 0.45 if 16 < t % 24 <= 20 else 0.25)


def is_home(t):
    return 6 <= t % 24 <= 9 or 17 <= t % 24 <= 22


def outside(t):
    return 2 - 5 * cos(2 * pi * (t - 3) / 24)


def room(mesh, steps=STEPS):
    """Return the arguments of the control problem."""
    tags, x = fem_ocp.mesh_tags(mesh), SpatialCoordinate(mesh)
    V = FunctionSpace(mesh, "CG", 1)
    y, v = TrialFunction(V), TestFunction(V)

    def by_material(values):
        function = Function(FunctionSpace(mesh, "DG", 0))
        for name, value in values.items():
            function.interpolate(Constant(value), subset=mesh.cell_subset(tags[name]))
        return function

    def radiator(place):
        inside, measure = conditional(place, 1, 0), dx(tags["radiators"])
        return fem_ocp.Actuator(
            inside / Constant(assemble(inside * measure) * HEIGHT) * v * measure, (0, POWER), tariff
        )

    a, h, exterior = by_material(CONDUCTIVITY), 10, ds((tags["facade"], tags["windows"]))
    # At midnight the air has 17 °C, and the walls have settled between that and the outside.
    midnight, held = Function(V), 1e4 * by_material({"air": 1, "living": 1, "radiators": 1})
    steady = a * inner(grad(y), grad(v)) * dx + h * (y - outside(0)) * v * exterior + held * (y - 17) * v * dx
    solve(lhs(steady) == rhs(steady), midnight)

    return dict(
        V=V,
        target=None,
        gamma=1e-10,  # of schedules with the same bill, this picks the evenest
        final_time=HOURS * steps / STEPS,
        steps=steps,
        capacity=by_material(CAPACITY),
        diffusivity=a,
        form=h * y * v * exterior,
        load=lambda t: h * outside(t) * v * exterior,
        bcs=[],
        initial_state=midnight,
        actuators={"north": radiator(x[1] > 3), "east": radiator(x[0] > 5), "south": radiator(x[1] < 1)},
        state_bounds=(lambda t: WARM if is_home(t) else None, HOT, dx(tags["living"])),
        sensors={"sofa": fem_ocp.Sensor((1.5, 2), WARM, weight=0), "desk": fem_ocp.Sensor((4.7, 2), WARM, weight=0)},
    )


def thermostat(arguments):
    """Simulate a thermostat that opens all radiators alike, just far enough to hold the coldest lived-in spot at
    20 °C. Its timer has the shortest head start that will do. Return each step's power, and the sofa's temperatures.
    """
    problem, tau = fem_ocp.ControlProblem(**arguments), HOURS / STEPS
    lived_in = assemble(TestFunction(arguments["V"]) * arguments["state_bounds"][2]).dat.data_ro > 0

    def simulate(powers):
        return problem.simulate(dict.fromkeys(arguments["actuators"], powers / 3))

    # The room is linear, so its response to one step of heat tells all.
    unheated, heated = (
        np.array([state.dat.data_ro[lived_in] for state in simulate(power * np.eye(STEPS)[0]).state[1:]])
        for power in (0, 3 * POWER)
    )
    per_watt = (heated - unheated) / (3 * POWER)

    for lead in range(STEPS):
        temperatures, powers = unheated.copy(), np.zeros(STEPS)
        for step in range(STEPS):
            needed = max(COMM_WORLD.allgather(((WARM - temperatures[step]) / per_watt[0]).max(initial=0)))
            if is_home((step + 1) * tau) and needed > 3 * POWER:
                break
            powers[step] = min(needed, 3 * POWER) * any(is_home((step + 1 + k) * tau) for k in range(lead + 1))
            temperatures[step:] += powers[step] * per_watt[: STEPS - step]
        else:
            return powers, simulate(powers).readings["sofa"]
    raise ValueError("The radiators are too small.")


if __name__ == "__main__":
    arguments = room(fem_ocp.read_mesh(MESH))
    solution = fem_ocp.ControlProblem(**arguments).solve(options_prefix="")
    powers, temperatures = thermostat(arguments)
    prices = np.diff(solution.times) * [tariff(t) for t in solution.times[1:]]
    bills = prices @ sum(solution.amplitudes.values()), prices @ powers

    figure = solution.plot([2, 7, 12, 16])
    schedule, readings = figure.subfigs[0].axes[:2]
    schedule.stairs(powers / 3, solution.times, color="0.3", linewidth=0.8, label="thermostat, each")
    readings.plot(solution.times, temperatures, color="0.3", linewidth=0.8, label="sofa, thermostat")
    for axes, unit in ((schedule, "W"), (readings, "°C")):
        axes.set(ylabel=unit, xticks=range(0, 25, 3))
        axes.legend(fontsize="small", loc="lower left", bbox_to_anchor=(0, 1), ncols=6, frameon=False, borderaxespad=0)
    figure.suptitle("The least bill is {:.2f}, and a thermostat's {:.2f}".format(*bills))
    figure.subfigs[1].axes[0].collections[0].set_clim(14, 26)  # the walls' outsides are far colder
    solution.write_csv("heated_room.csv")
    if COMM_WORLD.rank == 0:
        figure.savefig("heated_room.png")
        print(f"{solution}\n{figure.get_suptitle()}\nWrote heated_room.png and heated_room.csv")

"""Heat a room to a schedule, with radiators that can only heat, and only so much.

    minimise    ½∫∫_living (y − g)² + (γ/2)∫∫_radiators u²
    subject to  c ∂y/∂t − ∇·(a∇y) = u        in the room and its walls, with u = 0 off the radiators
                a ∂y/∂n = h (outside − y)    on the facade and the windows
                0 ≤ u ≤ POWER

Units are watts, metres, hours and °C. The air's a stands for mixing, and its c includes the furniture.
PETSc options work on the command line: try -ksp_monitor or -log_view.
"""

from pathlib import Path

import matplotlib.pyplot as plt
from firedrake import *

import fem_ocp

MESH = Path(__file__).resolve().parents[1] / "meshes" / "room.msh"
CAPACITY = {"air": 3, "living": 3, "radiators": 3, "brick": 400, "wood": 200, "glass": 20}
CONDUCTIVITY = {"air": 60, "living": 60, "radiators": 60, "brick": 0.25, "wood": 0.15, "glass": 0.7}
POWER = 1200


def schedule(t):
    """21 °C from six to nine and from four to ten, and 17 °C at other times."""
    return 21 if 6 <= t < 9 or 16 <= t < 22 else 17


def outside(t):
    return 2 - 5 * cos(2 * pi * (t - 3) / 24)


def room(mesh):
    """Return the arguments of the control problem."""
    tags = fem_ocp.mesh_tags(mesh)
    V = FunctionSpace(mesh, "CG", 1)
    y, v = TrialFunction(V), TestFunction(V)

    def by_material(values):
        function = Function(FunctionSpace(mesh, "DG", 0))
        for name, value in values.items():
            function.interpolate(Constant(value), subset=mesh.cell_subset(tags[name]))
        return function

    a, h, exterior = by_material(CONDUCTIVITY), 10, ds((tags["facade"], tags["windows"]))
    # At midnight the air has 17 °C, and the walls have settled between that and the outside.
    midnight, held = Function(V), 1e4 * by_material({"air": 1, "living": 1, "radiators": 1})
    steady = a * inner(grad(y), grad(v)) * dx + h * (y - outside(0)) * v * exterior + held * (y - 17) * v * dx
    solve(lhs(steady) == rhs(steady), midnight)

    return dict(
        V=V,
        target=schedule,
        target_measure=dx(tags["living"]),
        control_measure=dx(tags["radiators"]),
        control_bounds=(0, POWER),
        capacity=by_material(CAPACITY),
        diffusivity=a,
        form=h * y * v * exterior,
        load=lambda t: h * outside(t) * v * exterior,
        bcs=[],
        initial_state=midnight,
        gamma=1e-6,
        final_time=24,
        steps=96,
    )


def plot_day(solution, arguments):
    """Draw the mean temperature of the lived-in part against the schedule, and the mean power."""

    def means(series, measure):
        current = Function(arguments["V"])
        area = assemble(current.assign(1) * measure)
        return [assemble(current.assign(function) * measure) / area for function in series]

    figure, (above, below) = plt.subplots(2, sharex=True, figsize=(12.7, 3.2), layout="constrained")
    above.step(solution.times, [schedule(t) for t in solution.times], "k:", where="post", label="schedule")
    above.plot(solution.times, means(solution.state, arguments["target_measure"]), label="lived-in part")
    above.set(ylabel="°C", xlim=(0, 24), xticks=range(0, 25, 3))
    above.legend()
    below.fill_between(solution.times, means(solution.control, arguments["control_measure"]), color="C3")
    below.set(xlabel="hour", ylabel="radiators, W/m³", ylim=(0, POWER))
    return figure


if __name__ == "__main__":
    arguments = room(fem_ocp.read_mesh(MESH))
    solution = fem_ocp.ControlProblem(**arguments).solve(options_prefix="")
    fields = solution.plot([3, 6, 9, 18])
    fields.axes[0].collections[0].set_clim(15, 22)  # the walls' outsides are far colder
    pictures = {"heated_room.png": fields, "heated_room_day.png": plot_day(solution, arguments)}
    if COMM_WORLD.rank == 0:
        for name, figure in pictures.items():
            figure.savefig(name)
        print(f"{solution}\nWrote {' and '.join(pictures)}")

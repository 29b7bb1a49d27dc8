"""Under MPI, split over space, time or both, everything gives the serial answer.

Each test starts its own processes, so each covers much.
"""

import shutil
import tempfile
import weakref
from pathlib import Path

import numpy as np
import pytest
import threadpoolctl
from firedrake import *
from problems import (
    DISC,
    LEFT,
    MULTIGRID,
    PLATE,
    PRESB,
    RIGHT,
    ROOT,
    TOP,
    difference,
    discrete_problem,
    general,
    solved,
)

import fem_ocp
from fem_ocp.kernels.threads import thread_count

SPLITS = [
    pytest.param(members, marks=pytest.mark.parallel(ranks), id=f"{ranks // members} in space by {members} in time")
    for ranks, members in [(2, 1), (2, 2), (3, 1), (3, 3), (4, 2)]
]


def split(members):
    """Return the ensemble, if any, and the communicator for the mesh."""
    ensemble = Ensemble(COMM_WORLD, COMM_WORLD.size // members) if members > 1 else None
    return ensemble, ensemble.comm if ensemble else COMM_WORLD


def square(comm, refinements=0):
    mesh = fem_ocp.read_mesh(ROOT / "meshes" / "square.msh", comm)
    return MeshHierarchy(mesh, refinements)[-1] if refinements else mesh


def by_position(solution):
    """Return the three fields as an array (field, time, node), with all nodes, sorted by their coordinates."""
    V = solution.state[0].function_space()
    mesh = V.mesh()
    points = Function(VectorFunctionSpace(mesh, V.ufl_element())).interpolate(SpatialCoordinate(mesh)).dat.data_ro
    fields = filter(None, (solution.state, solution.adjoint, solution.control))
    values = np.array([[f.dat.data_ro for f in field] for field in fields])
    points = np.concatenate(mesh.comm.allgather(points.reshape(len(points), mesh.geometric_dimension)))
    return np.concatenate(mesh.comm.allgather(values), axis=2)[..., np.lexsort(points.round(9).T)]


def assert_agree(solution, serial):
    actual, expected = by_position(solution), by_position(serial)
    assert (abs(actual - expected).max(axis=(1, 2)) <= 1e-5 * abs(expected).max(axis=(1, 2))).all()
    assert solution.objective == pytest.approx(serial.objective, rel=1e-6)
    for ours, theirs in ((solution.amplitudes, serial.amplitudes), (solution.readings, serial.readings)):
        assert ours.keys() == theirs.keys() and all(difference(ours[name], theirs[name]) < 1e-5 for name in ours)


def everything(V):
    u, v = TrialFunction(V), TestFunction(V)
    return {
        "scheme": "crank-nicolson",
        "control_bounds": (-3, 1),
        "control_measure": dx(DISC),
        "target_measure": dx(PLATE),
        "terminal_target": 1,
        "form": u.dx(0) * v * dx + u * v * ds(RIGHT),
        "load": lambda t: t * v * ds(RIGHT),
        "bcs": lambda t: DirichletBC(V, t, LEFT),
        "sensors": {"core": fem_ocp.Sensor((0.5, 0.5), lambda t: t, 0.1)},
    }


def varying(V):
    u, v, x = TrialFunction(V), TestFunction(V), SpatialCoordinate(V.mesh())
    return {
        "final_time": None,
        "steps": None,
        "times": [0, 0.01, 0.1, 0.3, 0.4, 0.7],
        "diffusivity": lambda t: 0.5 + t * x[0],
        "form": lambda t: t * u.dx(0) * v * dx,
        "nonlinear_form": lambda y, t: y**3 * v * ds(RIGHT),
        "state_cost": lambda y, t: y**4 * dx(DISC),
        "state_bounds": (None, lambda t: 0.3 if t > 0.2 else None, dx(DISC)),
    }


@pytest.mark.parametrize("members", [*SPLITS[:2], *SPLITS[3:]])
def test_the_serial_solution_in_as_many_iterations(members):
    ensemble, comm = split(members)
    meshes = square(comm, 1), square(COMM_SELF, 1)
    for changes, parameters in [
        ({"steps": 70}, {}),
        ({"steps": 70}, PRESB),
        ({"steps": 70}, MULTIGRID),
        ({"steps": 2}, PRESB),
        ({}, {"rbd_blocks": "ksp"}),
        ({}, {"rbd_time": "sequential"}),
        ({"scheme": "crank-nicolson", "control_measure": ds(RIGHT), "terminal_target": 1}, {}),
        ({"control_measure": ds(RIGHT), "target_measure": ds(TOP), "gamma": 1e-6}, {}),
    ]:
        solution = solved(general(meshes[0], ensemble=ensemble, **changes), parameters)
        serial = solved(general(meshes[1], **changes), parameters)
        assert_agree(solution, serial)
        assert abs(solution.iterations - serial.iterations) <= 3, (changes, parameters)

    arguments = [general(mesh) for mesh in meshes]
    problem = discrete_problem(**arguments[0] | everything(arguments[0]["V"]), ensemble=ensemble)
    solution = problem.solve()
    assert_agree(solution, solved(arguments[1] | everything(arguments[1]["V"])))
    assert problem.solve(initial_guess=solution).iterations < solution.iterations

    ours, serial = (general(each) for each in (square(comm), square(COMM_SELF)))
    assert_agree(solved(ours | varying(ours["V"]) | {"ensemble": ensemble}), solved(serial | varying(serial["V"])))

    bang_bang = {"control_bounds": (-2, 3), "diffusivity": 0.02, "gamma": 1e-5, "steps": 3}
    if COMM_WORLD.size == 2:  # its many messages are slow with more ranks than cores
        solution = solved(general(square(comm), ensemble=ensemble, **bang_bang), {"ksp_max_it": 800})
        assert_agree(solution, solved(general(square(COMM_SELF), **bang_bang)))

    capped = {"control_bounds": (0, 14), "control_measure": dx(DISC), "target": 2, "steps": 3, "bcs": [], "source": 0}
    capped |= {"initial_state": 0.3, "state_bounds": (None, 0.7, dx(DISC))}
    if COMM_WORLD.size == 2:
        arguments = general(square(comm), ensemble=ensemble, **capped)
        assert_agree(solved(arguments), solved(general(square(COMM_SELF), **capped)))
        with pytest.raises(ConvergenceError, match="state_bounds cannot be met.*x = "):
            solved(arguments | {"state_bounds": (5, None, dx(DISC))}, {"ksp_max_it": 60})

    # One free node, so that most ranks have none.
    lumped = {"control_bounds": (-3, 1), "control_measure": dx(scheme="KMV", degree=1)}
    for changes in ({}, {"control_bounds": (-3, 1)}, lumped, {"terminal_target": 1}):
        arguments = [general(UnitSquareMesh(2, 2, comm=each), **changes) for each in (comm, COMM_SELF)]
        arguments = [each | {"bcs": DirichletBC(each["V"], 1, "on_boundary")} for each in arguments]
        assert_agree(solved(arguments[0] | {"ensemble": ensemble}), solved(arguments[1]))


def with_dials(mesh, is_steady):
    arguments = general(mesh, steps=5, scheme="crank-nicolson" if is_steady else "backward-euler-full")
    V, x = arguments["V"], SpatialCoordinate(mesh)
    v = TestFunction(V)
    heater = fem_ocp.Actuator(v * dx(DISC) if is_steady else lambda t: (x[0] + t) * v * dx, (-3, 2), lambda t: t / 1e3)
    return arguments | {
        "actuators": {"heater": heater, "value": fem_ocp.Actuator(DirichletBC(V, 1 + x[0], TOP), max_rate=1)},
        "sensors": {"core": fem_ocp.Sensor((0.5, 0.5), lambda t: t), "side": fem_ocp.Sensor(v * ds(RIGHT), 1)},
        "state_bounds": (None, lambda t: 0.6 if t > 0.3 else None, dx(DISC)),
        "nonlinear_form": None if is_steady else lambda y, t: y**3 * v * dx,
    }


@pytest.mark.parametrize("members", [SPLITS[2], SPLITS[4]])
def test_actuators_and_sensors(members):
    ensemble, comm = split(members)
    meshes = square(comm), square(COMM_SELF)
    for is_steady in (True, False):
        arguments = with_dials(meshes[0], is_steady) | {"ensemble": ensemble}
        solution = solved(arguments)
        assert_agree(solution, solved(with_dials(meshes[1], is_steady)))
    with pytest.raises(ValueError, match="outside the mesh"):
        solved(arguments | {"sensors": {"out": fem_ocp.Sensor((2, 0), 1)}})
    with pytest.raises(ConvergenceError, match="state_bounds cannot be met.*x = "):
        solved(arguments | {"state_bounds": (50, None, dx(DISC)), "actuators": {"a": arguments["actuators"]["heater"]}})

    folder = Path(COMM_WORLD.bcast(tempfile.mkdtemp() if COMM_WORLD.rank == 0 else None))
    solution.write_csv(folder / "a.csv")
    solution.save(folder / "a.h5")
    assert np.genfromtxt(folder / "a.csv", delimiter=",", names=True)["core"].tolist() == list(
        solution.readings["core"]
    )
    assert_agree(fem_ocp.load_solution(folder / "a.h5"), solution)
    COMM_WORLD.Barrier()
    if COMM_WORLD.rank == 0:
        shutil.rmtree(folder)


@pytest.mark.parametrize("members", [SPLITS[2], SPLITS[4]])
def test_files_pictures_and_errors(members):
    ensemble, comm = split(members)
    folder = Path(COMM_WORLD.bcast(tempfile.mkdtemp() if COMM_WORLD.rank == 0 else None))
    mesh, last = square(comm), COMM_WORLD.rank == COMM_WORLD.size - 1
    arguments = general(mesh, ensemble=ensemble, steps=4)

    bad = Function(arguments["V"]).assign(1)
    bad.dat.data[:1] = np.nan if last else 1
    for name, value in [("target", [1, 1, 1, bad, 1]), ("diffusivity", bad), ("initial_state", bad)]:
        with pytest.raises(ValueError, match=name):
            solved(arguments | {name: value})
    with pytest.raises(ValueError, match="diffusivity"):
        solved(arguments | {"diffusivity": SpatialCoordinate(mesh) ** 2 - 0.05})
    if ensemble:
        with pytest.raises(ValueError, match="members of ensemble differ"):
            solved(arguments | {"diffusivity": 1 + ensemble.ensemble_comm.rank})
    with pytest.raises(ZeroDivisionError):
        solved(arguments | {"source": lambda t: 1 / (0 if last and t > 0.6 else 1)})
    with pytest.raises(ValueError, match="target"):
        solved(arguments | {"target": lambda t: np.nan if last else 1.0})
    held = Function(arguments["V"]).assign(1)
    view, problem = held.dat.data, discrete_problem(**arguments | {"diffusivity": held})
    problem.solve()
    view[:] = 0.01
    assert problem.solve().objective == pytest.approx(solved(arguments | {"diffusivity": 0.01}).objective)
    with pytest.raises(ConvergenceError):
        solved(arguments, {"ksp_max_it": 1})
    with pytest.raises(FileNotFoundError, match="absent"):
        fem_ocp.read_mesh(folder / "absent.msh", comm)
    with pytest.raises(FileNotFoundError, match="absent"):
        fem_ocp.load_solution(folder / "absent.h5", ensemble=ensemble)

    solution, serial = solved(arguments), solved(general(square(COMM_SELF), steps=4))
    with pytest.raises(IsADirectoryError):
        solution.save(folder)
    solution.save(folder / "many.h5")
    if last:
        serial.save(folder / "one.h5")
    COMM_WORLD.Barrier()
    assert_agree(fem_ocp.load_solution(folder / "many.h5", COMM_SELF), serial)
    assert_agree(fem_ocp.load_solution(folder / "many.h5"), serial)
    assert_agree(fem_ocp.load_solution(folder / "one.h5", ensemble=ensemble), serial)

    resumed = fem_ocp.load_solution(folder / "one.h5", ensemble=ensemble)
    assert discrete_problem(**arguments).solve(initial_guess=resumed).iterations <= 2

    solution.write_vtk(folder / "film.pvd")
    assert (folder / "film.pvd").read_text().count("<DataSet") == 5
    pictures = []
    for each in (solution, serial):
        figure = each.plot([0.35])
        figure.canvas.draw()
        pictures.append(np.array(figure.canvas.buffer_rgba(), float))
    assert abs(pictures[0] - pictures[1]).mean() < 0.1
    solution.animate().save(folder / f"{COMM_WORLD.rank}.gif", writer="pillow", dpi=20)
    COMM_WORLD.Barrier()
    if last:
        shutil.rmtree(folder)


@pytest.mark.parametrize("members", [SPLITS[2], SPLITS[4]])
def test_logs_simulations_and_a_callable_that_fails_on_one_rank(members):
    ensemble, comm = split(members)

    def stated(mesh, **more):
        arguments = general(mesh, steps=4, scheme="crank-nicolson", **more)
        v, log = TestFunction(arguments["V"]), fem_ocp.Sensor((0.6, 0.4), [1, None, 2], 0.1, [0.1, 0.2, 0.6])
        return arguments | {"sensors": {"log": log}, "nonlinear_form": lambda y, t: y**3 * v * dx}

    problem = discrete_problem(**stated(square(comm), ensemble=ensemble))
    solution, serial = problem.solve(), solved(stated(square(COMM_SELF)))
    assert_agree(solution, serial)
    assert problem.simulate(solution).objective == pytest.approx(serial.objective, rel=1e-5)

    def too_hot(t):
        if assemble(Constant(t) * dx(mesh)) > 0.6 and COMM_WORLD.rank == COMM_WORLD.size - 1:
            raise KeyError("too hot")
        return 1

    with pytest.raises(KeyError, match="too hot"):
        solved(general(mesh := square(comm), target=too_hot, ensemble=ensemble))


@pytest.mark.parametrize("members", SPLITS[:2])
def test_a_fit_of_a_material_with_an_enthalpy_and_a_spray(members):
    ensemble, comm = split(members)

    def fitted(mesh, **more):
        arguments = general(mesh, steps=4, scheme="crank-nicolson", **more)
        V, a = arguments["V"], Constant(1)
        v, start = TestFunction(V), Function(V)
        spray = fem_ocp.Actuator((0.1 - TrialFunction(V)) * v * ds(RIGHT), (0, 2))
        unknowns = {"a": fem_ocp.Unknown(a, (0.1, 9), weight=0.01), "start": fem_ocp.Unknown(start, weight=1)}
        laws = {"enthalpy": lambda y: (y + y**3) * v * dx, "diffusivity": a, "initial_state": 1 + start}
        schedule = solved(arguments | laws | {"actuators": {"spray": spray}})
        return schedule, solved(arguments | laws | {"unknowns": unknowns})

    (schedule, fit), expected = fitted(square(comm), ensemble=ensemble), fitted(square(COMM_SELF))
    assert schedule.amplitudes["spray"] == pytest.approx(expected[0].amplitudes["spray"], abs=1e-5)
    folder = Path(COMM_WORLD.bcast(tempfile.mkdtemp() if COMM_WORLD.rank == 0 else None))
    fit.save(folder / "fit.h5")
    fit = fem_ocp.load_solution(folder / "fit.h5", ensemble=ensemble)
    assert fit.estimates["a"] == pytest.approx(expected[1].estimates["a"], rel=1e-4)
    assert fit.standard_errors == pytest.approx(expected[1].standard_errors, rel=1e-2)
    assert norm(fit.estimates["start"]) == pytest.approx(norm(expected[1].estimates["start"]), rel=1e-4)
    COMM_WORLD.Barrier()
    if COMM_WORLD.rank == 0:
        shutil.rmtree(folder)


@pytest.mark.parallel(4)
def test_members_partition_a_large_mesh_alike():
    ensemble, comm = split(2)
    for cells in (60, 80, 100):
        V = FunctionSpace(UnitSquareMesh(cells, cells, comm=comm), "CG", 1)
        solution = solved(dict(V=V, target=1, gamma=0.25, final_time=1, steps=2, bcs=[], ensemble=ensemble))
        assert solution.control[1].dat.data_ro == pytest.approx(1, rel=1e-5)


@pytest.mark.parallel(2)
def test_each_rank_keeps_to_one_thread_and_frees_the_functions_that_it_hands_out():
    seen = []

    def source(t):
        seen.extend(library["num_threads"] for library in threadpoolctl.threadpool_info())
        return 0

    with threadpoolctl.threadpool_limits(2):
        problem = discrete_problem(**general(square(COMM_WORLD), source=source))
        seen.clear()
        solution = problem.solve()
    assert set(seen) == {1} and thread_count() == 1
    arrays = [weakref.ref(function.dat.data_ro.base) for function in solution.state]
    assert sum(array() is not None for array in arrays) <= 2

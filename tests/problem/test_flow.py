"""`velocity`, wind in `form`, and vector-valued components."""

import numpy as np
import published
import pytest
from firedrake import *
from problems import ROOT, difference, nodal

import fem_ocp
from fem_ocp import Actuator, ControlProblem, Sensor, Unknown

FIXED = {"scheme": "backward-euler-full"}
MESHES = {
    "line": (lambda: UnitIntervalMesh(50), (1.0,)),
    "triangles": (lambda: UnitSquareMesh(16, 16), (1.0, 0.0)),
    "crossed": (lambda: UnitSquareMesh(12, 12, diagonal="crossed"), (0.5, 0.87)),
    "unstructured": (lambda: MeshHierarchy(fem_ocp.read_mesh(ROOT / "meshes" / "square.msh"), 1)[1], (0.87, 0.5)),
}


@pytest.mark.parametrize("name", MESHES)
def test_a_front_and_an_outflow_layer_stay_in_the_range_of_the_data(name):
    make_mesh, wind = MESHES[name]
    V, conductivity = FunctionSpace(make_mesh(), "CG", 1), Constant(1)
    inflow, outflow = ([1, 3], [2, 4]) if np.count_nonzero(wind) > 1 else ([1], [2])
    water = {"capacity": 4.2e6, "diffusivity": conductivity, "velocity": 0.01 * np.array(wind), "initial_state": 20}
    water["tolerance"] = 1e-2
    front = ControlProblem(V, final_time=70, steps=14, bcs=DirichletBC(V, 80, inflow), **water)
    walls = [DirichletBC(V, 20, inflow), DirichletBC(V, 80, outflow)]
    layer = ControlProblem(V, final_time=300, steps=6, bcs=walls, **water)
    for peclet in (0.1, 1, 3, 1e6):
        conductivity.assign(4.2e4 * V.dim() ** (-1 / len(wind)) / (2 * peclet))
        for problem in (front, layer):
            states = nodal(problem.simulate().state)
            assert 14 < states.min() and states.max() < 86
    x = V.mesh().coordinates.dat.data_ro.reshape(V.dim(), -1)
    assert states[-1, (x < 0.8).all(axis=1)] == pytest.approx(20, abs=0.6)


@pytest.mark.parametrize("name", ["line", "unstructured"])
def test_a_smooth_wave_in_a_changing_wind_has_the_second_order(name):
    def error(mesh):
        V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)

        def exact(t):
            return sin(3 * sum(x[k] - each * (t + t * t) for k, each in enumerate(wind)))

        found = ControlProblem(
            V,
            final_time=0.3,
            steps=2,
            bcs=lambda t: DirichletBC(V, exact(t), "on_boundary"),
            initial_state=exact(0),
            diffusivity=1e-8,
            velocity=lambda t: [each * (1 + 2 * t) for each in wind],
            tolerance=2e-4,
        ).simulate()
        return errornorm(exact(0.3), found.state[-1])

    wind = MESHES[name][1]
    coarsest = UnitIntervalMesh(12) if name == "line" else fem_ocp.read_mesh(ROOT / "meshes" / "square.msh")
    coarse, fine = map(error, MeshHierarchy(coarsest, 1))
    assert np.log2(coarse / fine) > 1.8


PIPE = FunctionSpace(UnitIntervalMesh(40), "CG", 1)
y, v, (x,) = TrialFunction(PIPE), TestFunction(PIPE), SpatialCoordinate(PIPE.mesh())
INLET = {"final_time": 2, "steps": 10, "bcs": DirichletBC(PIPE, 1, 1)}


def test_a_slow_velocity_is_the_plain_term():
    common = INLET | FIXED | {"capacity": 3, "diffusivity": 0.2, "target": x, "gamma": 1e-3}
    ours, typed = (
        ControlProblem(PIPE, **common, **each) for each in ({"velocity": (2,)}, {"form": 6 * y.dx(0) * v * dx})
    )
    assert difference(nodal(ours.simulate().state), nodal(typed.simulate().state)) < 1e-10
    assert ours.solve().objective == pytest.approx(typed.solve().objective, rel=1e-7)


def test_a_speed_is_fitted_and_scheduled_and_a_field_is_controlled():
    speed = Constant(0.5)
    pipe = INLET | {"diffusivity": 1e-6, "velocity": (speed,), "form": 0.8 * y * v * dx}
    # Water that has come through has cooled by exp(−0.8/speed).
    log = Sensor((0.75,), [np.exp(-0.8 * 0.75 / 0.9)] * 2, times=[1.8, 2])
    fit = ControlProblem(PIPE, **pipe, sensors={"out": log}, unknowns={"speed": Unknown(speed, (0.45, 3))}).solve()
    assert fit.estimates["speed"] == pytest.approx(0.9, rel=3e-3)
    aim = Sensor((0.5,), np.exp(-0.4 / 1.6), lambda t: 1.0 * (t > 1.4))
    dial = Actuator(speed, (0.3, 3), rate_weight=1)
    schedule = ControlProblem(PIPE, **pipe, gamma=0, sensors={"out": aim}, actuators={"speed": dial})
    best = schedule.solve({"ksp_max_it": 20})
    assert best.amplitudes["speed"] == pytest.approx(1.6, rel=1e-2)
    problem = ControlProblem(PIPE, 1, **pipe, gamma=1e-3, initial_state=1)
    field = problem.solve()
    # The control makes up for the cooling, but in the layers where the inlet and the outlet take the adjoint to zero.
    is_inside = abs(PIPE.mesh().coordinates.dat.data_ro - 0.45) < 0.25
    assert field.control[5].dat.data_ro[is_inside] == pytest.approx(0.8, abs=0.02)
    assert problem.simulate(field).objective == pytest.approx(field.objective, rel=1e-5)


def test_typed_wind_is_refused_above_a_peclet_number_of_two_unless_it_is_stabilised():
    def simulate(form, space=PIPE, control=None, **more):
        return ControlProblem(space, **INLET | FIXED | {"bcs": [], "diffusivity": 0.0125} | more, form=form).simulate(
            control
        )

    simulate(1.9 * y.dx(0) * v * dx)
    for form in (2.1 * y.dx(0) * v * dx, -2.1 * y * v.dx(0) * dx, lambda t: 1.05 * t * y.dx(0) * v * dx):
        with pytest.raises(ValueError, match=r"cell Péclet number of 2\.1\..*velocity"):
            simulate(form)
    with pytest.raises(ValueError, match="velocity"):
        simulate(3 * y.dx(0) * v * dx, target=1, gamma=1).solve()
    dial = Constant(0)
    with pytest.raises(ValueError, match="velocity"):
        simulate(dial * y.dx(0) * v * dx, control={"fan": np.linspace(0, 3, 10)}, actuators={"fan": dial})
    simulate(100 * y.dx(0) * (v + CellDiameter(PIPE.mesh()) / 2 * v.dx(0)) * dx)
    plate = FunctionSpace(UnitSquareMesh(8, 8), "CG", 1)
    along = [dot(as_vector([2, 1]), grad(each(plate))) for each in (TrialFunction, TestFunction)]
    simulate(along[0] * (TestFunction(plate) + 0.01 * along[1]) * dx, plate)
    with pytest.raises(ValueError, match="velocity"):
        simulate(along[0] * TestFunction(plate) * dx, plate)


def test_a_users_supg_may_leave_the_inlet_no_capacity():
    upwind = v + CellDiameter(PIPE.mesh()) * v.dx(0)
    terms = {"diffusivity": 1e-4, "form": y.dx(0) * upwind * dx, "enthalpy": lambda z: z * upwind * dx}
    first = Function(PIPE)
    step = (5 * y + y.dx(0)) * upwind + 1e-4 * y.dx(0) * v.dx(0)
    solve(step * dx == upwind * dx, first, wall := DirichletBC(PIPE, 0, 1))
    found = ControlProblem(PIPE, **INLET | FIXED | terms | {"bcs": wall}, load=upwind * dx).simulate()
    assert difference(found.state[1].dat.data_ro, first.dat.data_ro) < 1e-8


def test_stokes_control_has_its_orders_in_as_many_iterations():
    (coarse, few), (fine, many) = (published.stokes_errors(cells, 3, is_exact_in_time=True) for cells in (4, 8))
    assert (np.log2(coarse / fine) > [2.8, 1.8, 2.7]).all() and many <= few + 1
    coarse, fine = (published.stokes_errors(8, steps)[0] for steps in (4, 8))
    assert np.log2(coarse / fine)[2] == pytest.approx(1, abs=0.2)  # the velocity's error is still that in space


def cavity(comm=COMM_WORLD, **changes):
    """Return a cavity whose lid drives a flow, which carries heat from one side."""
    mesh = UnitSquareMesh(4, 4, comm=comm)
    W = VectorFunctionSpace(mesh, "CG", 2, name="u") * FunctionSpace(mesh, "CG", 1, name="p")
    W *= FunctionSpace(mesh, "CG", 1, name="T")
    (u, p, _), (w, q, _), (a, _) = TrialFunctions(W), TestFunctions(W), SpatialCoordinate(mesh)
    lid = DirichletBC(W.sub(0).sub(0), 4 * a * (1 - a), 4)
    return {
        "V": W,
        "final_time": 0.6,
        "steps": 3,
        "bcs": [DirichletBC(W.sub(0), 0, "on_boundary"), lid, DirichletBC(W.sub(2), 1, 1)],
        "capacity": {"p": 0},
        "diffusivity": {"u": 0.05, "T": 0.01},
        "velocity": {"T": "u"},
        "form": (q * div(u) - p * div(w)) * dx,
        "nonlinear_form": lambda z: dot(grad(split(z)[0]) * split(z)[0], w) * dx,
        "sensors": {"up": Sensor((0.3, 0.6), component=("u", 1)), "warm": Sensor((0.3, 0.9), component="T")},
    } | changes


CONTROLLED = {"target": {"u": (0.1, 0), "T": 0.5}, "gamma": 0.1, "control_measure": {"u": dx}}


def test_a_cavitys_flow_is_firedrakes_and_carries_heat():
    arguments = cavity(**FIXED, diffusivity={"u": 0.05, "T": 0.3})
    found, W = ControlProblem(**arguments).simulate(), arguments["V"]
    z, before = Function(W), Function(W)
    (u, p, T), (w, q, s), (u0, _, T0) = split(z), TestFunctions(W), split(before)
    F = dot(5 * (u - u0) + grad(u) * u, w) + 0.05 * inner(grad(u), grad(w)) + q * div(u) - p * div(w) + 1e-9 * p * q
    F += (5 * (T - T0) + dot(u, grad(T))) * s + 0.3 * inner(grad(T), grad(s))
    for _ in range(3):
        solve(F * dx == 0, z, arguments["bcs"])
        before.assign(z)
    for ours, theirs in zip(found.state[3].dat.data_ro, z.dat.data_ro, strict=True):
        assert difference(ours, theirs) < 1e-5
    assert found.readings["up"][-1] == pytest.approx(PointEvaluator(W[0].mesh(), [(0.3, 0.6)]).evaluate(z.sub(0))[0, 1])
    adaptive = ControlProblem(**cavity(tolerance=1e-2)).simulate()
    assert 0.1 < adaptive.readings["warm"][-1] < 1


def test_a_cavitys_control_passes_a_taylor_test_and_is_saved_written_and_drawn(tmp_path):
    problem = ControlProblem(**(arguments := cavity(**CONTROLLED, control_bounds={"u": (-9, 9)})))
    best, (a, b) = problem.solve(), SpatialCoordinate(arguments["V"][0].mesh())
    direction = as_vector([sin(3 * b), a * b])
    moved = ([each.subfunctions[0] + size * direction for each in best.control] for size in (0.2, 0.1, 0.05))
    rises = np.array([problem.simulate({"u": each}).objective - best.objective for each in moved])
    assert np.log2(rises[:-1] / rises[1:]) == pytest.approx(2, abs=0.05)
    best.save(tmp_path / "a.h5")
    loaded = fem_ocp.load_solution(tmp_path / "a.h5")
    assert norm(loaded.control[2].sub(0)) == pytest.approx(norm(best.control[2].sub(0)))
    assert problem.solve(initial_guess=loaded).iterations <= 1
    loaded.write_vtk(tmp_path / "a.pvd")
    assert b'Name="state u" type="Float64" NumberOfComponents="3"' in (tmp_path / "a" / "a_1.vtu").read_bytes()
    panel = next(each for each in loaded.plot([0.6]).axes if each.get_title().startswith("state u"))
    colours, arrows = panel.collections
    assert colours.get_array().max() == pytest.approx(1) and arrows.U.max() > 0.5 > abs(arrows.V).max()
    loaded.animate().save(tmp_path / "a.gif", writer="pillow", dpi=20)


def test_a_vector_field_is_its_entries_side_by_side():
    W = VectorFunctionSpace(PIPE.mesh(), "CG", 1, dim=2)
    common = {"final_time": 1, "steps": 4, "gamma": 1e-3, "diffusivity": 0.1, "velocity": (0.5,)}
    entries = [(lambda t: t * x, (0, 1), 0.3, 1), (lambda t: 1 - x, (-2, 0), 0.0, x)]
    both = ControlProblem(
        W,
        lambda t: (t * x, 1 - x),
        control_bounds=((0, -2), (1, 0)),
        bcs=DirichletBC(W, (0.3, 0), 1),
        source=(1, x),
        sensors={"s": Sensor((0.5,), component=1)},
        **common,
    ).solve()
    alone = [
        ControlProblem(PIPE, g, control_bounds=box, bcs=DirichletBC(PIPE, wall, 1), source=f, **common).solve()
        for g, box, wall, f in entries
    ]
    assert both.objective == pytest.approx(sum(each.objective for each in alone), rel=1e-6)
    assert both.readings["s"][-1] == pytest.approx(alone[1].state[-1].dat.data_ro[20], rel=1e-3)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"source": {"u": 1}}, r"source\['u'\] has shape \(\); give a vector of 2 entries"),
        ({"sensors": {"a": Sensor((0.5, 0.5), component="u")}}, r"as in component=\('u', 0\)"),
        ({"sensors": {"a": Sensor((0.5, 0.5), component=("T", 0))}}, "a scalar has no entries"),
        ({"velocity": {"T": "p"}}, "name a component that is a vector of 2"),
        ({"velocity": {"T": 1}}, "give a vector of 2 entries"),
        ({"velocity": {"p": (1, 0)}}, "that capacity is 0"),
        (CONTROLLED | {"state_bounds": {"T": (0, 1)}}, "state_bounds do not combine .* vector-valued"),
    ],
)
def test_what_is_wrong_is_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ControlProblem(**cavity(**changes)).solve()


@pytest.mark.parallel(2)
def test_two_ranks_have_the_serial_flows(tmp_path):
    def front(comm):
        V = FunctionSpace(UnitSquareMesh(8, 8, diagonal="crossed", comm=comm), "CG", 1)
        walls = [DirichletBC(V, 1, 1), DirichletBC(V, 0.5, [2, 4])]
        return ControlProblem(V, 1, final_time=1, steps=2, bcs=walls, diffusivity=0, velocity=(1, 0.3), **FIXED)

    assert front(COMM_WORLD).simulate().objective == pytest.approx(front(COMM_SELF).simulate().objective)
    ours, serial = (ControlProblem(**cavity(comm, **CONTROLLED)).solve() for comm in (COMM_WORLD, COMM_SELF))
    assert ours.objective == pytest.approx(serial.objective, rel=1e-6)
    path = COMM_WORLD.bcast(tmp_path) / "a.h5"
    ours.save(path)
    assert norm(fem_ocp.load_solution(path, COMM_SELF).state[2].sub(0)) == pytest.approx(
        norm(serial.state[2].sub(0)), 1e-4
    )
    ours.write_vtk(path.with_suffix(".pvd"))
    ours.plot()

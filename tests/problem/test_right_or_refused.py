"""What a default, or a hard matrix, could silently get wrong."""

import numpy as np
import pytest
from firedrake import *
from problems import difference, nodal
from pyadjoint import continue_annotation, pause_annotation

from fem_ocp import Actuator, ControlProblem, Sensor, Unknown
from fem_ocp.data.evaluators import frozen
from fem_ocp.data.snapshots import Snapshot

V = FunctionSpace(UnitIntervalMesh(10), "CG", 1)
x, u, v = SpatialCoordinate(V.mesh())[0], TrialFunction(V), TestFunction(V)
ROD = {"final_time": 1, "steps": 10, "bcs": []}
FIXED = {"scheme": "backward-euler-full"}


@pytest.mark.parametrize("diffusivity", [5e-4, 2e-3])
def test_a_krylov_method_that_misleads_or_fails_leaves_the_states_of_a_factorisation(diffusivity, monkeypatch):
    monkeypatch.setattr("fem_ocp.stepping.layout.LARGEST_SEPARATOR", 0)
    space = FunctionSpace(UnitCubeMesh(12, 12, 12), "CG", 1)
    y, w, wall = TrialFunction(space), TestFunction(space), DirichletBC(space, 0, [1, 3, 5])
    wind, times = dot(as_vector([1.0, 0.5, 0.25]), grad(y)), [0, 0.5, 0.6, 2.6]
    form = wind * w * dx + Constant(1e-4) * wind * dot(as_vector([1.0, 0.5, 0.25]), grad(w)) * dx
    found = ControlProblem(
        space, times=times, bcs=wall, diffusivity=diffusivity, source=1, form=form, **FIXED
    ).simulate()
    state, a = Function(space), Constant(diffusivity)
    for length, ours in zip(map(Constant, np.diff(times)), found.state[1:], strict=True):
        left = (y / length * w + a * inner(grad(y), grad(w))) * dx + form
        solve(left == (1 + state.copy(deepcopy=True) / length) * w * dx, state, wall)
        assert difference(ours.dat.data_ro, state.dat.data_ro) < 1e-6


def test_a_step_option_is_laid_over_the_tuned_solver_and_others_get_a_warning():
    problem = ControlProblem(V, 1, gamma=1, **ROD, **FIXED, actuators={"u": v * ds(1)})

    def methods(options):
        objective = problem.solve(options).objective
        (solver,) = problem._job.library.kept["solvers"]._by_kinds.values()
        return solver._ksp.type, solver._ksp.pc.type, pytest.approx(objective)

    tuned = methods({})
    assert methods({"step_ksp_max_it": 7}) == tuned
    assert methods({"step_pc_type": "jacobi"})[:2] == ("gmres", "jacobi")
    assert methods({"step_ksp_type": "preonly", "step_pc_type": "jacobi"})[2] == problem.solve().objective
    with pytest.warns(UserWarning, match="Nothing used the option fem_ocp_pc_python_type"):
        problem.solve({"pc_python_type": "fem_ocp.RBDPC"})


def test_a_function_on_a_restricted_space_is_the_same_function():
    plate = FunctionSpace(UnitSquareMesh(4, 4), "CG", 1)
    sources = (
        Function(each).interpolate(plate.mesh().coordinates[0])
        for each in (plate, RestrictedFunctionSpace(plate, boundary_set=[1]))
    )
    whole, restricted = (nodal(ControlProblem(plate, **ROD, source=each).simulate().state) for each in sources)
    assert difference(restricted, whole) < 1e-12


@pytest.mark.parametrize("cells", [30, 400])
def test_a_thin_copper_plates_day(cells):
    plate = FunctionSpace(IntervalMesh(cells, 0.005), "CG", 1)
    y, w = TrialFunction(plate), TestFunction(plate)
    day = {"gamma": 1e-6, "final_time": 86400, "steps": 24, "bcs": [], "periodic": True, **FIXED}
    day |= {
        "capacity": 3.4e6,
        "diffusivity": 400,
        "form": lambda t: 10 * (y - 10 - 5 * sin(2 * pi * t / 86400)) * w * ds(2),
    }
    devices = {"actuators": {"u": Actuator(w * ds(1), (0, 500))}, "sensors": {"s": Sensor((0.0,), 20)}}
    assert ControlProblem(plate, **day, **devices).solve().objective == pytest.approx(485.82959, rel=1e-6)


@pytest.mark.parametrize("scheme", [None, "backward-euler-full", "crank-nicolson"])
def test_a_potential_without_a_ground_has_the_mean_zero(scheme):
    W = FunctionSpace(V.mesh(), "CG", 1, name="T") * FunctionSpace(V.mesh(), "CG", 1, name="V")
    heat, charge = TestFunctions(W)
    bar = ROD | {"capacity": {"V": 0}, "diffusivity": {"T": 1, "V": 1}, "scheme": scheme}
    bar["nonlinear_form"] = lambda w: -inner(grad(w[1]), grad(w[1])) * heat * dx
    temperature, potential = (
        ControlProblem(W, **bar, load=2 * charge * ds(2) - 2 * charge * ds(1)).simulate().state[-1].subfunctions
    )
    assert temperature.dat.data_ro == pytest.approx(4) and errornorm(2 * x - 1, potential) < 1e-8
    with pytest.raises(ValueError, match="'V' has no ground"):
        ControlProblem(W, **bar, load=2 * charge * ds(2) - charge * ds(1)).simulate()


def test_a_power_that_holds_a_mean_temperature_on_its_course():
    W = FunctionSpace(V.mesh(), "CG", 1, name="T") * FunctionSpace(V.mesh(), "R", 0, name="q")
    (y, q), (w, r) = TrialFunctions(W), TestFunctions(W)
    held = ROD | {"capacity": {"q": 0}, "diffusivity": {"T": 1}, "sensors": {"q": Sensor(None)}}
    held["form"] = lambda t: (-q * w + (y - sin(3 * t)) * r) * dx
    solution = ControlProblem(W, **held).simulate()
    assert solution.readings["q"][1:] == pytest.approx(3 * np.cos(3 * solution.times[1:]), abs=6e-3)
    assert solution.readings["q"][0] == pytest.approx(solution.readings["q"][1])
    with pytest.raises(ValueError, match="'q' is a constraint on the others"):
        ControlProblem(W, **held, scheme="crank-nicolson").simulate()


def test_a_final_time_that_runs_away_is_named():
    duration = Constant(1)
    given = {"gamma": 1, "final_time": duration, "steps": 4, "bcs": [], "unknowns": {"T": duration}, **FIXED}
    given |= {
        "actuators": {"u": Actuator(v * ds(1), (0, 5))},
        "sensors": {"s": Sensor((1,), terminal_bounds=(1, None))},
    }
    with pytest.raises(ConvergenceError, match=r"J falls without end as unknowns\['T'\] grows"):
        ControlProblem(V, **given).solve()


def test_a_target_that_is_left_out_is_tracked_only_for_want_of_another_aim():
    start = ROD | {"gamma": 1e-9, "initial_state": 20}
    assert nodal(ControlProblem(V, **start, terminal_target=300).solve().state)[:, 0] == pytest.approx(
        np.linspace(20, 300, 11)
    )
    heated = ControlProblem(V, **start, actuators={"u": v * dx}, sensors={"s": Sensor((0.5,), 300)}).solve()
    assert heated.readings["s"][-1] == pytest.approx(300, rel=1e-3)
    assert ControlProblem(V, **start).solve().objective == ControlProblem(V, 0, **start).solve().objective


def test_conduction_is_not_counted_twice():
    with pytest.raises(ValueError, match="diffusivity is left out"):
        ControlProblem(V, **ROD, nonlinear_form=lambda y: inner(grad(y**2), grad(v)) * dx)
    assert ControlProblem(V, **ROD, nonlinear_form=lambda y: (y * y.dx(0) * v - y**2 * v.dx(0)) * dx)


def test_a_second_parameter_with_a_default_is_the_time_or_its_value_or_refused():
    def last(law):
        return ControlProblem(V, **ROD, nonlinear_form=law).simulate().state[-1].dat.data_ro[0]

    for h in 0, 0.0, 2:
        assert last(lambda y, h=h: Constant(-1 - h) * v * dx) == pytest.approx(1 + h)
    assert last(lambda y, t=0.0: Constant(-2 * t) * v * dx) == pytest.approx(1)
    for unclear in (lambda y, clock=0.0: clock * v * dx), (lambda y, t=0.3: t * v * dx):
        with pytest.raises(TypeError, match="nonlinear_form has a second parameter"):
            last(unclear)


def test_a_periodic_state_is_a_stable_one():
    pile = ROD | {"periodic": True, "sensors": {"s": Sensor((0.5,))}}
    for start in 1, 2.4:
        found = ControlProblem(V, **pile, initial_state=start, nonlinear_form=lambda y: (y - 0.2 * exp(y)) * v * dx)
        assert found.simulate().readings["s"] == pytest.approx(0.259171, rel=1e-5)
    with pytest.raises(ConvergenceError, match="repeating state is unstable"):
        ControlProblem(V, **pile, source=1, form=-0.05 * u * v * dx).simulate()


@pytest.mark.parametrize("argument", ["source", "load"])
def test_a_narrow_beam_keeps_its_heat_or_is_refused(argument):
    def heat(beam):
        given = {argument: lambda t: beam(0.23 + t / 2) * v * dx if argument == "load" else beam(0.23 + t / 2)}
        return assemble(ControlProblem(V, **ROD, **given, **FIXED).simulate().state[-1] * dx)

    assert heat(lambda place: exp(-(((x - place) / 0.004) ** 2)) / 0.004 / np.sqrt(np.pi)) == pytest.approx(1, rel=0.01)
    with pytest.raises(ValueError, match=f"{argument} is too narrow or too sharp for the mesh"):
        heat(lambda place: conditional(abs(x - place) < 3e-4, 1, 0))


OFF = Constant(0.43)
SWITCHES = {
    "in time, by Python": {"source": lambda t: 10 / float(OFF) if t < float(OFF) else 0},
    "in time, by UFL": {"source": lambda t: conditional(t < OFF, t / OFF, 0)},
    "in space": {"source": conditional(x < OFF, 1 / OFF, 0)},
    "in space, by Python": {"source": lambda t: conditional(x < float(OFF), 1 / float(OFF), 0)},
    "in a law": {"source": 1, "nonlinear_form": lambda y: conditional(y < OFF, OFF, 2) * v * dx},
}


@pytest.mark.parametrize("kind", SWITCHES)
def test_an_unknown_that_moves_a_jump_is_refused(kind):
    with pytest.raises(ValueError, match=r"unknowns\['off'\] is read as a switch"):
        ControlProblem(V, 1, **ROD, **SWITCHES[kind], unknowns={"off": OFF}).solve()


def test_an_unknown_in_a_condition_whose_branches_meet_has_its_derivative():
    edge = Constant(0.43)
    problem = ControlProblem(V, 1, **ROD, **FIXED, source=conditional(x < edge, edge - x, 0), unknowns={"edge": edge})
    slope = problem.simulate(gradient=True).gradient["edge"]
    higher, lower = (edge.assign(each) and problem.simulate().objective for each in (0.43001, 0.42999))
    assert slope == pytest.approx((higher - lower) / 2e-5, rel=1e-4)


def test_a_sensor_lies_on_its_shell():
    shell = FunctionSpace(UnitIcosahedralSphereMesh(2), "CG", 1)
    assert ControlProblem(shell, **ROD, sensors={"s": Sensor((3**-0.5,) * 3)})
    with pytest.raises(ValueError, match="outside the mesh"):
        ControlProblem(shell, **ROD, sensors={"s": Sensor((0.5,) * 3)})


def test_a_control_without_two_digits_is_refused():
    fine = FunctionSpace(UnitIntervalMesh(200), "CG", 1)
    wave = 1e-6 * cos(pi * SpatialCoordinate(fine.mesh())[0])
    with pytest.raises(ConvergenceError, match="has about 0 correct digits"):
        ControlProblem(fine, 1e5 + wave, gamma=1e-10, **ROD, initial_state=1e5).solve()


def test_a_solve_under_annotation_is_refused():
    continue_annotation()
    try:
        with pytest.raises(ValueError, match="not taped"):
            ControlProblem(V, **ROD).simulate()
    finally:
        pause_annotation()


@pytest.mark.parallel(2)
def test_ranks_that_hold_different_numbers_are_refused():
    mine, k = 1 + COMM_WORLD.rank, Constant(1)
    for name, changes in {
        "source": {"source": lambda t: mine * t},
        "steps": {"steps": 3 + mine},
        "final_time": {"final_time": mine},
        r"sensors\['s'\]": {"sensors": {"s": Sensor((0.5,), [1, mine], times=[0.5, 1])}},
        r"unknowns\['k'\]": {"diffusivity": k, "unknowns": {"k": Unknown(k, prior=mine)}},
    }.items():
        with pytest.raises(ValueError, match=f"ranks hold different numbers for .*{name}"):
            ControlProblem(V, **ROD | changes).simulate()
    with pytest.raises(ValueError, match="ranks hold different numbers for control"):
        ControlProblem(V, **ROD, actuators={"u": v * dx}).simulate({"u": np.full(10, mine)})


@pytest.mark.parametrize("kind", ["plain", "bounded", "radiating"])
def test_a_state_that_rests_on_its_target_needs_no_control(kind):
    V = FunctionSpace(UnitIntervalMesh(50), "CG", 1)
    more = {
        "bounded": {"control_bounds": (0, 1)},
        "radiating": {"nonlinear_form": lambda y: 1e-8 * (y**4 - 300**4) * TestFunction(V) * ds},
    }.get(kind, {})
    best = ControlProblem(V, 300, gamma=1e-4, final_time=1, steps=8, bcs=[], initial_state=300, **more).solve()
    assert abs(best.control[3].dat.data_ro).max() < 1e-12 * 300
    assert best.state[8].dat.data_ro == pytest.approx(300, rel=1e-14)


def test_an_expression_keeps_its_numbers_when_ufl_merges_its_equal_parts():
    first, second = (sin(3 * x) for _ in range(2))
    sample = Snapshot(2 * first + 7 * second + 5 * x)
    assert first == second
    assert assemble(frozen(sample) * dx) == pytest.approx(9 * (1 - np.cos(3)) / 3 + 2.5, rel=1e-4)

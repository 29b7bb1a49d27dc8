"""Every demo runs, draws its picture, and computes the right numbers."""

import re
import runpy
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from firedrake import *
from problems import ROOT, difference, nodal
from reference import Reference, as_scipy
from scipy.integrate import solve_ivp
from scipy.optimize import linprog
from scipy.sparse import diags_array
from scipy.sparse.linalg import splu

import fem_ocp

pytestmark = pytest.mark.default_levels


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run_demo(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        names = runpy.run_path(str(ROOT / "demos" / f"{name}.py"), run_name="__main__")
        assert name.startswith("own_") or plt.imread(f"{name}.png").std() > 0.05
        return names

    return run_demo


def assert_is_optimal(solution, arguments):
    reference = Reference(**arguments, scheme="backward-euler-full")
    controls = nodal(solution.control)[1:]
    state = reference.simulate(controls)
    assert difference(nodal(solution.state), state) < 1e-5
    assert difference(nodal(solution.adjoint), reference.adjoint_of(state)) < 1e-4
    assert difference(arguments["gamma"] * controls, nodal(solution.adjoint)[1:]) < 1e-12


@pytest.mark.parametrize("name", ["example", "materials", "part"])
def test_the_answer_satisfies_the_optimality_conditions(run, name):
    names = run(name)
    assert_is_optimal(names["solution"], names["arguments"])


def test_the_heated_room_is_warm_in_time_for_the_least_bill(run):
    names = run("heated_room")
    solution, arguments, (bill, thermostats) = names["solution"], names["arguments"], names["bills"]
    V, steps, tau = arguments["V"], names["STEPS"], solution.times[1]
    y, v = TrialFunction(V), TestFunction(V)
    K = as_scipy(arguments["diffusivity"] * inner(grad(y), grad(v)) * dx + arguments["form"])
    forms = arguments["capacity"] * v * dx, arguments["load"](0), v * arguments["state_bounds"][2]
    C, at_midnight, living = (assemble(each).dat.data_ro for each in forms)
    loads = np.column_stack([assemble(each.shape).dat.data_ro for each in arguments["actuators"].values()])
    amplitudes = np.column_stack(list(solution.amplitudes.values()))

    def backward_euler(amplitudes, parts, weather):
        factor = splu((diags_array(C * parts / tau) + K).tocsc())
        states = [weather * arguments["initial_state"].dat.data_ro]
        for k in range(steps * parts):
            outside = weather * float(names["outside"]((k + 1) * tau / parts) / names["outside"](0)) * at_midnight
            states.append(factor.solve(C * parts / tau * states[-1] + loads @ amplitudes[k // parts] + outside))
        return np.array(states[::parts])

    def simulate(amplitudes, weather=1):
        return 2 * backward_euler(amplitudes, 16, weather) - backward_euler(amplitudes, 8, weather)

    state, home = simulate(amplitudes), np.array([names["is_home"](t) for t in solution.times[1:]])
    lived_in, allowed = state[1:, living > 0], 1e-3 * np.ptp(state)
    assert abs(nodal(solution.state) - state).max() < allowed
    assert lived_in[home].min() == pytest.approx(20, abs=allowed) and lived_in.max() == pytest.approx(24, abs=allowed)
    by_thermostat = simulate(np.outer(names["powers"], [1 / 3] * 3))
    assert by_thermostat[1:, living > 0][home].min() == pytest.approx(20, abs=allowed)

    # A linear program with only the limits that hold at the steps can but cost less.
    idle = simulate(0 * amplitudes)
    impulses = np.array([simulate(np.outer(np.eye(steps)[0], unit), weather=0) for unit in np.eye(3)])
    step, node = np.nonzero((lived_in < 20.05) & home[:, None] | (lived_in > 23.95))
    held = list(zip(step + 1, np.flatnonzero(living)[node], np.sign(lived_in[step, node] - 22), strict=True))
    rows = [sign * impulses[:, np.maximum(k - np.arange(steps), 0), i].T.ravel() for k, i, sign in held]
    room = [sign * (22 - idle[k, i]) + 2 for k, i, sign in held]
    least = linprog(np.repeat(names["prices"], 3), rows, room, bounds=(0, names["POWER"])).fun
    assert bill == pytest.approx(least, rel=1e-3) and bill < thermostats


def test_the_receding_horizon_removes_the_offset(run):
    names = run("receding_horizon")
    errors, onset = abs(np.array(names["readings"]) - names["WANTED"]).max(axis=1), names["STEPS"] // 3
    assert errors[onset - 1] < 0.05 and errors[onset:].max() > 0.1 and errors[-1] < 0.05
    assert names["amplitudes"][-1][1] > 1.2 * names["amplitudes"][onset - 1][1]
    assert abs(np.diff(names["amplitudes"], axis=0, prepend=0)).max() == pytest.approx(names["RAMP"] * names["TAU"])


def test_the_billet_follows_a_plain_simulation_and_just_reaches_its_limit(run):
    names = run("billet")
    state, skin = nodal(names["solution"].state), names["V"].boundary_nodes(2)
    assert state[:, skin].max() == pytest.approx(names["HOTTEST"], rel=1e-6)
    r, v, given = names["r"], names["v"], names["arguments"]
    y, before, flux = (Function(names["V"]).assign(names["START"]) for _ in range(3))
    heat = (names["capacity"].integral(y) - names["capacity"].integral(before)) * given["steps"] / given["final_time"]
    F = r * (heat * v + names["conductivity"](y) * inner(grad(y), grad(v))) * dx(degree=3)
    F += r * (names["RADIATION"] * (y**4 - names["WALL"] ** 4) - flux) * v * names["skin"]
    stepper = NonlinearVariationalSolver(
        NonlinearVariationalProblem(F, y), solver_parameters={"snes_linesearch_type": "bt"}
    )
    for control in names["solution"].control[1:]:
        flux.assign(control)
        stepper.solve()
        before.assign(y)
    assert difference(state[-1], y.dat.data_ro) < 1e-5


def test_the_quench_finds_its_heat_transfer_and_rides_the_limit(run):
    names = run("quench")
    fit, schedule = names["fit"], names["schedule"]
    for name, true in names["TRUE"].items():
        assert abs(fit.estimates[name] - true) < 4 * fit.standard_errors[name] < 0.03 * true
    surface = schedule.readings["surface"]
    assert surface.min() == pytest.approx(names["MARTENSITE"], abs=1e-2) and schedule.amplitudes["spray"][0] == 1


def hottest_by_radau(names, cycle):
    """Return the laminate's peak under a cycle's dial, by finite differences on the same nodes."""
    count, size = names["CELLS"] + 1, names["THICKNESS"] / 2 / names["CELLS"]
    widths = np.convolve(np.full(count - 1, size), [0.5, 0.5])

    def rates(t, state, dial):
        y, cure, oven = state[:count], state[count:-1], state[-1]
        curing = names["PREFACTOR"] * np.exp(-names["ACTIVATION"] / names["GAS_CONSTANT"] / (y + 273.15)) * (1 - cure)
        gain = np.diff(names["CONDUCTIVITY"] * np.diff(y) / size, prepend=0, append=names["FILM"] * (oven - y[-1]))
        heating = (gain / widths / names["DENSITY"] + names["REACTION_HEAT"] * curing) / names["SPECIFIC_HEAT"]
        return np.concatenate([heating, curing, [(dial - oven) / names["LAG"]]])

    state, hottest = np.repeat([names["ROOM"], 0.0, names["ROOM"]], [count, count, 1]), 0
    for step, dial in enumerate(cycle.amplitudes["dial"]):
        states = solve_ivp(rates, cycle.times[step : step + 2], state, "Radau", args=(dial,), rtol=1e-8, max_step=3).y
        state, hottest = states[:, -1], max(hottest, states[:count].max())
    return hottest


def test_the_cure_cycle_is_replayed_within_its_limits_and_none_is_shorter(run):
    names = run("cure_cycle")
    cycle, problem, duration = names["cycle"], names["problem"], names["duration"]
    hottest = [state.dat.data_ro[0].max() for state in cycle.state]
    assert max(hottest) == pytest.approx(names["HOTTEST"], abs=1e-3)
    assert min(each[-1] for each in cycle.readings.values()) == pytest.approx(names["CURED"], abs=1e-6)
    assert (cycle.estimates["T"], cycle.objective) == pytest.approx((2078.14, 2106.07), rel=1e-3)
    assert hottest_by_radau(names, cycle) < 190.4
    # A constant dial that is as quick either burns the resin or leaves it uncured.
    duration.assign(cycle.estimates["T"])
    for dial in range(100, 221, 15):
        steady = problem.simulate({"dial": dial})
        is_burnt = max(state.dat.data_ro[0].max() for state in steady.state) > names["HOTTEST"]
        assert is_burnt or min(each[-1] for each in steady.readings.values()) < names["CURED"]


def test_the_cell_is_fitted_and_then_charged_up_to_its_limit(run):
    names = run("fast_charge")
    fit, charging = names["fit"], names["charging"]
    for name, true in names["TRUE"].items():
        assert abs(fit.estimates[name] - true) < 4 * fit.standard_errors[name] < 0.02 * true
    charge = charging.amplitudes["current"] @ np.diff(charging.times) / names["CHARGE"]
    assert charge == pytest.approx(names["FULL"] - names["EMPTY"], rel=1e-6)
    assert charging.readings["core"].max() == pytest.approx(names["HOTTEST"], abs=1e-4)


def test_convergence_shows_each_schemes_order(run):
    for (scheme, _), order in run("convergence")["orders"].items():
        assert order == pytest.approx(1 if scheme == "backward-euler" else 2, abs=0.15)


def test_own_ksp_finds_the_one_mode_that_the_target_has(run):
    from firedrake.petsc import PETSc

    try:
        names = run("own_ksp")
    finally:
        for option in ("ksp_type", "ksp_rtol", "pc_type", "pc_python_type"):
            PETSc.Options().delValue(option)
    h, tau, n = names["h"], names["tau"], names["steps"] - 1
    heat = (np.eye(n) - np.eye(n, k=-1)) / tau + (2 * np.sin(np.pi * h / 2) / h) ** 2 * np.eye(n)
    state = np.linalg.solve(np.eye(n) + names["gamma"] * heat.T @ heat, names["target"])
    assert difference(names["state"], state) < 1e-6 and difference(names["control"], heat @ state) < 1e-5


def test_the_trade_off_curve_has_the_slope_that_optimality_demands(run):
    names = run("trade_off")
    prices, slopes = names["prices"], -np.diff(np.square(names["misfits"])) / np.diff(np.square(names["efforts"]))
    assert (prices[1:] < slopes).all() and (slopes < prices[:-1]).all()


def test_any_mesh_takes_its_arguments(run):
    names = run("any_mesh", ROOT / "meshes" / "cube.msh", "--gamma", 0.01, "--steps", 5)
    assert names["arguments"]["gamma"] == 0.01 and len(fem_ocp.load_solution("any_mesh.h5").times) == 6
    assert_is_optimal(names["solution"], names["arguments"])


def test_a_demo_takes_petsc_options_and_is_quiet_in_a_pipe(tmp_path):
    command = [ROOT / "run", "python", ROOT / "demos" / "any_mesh.py", ROOT / "meshes" / "square.msh", "--steps", "3"]
    options = ["-ksp_view", "-pc_python_type", "fem_ocp.RBDPC", "-rbd_epsilon", "0.125", "-log_view"]
    done = subprocess.run(command + options, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert all(word in done.stdout for word in ("fem_ocp.RBDPC", "epsilon: 0.125", "OCPBlocks", "Wrote any_mesh.png"))


def test_own_solve_takes_its_preconditioner_from_the_command_line():
    script = ROOT / "demos" / "own_solve.py"
    options = script.read_text().splitlines()[2].split()[3:]
    done = subprocess.run([sys.executable, script, *options, "-ksp_rtol", "1e-9"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert 5 < int(re.search(r"CONVERGED_RTOL iterations (\d+)", done.stdout)[1]) < 25
    assert float(re.search(r"state by (\S+)\.", done.stdout)[1]) < 1e-5


def test_the_pattern_is_steered_all_at_once_and_a_replay_agrees(run):
    names = run("pattern")
    solution, first, last = names["solution"], names["first"], names["last"]
    assert "all at once" in str(solution)
    assert errornorm(last, solution.state[-1].subfunctions[0]) < 0.1 * errornorm(last, first)
    assert names["problem"].simulate(solution).objective == pytest.approx(solution.objective, rel=1e-4)


def test_the_moulds_part_is_just_cool_enough_at_its_later_end(run):
    names = run("mould")
    cycle = names["cycle"]
    inlet, outlet = (cycle.readings[f"part at the {end}"][-1] for end in ("inlet", "outlet"))
    assert inlet < outlet == pytest.approx(names["EJECTION"], abs=1e-3)
    # The first mode of the part alone, between steel that has the inlet's temperature and steel that stays warm.
    decay = np.pi**2 / 4 * names["CONDUCTIVITY"]["part"] / names["CAPACITY"]["part"] / names["PART"] ** 2
    soonest, latest = (
        np.log(4 / np.pi * (names["MELT"] - steel) / (names["EJECTION"] - steel)) / decay
        for steel in (names["INLET"], names["MOULD"] + 15)
    )
    assert soonest < cycle.estimates["cycle"] < latest

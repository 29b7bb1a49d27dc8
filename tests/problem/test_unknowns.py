"""Fitted Constants and Functions, against the values that made the data and against SciPy on a NumPy rod."""

import numpy as np
import published
import pytest
from firedrake import *
from problems import difference, discrete_problem, general
from scipy.optimize import least_squares

from fem_ocp import Sensor, Unknown, load_solution

SCHEMES = ["backward-euler-full", "crank-nicolson"]
V = FunctionSpace(IntervalMesh(12, 0.05), "CG", 1)
x, u, v = SpatialCoordinate(V.mesh())[0], TrialFunction(V), TestFunction(V)
STAMPS, PLACES = np.linspace(0, 600, 41) ** 2 / 600, {"core": 0.0, "middle": 0.03, "skin": 0.048}
BAR = {"V": V, "target": None, "final_time": 600, "steps": 20, "bcs": [], "capacity": 4e6, "initial_state": 1123.0}


def logs(arguments, noise=0.0, seed=0, control=None):
    """Return sensors with what the problem gives as its Constants and Functions are now."""
    watching = {name: Sensor((place,), None, 0) for name, place in PLACES.items()}
    truth = discrete_problem(**arguments | {"target": 0, "gamma": 1, "sensors": watching}).simulate(control)
    random = np.random.default_rng(seed)
    return {
        name: Sensor(
            (PLACES[name],), np.interp(STAMPS, truth.times, values) + noise * random.normal(size=41), 4, STAMPS
        )
        for name, values in truth.readings.items()
    }


def test_mooses_four_conductivities():
    arguments = published.moose()
    last = [each.target[-1] for each in arguments["sensors"].values()]
    assert last == pytest.approx([0.75857238, 0.48407276, 0.48407276, 0.52220524], rel=1e-6)
    fit = discrete_problem(**arguments).solve()
    assert fit.estimates == pytest.approx(published.MOOSE, rel=1e-5)
    assert [float(each.value) for each in arguments["unknowns"].values()] == [0.01] * 4


def test_dopelibs_initial_state():
    fit = discrete_problem(**(arguments := published.dopelib_start())).solve()
    assert errornorm(arguments["unknowns"]["start"].prior, fit.estimates["start"]) < 0.02 and fit.objective < 2e-4


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("factors", [(10, 0.1), (0.1, 10), (10, 10), (0.1, 0.1)])
def test_starts_that_are_wrong_by_a_factor_of_ten(scheme, factors):
    k, h = Constant(30), Constant(800)
    bar = BAR | {"diffusivity": k, "form": h * (u - 293) * v * ds(2), "scheme": scheme}
    sensors = logs(bar)
    k.assign(30 * factors[0]), h.assign(800 * factors[1])
    fit = discrete_problem(**bar, sensors=sensors, unknowns={"k": Unknown(k, (1, 1000)), "h": h}).solve()
    assert fit.estimates == pytest.approx({"k": 30, "h": 800}, rel=1e-5) and fit._record.report.newton_steps < 20


@pytest.mark.parametrize("scheme", SCHEMES)
def test_constants_in_any_argument(scheme):
    true = {"start": 1000, "wall": 400, "source": -2e6, "emissivity": 0.7, "latent": 3e5, "flux": 2e4}
    c = {name: Constant(value) for name, value in true.items()}
    bar = BAR | {
        "scheme": scheme,
        "capacity": 1,
        "diffusivity": 30,
        "initial_state": c["start"],
        "bcs": lambda t: DirichletBC(V, 1000 + t / 600 * (float(c["wall"]) - 1000), 1),
        "source": c["source"] * x / 0.05,
        "load": lambda t: c["flux"] * sin(t / 100) * v * ds(2),
        "nonlinear_form": lambda y, t: c["emissivity"] * 5.67e-8 * y**4 * v * ds(2),
        "enthalpy": lambda y: (4e6 * y + 1e3 * c["latent"] * tanh((y - 750) / 80)) * v * dx(degree=3),
    }
    sensors = logs(bar)
    for name, value in c.items():
        value.assign(0 if name == "source" else 1.3 * true[name])
    assert discrete_problem(**bar, sensors=sensors, unknowns=c).solve().estimates == pytest.approx(true, rel=1e-4)


def test_standard_errors_match_the_scatter():
    k, h = Constant(30), Constant(800)
    bar = BAR | {"diffusivity": k, "form": h * (u - 293) * v * ds(2), "steps": 8}
    sensors, random = logs(bar), np.random.default_rng(1)
    exact = {name: each.target.copy() for name, each in sensors.items()}
    problem, fits = discrete_problem(**bar, sensors=sensors, unknowns={"k": k, "h": h}), []
    for _ in range(200):
        for name, each in sensors.items():
            each.target[:] = exact[name] + 0.5 * random.normal(size=41)
        fit = problem.solve()
        fits.append([*fit.estimates.values(), *fit.standard_errors.values()])
    assert np.std(fits, axis=0)[:2] == pytest.approx(np.mean(fits, axis=0)[2:], rel=0.2)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("kind", ["initial_state", "source", "diffusivity"])
def test_a_function_from_a_few_noisy_sensors_is_scipys(scheme, kind):
    size, theta = {"initial_state": 1123, "source": 1e6, "diffusivity": 30}[kind], 1 - (scheme == "crank-nicolson") / 2
    m = Function(V).interpolate(size * (1 + 0.3 * sin(60 * x)))
    bar = BAR | {"diffusivity": 30, "form": 800 * (u - 293) * v * ds(2), "scheme": scheme, kind: m}
    sensors, weight, smoothing, top = logs(bar, 0.5), 1e4 / size**2, 1 / size**2, 1.25 * size
    m.assign(size)
    unknown = Unknown(m, (None, top), weight=weight, smoothing=smoothing)
    fit = discrete_problem(**bar, sensors=sensors, unknowns={"m": unknown}).solve()

    order, nodes = np.argsort(V.mesh().coordinates.dat.data_ro), np.linspace(0, 0.05, 13)
    M, D = assemble(u * v * dx).petscmat[:, :][np.ix_(order, order)], np.diff(np.eye(13), axis=0)
    root, last = np.linalg.cholesky(weight * M + smoothing * 240 * D.T @ D).T, np.eye(13)[-1]

    def residuals(values):
        given = {"initial_state": np.full(13, 1123.0), "source": np.zeros(13), "diffusivity": np.full(13, 30.0)}
        y, f, a = (given | {kind: size * values}).values()
        K, states = 120 * D.T * (a[1:] + a[:-1]) @ D + 800 * np.outer(last, last), [y]
        for _ in range(20):
            right = (4e6 / 30 * M - (1 - theta) * K) @ states[-1] + M @ f + 800 * 293 * last
            states.append(np.linalg.solve(4e6 / 30 * M + theta * K, right))
        found = [np.interp(STAMPS, fit.times, [np.interp(at, nodes, y) for y in states]) for at in PLACES.values()]
        return np.append(2 * (np.array(found) - [each.target for each in sensors.values()]), root @ (values - 1) * size)

    best = least_squares(residuals, np.ones(13), "3-point", (0, 1.25), ftol=1e-14, xtol=1e-14, gtol=None)
    assert fit.objective == pytest.approx(best.cost, rel=1e-6)
    assert difference(fit.estimates["m"].dat.data_ro[order], size * best.x) < 1e-3 and (m.dat.data_ro == size).all()


def test_steps_stay_level_as_the_mesh_is_refined():
    def steps(cells):
        W = FunctionSpace(UnitSquareMesh(cells, cells), "CG", 1)
        m, sensors = Function(W), {str(k): Sensor((k / 4, k % 2 / 2 + 0.25), lambda t, k=k: t * k) for k in (1, 2, 3)}
        unknowns = {"m": Unknown(m, weight=1e-3, smoothing=1e-4)}
        fit = discrete_problem(
            W, None, final_time=1, steps=8, bcs=[], source=m, sensors=sensors, unknowns=unknowns
        ).solve()
        return fit._record.report.newton_steps

    assert steps(32) <= steps(8) + 4


def test_a_conductivity_beside_an_unknown_flux(tmp_path):
    k = Constant(30)
    bar = BAR | {"diffusivity": k, "actuators": {"flux": v * ds(2)}}
    flux = -1e5 * np.sin(np.arange(20) / 6)
    sensors = logs(bar, control={"flux": flux})
    k.assign(10)
    fit = discrete_problem(**bar, sensors=sensors, unknowns={"k": k}).solve()
    assert fit.estimates["k"] == pytest.approx(30, rel=1e-4) and difference(fit.amplitudes["flux"], flux) < 1e-3
    problem = discrete_problem(**bar, gamma=0, sensors=sensors)

    def readings(change):
        k.assign(30 + change[0])
        run = problem.simulate({"flux": flux + 1e3 * change[1:]})
        return np.concatenate([np.interp(STAMPS, run.times, each) for each in run.readings.values()])

    slopes = np.array([2 * (readings(each) - readings(0 * each)) / 0.01 for each in 0.01 * np.eye(21)])
    assert fit.standard_errors["k"] == pytest.approx(np.linalg.inv(slopes @ slopes.T)[0, 0] ** 0.5, rel=0.03)


def test_a_fit_is_printed_saved_simulated_and_resumed(tmp_path):
    h, f = Constant(800), Function(FunctionSpace(V.mesh(), "DG", 0)).assign(1e5)
    bar = BAR | {"diffusivity": 30, "form": h * (u - 293) * v * ds(2), "source": f}
    sensors = logs(bar, 0.5)
    h.assign(500), f.assign(0)
    problem = discrete_problem(**bar, sensors=sensors, unknowns={"f": Unknown(f, weight=1e-9, smoothing=1e-12), "h": h})
    (fit := problem.solve()).save(tmp_path / "fit.h5")
    loaded = load_solution(tmp_path / "fit.h5")
    assert abs(fit.estimates["h"] - 800) < 4 * fit.standard_errors["h"] < 40 and fit.control is None
    assert str(loaded) == str(fit) and f"h = {fit.estimates['h']:.6g} ± " in str(fit) and "f = a Function" in str(fit)
    assert loaded.standard_errors == fit.standard_errors and len(loaded.plot().subfigs[0].axes) == 2
    assert problem.simulate(loaded).objective == pytest.approx(fit.objective, rel=1e-6)
    assert problem.solve(initial_guess=loaded)._record.report.newton_steps < 6 and float(h) == 500


def test_unknowns_that_the_sensors_cannot_tell_apart_are_named():
    k, c, wall = Constant(30), Constant(4e6), Constant(300)
    bar = BAR | {"diffusivity": k, "capacity": c, "bcs": DirichletBC(V, wall, 2)}
    sensors = logs(bar, 0.5)
    k.assign(60), wall.assign(400)
    with pytest.warns(UserWarning, match="cannot tell 'k' and 'c' apart"):
        fit = discrete_problem(**bar, sensors=sensors, unknowns={"k": k, "c": c, "wall": wall}).solve()
    assert fit.estimates["k"] / fit.estimates["c"] == pytest.approx(7.5e-6, rel=1e-2)
    assert fit.standard_errors["k"] == np.inf > fit.standard_errors["wall"]


K, M = Constant(30), Function(V).assign(30)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"unknowns": {"k": K, "idle": Constant(1)}}, r"unknowns\['idle'\] is read by no argument"),
        ({"unknowns": {"idle": M}}, r"unknowns\['idle'\] is read by no argument"),
        ({"unknowns": {"m": M}, "bcs": DirichletBC(V, M, 2)}, r"\['m'\] is a Function that is read where it cannot"),
        (
            {"unknowns": {"m": M}, "source": lambda t: 1e4 * M.dat.data_ro[0]},
            r"\['m'\] is a Function that is read where",
        ),
        ({"unknowns": {"k": 30}}, "must be a scalar Constant or Function"),
        ({"unknowns": {"k": K, "again": K}}, "under another name too"),
        ({"unknowns": {"k": Unknown(K, (2, 1))}}, "lower bound above"),
        ({"unknowns": {"k": Unknown(K, smoothing=1)}}, "smoothing is for a Function"),
        ({"unknowns": {"k": K}, "state_bounds": (0, 1)}, "state_bounds need a control"),
        ({}, "gamma is missing"),
    ],
)
def test_what_is_wrong_is_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        discrete_problem(**BAR | {"diffusivity": K, "sensors": {"a": Sensor((0.0,), 900)}} | changes).solve()
    assert float(K) == 30 and (M.dat.data_ro == 30).all()


@pytest.mark.parametrize("scheme", ["backward-euler-full", "crank-nicolson"])
def test_an_initial_state_for_a_target_with_a_jump_is_the_least_of_the_reported_objective(scheme):
    arguments = general(steps=3, scheme=scheme)
    start, x = Function(arguments["V"]), SpatialCoordinate(arguments["V"].mesh())
    unknowns = {"start": Unknown(start, weight=0.1, prior=0)}
    problem = discrete_problem(**arguments | {"initial_state": start}, unknowns=unknowns)
    fit = problem.solve()

    def objective(change):
        start.interpolate(fit.estimates["start"] + change)
        return problem.simulate().objective

    for change in (0.01, 0.01 * sin(9 * x[0]) * x[1]):
        above, below = (objective(sign * change) - fit.objective for sign in (1, -1))
        assert above > 0 and above == pytest.approx(below, rel=1e-2)

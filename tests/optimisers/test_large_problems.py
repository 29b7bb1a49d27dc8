"""The routes that many steps, actuators or unknowns take."""

import numpy as np
import pytest
from firedrake import *
from scipy.optimize import lsq_linear

from fem_ocp import Actuator, ControlProblem, Sensor, Unknown
from fem_ocp.common.stages import Change, StageLayout, Stages
from fem_ocp.jobs import run
from fem_ocp.optimisers import condensed, program
from fem_ocp.stepping import linearisation

V = FunctionSpace(UnitIntervalMesh(20), "CG", 1)
v, (x,) = TestFunction(V), SpatialCoordinate(V.mesh())


def test_the_least_time_takes_no_more_iterations_on_more_steps():
    def solved(steps):
        T = Constant(2)
        return ControlProblem(
            V,
            final_time=T,
            steps=steps,
            bcs=[],
            actuators={"u": Actuator(v * ds(1), (0, 5))},
            unknowns={"T": Unknown(T, (0.1, 5), price=1)},
            sensors={"a": Sensor((0.0,), bounds=(None, 1.5)), "b": Sensor((1.0,), terminal_bounds=(1, None))},
        ).solve()

    few, many = solved(40), solved(200)
    assert many.iterations <= few.iterations + 5 <= 20
    assert 0.995 * few.objective < many.objective < few.objective


@pytest.mark.parametrize("seed", range(5))
def test_a_condensed_program_has_the_stages_hessian_and_scipys_minimum(seed):
    random, layout = np.random.default_rng(seed), StageLayout(states=4, constants=0, actuators=3)
    stages = Stages(layout, random.normal(size=(6, 4, layout.size)) / 3, np.zeros(4, int), is_periodic=False)
    roots = random.normal(size=(6, layout.size, layout.size))
    by_stages = roots @ roots.transpose(0, 2, 1)
    hessian, gradient = condensed.condensed_hessian(stages, by_stages), 10 * random.normal(size=18)
    action = stages.hessian_action(by_stages, Change(np.zeros(0), gradient.reshape(6, 3)))
    assert hessian @ gradient == pytest.approx(action.amplitudes.ravel())
    lower, upper = -random.random(18) * (random.random(18) < 0.5), random.random(18)
    root = np.linalg.cholesky(hessian)
    theirs = lsq_linear(root.T, -np.linalg.solve(root, gradient), (lower, upper), "bvls")
    ours, held = condensed.minimum_in_box(hessian, gradient, lower, upper, 1e-12)
    assert ours == pytest.approx(theirs.x, abs=1e-10) and held.tolist() == theirs.active_mask.tolist()


def test_a_condensed_schedule_is_the_one_by_stages(monkeypatch):
    spots = [Function(V).interpolate(exp(-40 * (x - Constant(k / 5)) ** 2)) for k in range(6)]
    heaters = {str(k): Actuator(each * v * dx, (0, 2)) for k, each in enumerate(spots)}
    arguments = {"gamma": 1e-4, "final_time": 1, "steps": 8, "bcs": [], "diffusivity": 0.1, "actuators": heaters}
    by_stages = ControlProblem(V, lambda t: t * x, **arguments).solve()
    monkeypatch.setattr(condensed, "FEW_FLOPS", 0)
    monkeypatch.delattr(program.Program, "solve")
    ours = ControlProblem(V, lambda t: t * x, **arguments).solve()
    for name in heaters:
        assert ours.amplitudes[name] == pytest.approx(by_stages.amplitudes[name], abs=1e-4)


def fitted(steps, **more):
    a, f = Constant(0.5), Constant(2)
    sensors = {
        "end": Sensor((1.0,), [0.2, 0.5, 0.7], 100, times=[0.31, 0.6, 1]),
        "square": Sensor(lambda y: y**2 * dx, lambda t: 0.3 * t**2),
    }
    unknowns = {"a": Unknown(a, (0.01, 9)), "f": f}
    return ControlProblem(
        V, final_time=1, steps=steps, bcs=[], diffusivity=a, source=f * x, sensors=sensors, unknowns=unknowns, **more
    )


@pytest.mark.parametrize("scheme", ["adaptive", "crank-nicolson"])
def test_a_fit_is_the_same_if_its_tangents_come_in_blocks(monkeypatch, scheme):
    whole = fitted(20, scheme=scheme).solve()
    monkeypatch.setattr(linearisation, "RING_ENTRIES", 3 * 2 * V.dim())
    in_blocks = fitted(20, scheme=scheme).solve()
    assert in_blocks.estimates == pytest.approx(whole.estimates, rel=1e-9)
    assert in_blocks.standard_errors == pytest.approx(whole.standard_errors, rel=1e-9)


def test_a_gradient_and_a_fit_are_refused_where_only_a_simulation_fits(monkeypatch):
    monkeypatch.setattr(run, "SURELY_FITS", 0)
    monkeypatch.setattr(run, "available_bytes", lambda _: 20 * (run.STEP_BYTES + 3 * run.NODE_BYTES * V.dim()))
    problem = fitted(20)
    problem.simulate()
    for job in (problem.solve, lambda: problem.simulate(gradient=True)):
        with pytest.raises(MemoryError, match="GB of memory"):
            job()

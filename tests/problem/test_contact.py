"""Components that live on parts of the mesh."""

import numpy as np
import pytest
from firedrake import *

import fem_ocp
from fem_ocp import Actuator, ControlProblem, Sensor, Unknown

STEEL, RESIN, JOINT = 11, 12, 13


def slabs(conductance, comm=COMM_WORLD, **changes):
    """Return 4 cm of steel at 400 K on 6 cm of resin, whose far side is at 300 K."""
    mesh = RectangleMesh(10, 2, 0.1, 0.02, comm=comm)
    x = SpatialCoordinate(mesh)[0]
    cells, facets = FunctionSpace(mesh, "DG", 0), FunctionSpace(mesh, "HDiv Trace", 0)
    places = (cells, x < 0.04), (cells, x > 0.04), (facets, abs(x - 0.04) < 1e-9)
    marks = [Function(space).interpolate(conditional(inside, 1, 0)) for space, inside in places]
    mesh = RelabeledMesh(mesh, marks, [STEEL, RESIN, JOINT])
    W = FunctionSpace(mesh, "CG", 1, name="steel") * FunctionSpace(mesh, "CG", 1, name="resin")
    (a, b), (v, w) = TrialFunctions(W), TestFunctions(W)
    in_resin = Function(FunctionSpace(mesh, "DG", 0)).interpolate(conditional(SpatialCoordinate(mesh)[0] > 0.04, 1, 0))
    return {
        "V": W,
        "final_time": 3e5,
        "steps": 10,
        "support": {"steel": dx(STEEL), "resin": dx(RESIN)},
        "capacity": {"steel": 3.6e6, "resin": 1.5e6 * in_resin},
        "diffusivity": {"steel": 40, "resin": 2},
        "initial_state": {"steel": 400, "resin": 300},
        "bcs": [DirichletBC(W.sub(0), 400, 1), DirichletBC(W.sub(1), 300, 2)],
        "form": conductance * (a - b)("+") * (v - w)("+") * dS(JOINT),
        "sensors": {name: Sensor((0.04, 0.01), component=name) for name in ("steel", "resin")},
    } | changes


def joint(conductance):
    """Return the steady temperatures on either side of the joint."""
    flux = 100 / (0.04 / 40 + 1 / conductance + 0.06 / 2)
    return [400 - flux * 0.04 / 40, 300 + flux * 0.06 / 2]


def test_two_slabs_have_the_exact_jump_and_a_fit_finds_their_conductance():
    found = ControlProblem(**slabs(50)).simulate().readings
    assert [found["steel"][-1], found["resin"][-1]] == pytest.approx(joint(50), rel=1e-8)
    h, log = Constant(400), Sensor((0.04, 0.01), [joint(50)[1]] * 2, times=[2e5, 3e5], component="resin")
    fit = ControlProblem(**slabs(h, sensors={"log": log}, unknowns={"h": Unknown(h, (1, 1e4))})).solve()
    assert fit.estimates["h"] == pytest.approx(50, rel=1e-4)


def test_insulated_slabs_keep_their_heat_though_one_start_is_given_for_both():
    arguments = slabs(50, bcs=[], final_time=1e6)
    start = conditional(SpatialCoordinate(arguments["V"][0].mesh())[0] < 0.04, 400, 300)
    found = ControlProblem(**arguments | {"initial_state": {"steel": start, "resin": start}}).simulate().readings
    mean = np.average([400, 300], weights=[3.6 * 0.04, 1.5 * 0.06])
    assert [found["steel"][0], found["resin"][0], found["resin"][-1]] == pytest.approx([400, 300, mean])


def test_limits_targets_and_pictures_leave_the_rest_out(tmp_path):
    arguments = slabs(50, target={"resin": 500}, gamma=0, state_bounds={"steel": (None, 450)}, steps=3)
    W = arguments["V"]
    arguments |= {"bcs": arguments["bcs"][1], "actuators": {"flux": Actuator(TestFunctions(W)[0] * ds(1), (0, 1e4))}}
    best = ControlProblem(**arguments).solve()
    assert best.amplitudes["flux"][-1] == pytest.approx(150 / (0.001 + 0.02 + 0.03), rel=3e-3)
    best.save(tmp_path / "a.h5")
    loaded = fem_ocp.load_solution(tmp_path / "a.h5")
    panels = {each.get_title().split(",")[0]: each for each in loaded.plot([3e5]).axes}
    for name, extent in (("steel", [0, 0.04]), ("resin", [0.04, 0.1])):
        x = np.array([each.vertices[:, 0] for each in panels[f"state {name}"].collections[0].get_paths()])
        assert [x.min(), x.max()] == pytest.approx(extent)
    loaded.write_vtk(tmp_path / "a.pvd")
    written = np.frombuffer((tmp_path / "a" / "a_1.vtu").read_bytes().split(b"\n</Appended")[0][-33 * 8 :])
    assert np.isnan(written).sum() == 12


def controlled(comm):
    return slabs(50, comm, target={"resin": 330}, gamma=1e-9, control_measure={"resin": dx}, steps=4, final_time=4e3)


def test_a_control_field_acts_and_is_paid_for_on_the_support():
    arguments = controlled(COMM_WORLD)
    ours = ControlProblem(**arguments).solve()
    named = {name: {"resin": dx(RESIN)} for name in ("control_measure", "target_measure")}
    assert ControlProblem(**arguments | named).simulate(ours).objective == pytest.approx(ours.objective, rel=1e-6)
    assert ours.objective < 0.5 * ControlProblem(**arguments).simulate().objective and "all at once" in str(ours)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"sensors": {"a": Sensor((0.07, 0.01), component="steel")}}, r"lies beyond support\['steel'\]"),
        ({"support": {"steel": dx}}, "measure of some tagged cells"),
        ({"support": {"steel": dx(99)}}, "the tag 99, which marks no cell"),
    ],
)
def test_what_is_wrong_is_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ControlProblem(**slabs(50, **changes))


@pytest.mark.parallel(2)
def test_two_ranks_have_the_same_jump_and_control():
    found = ControlProblem(**slabs(50)).simulate()
    assert [found.readings[name][-1] for name in ("steel", "resin")] == pytest.approx(joint(50), rel=1e-8)
    found.plot()
    ours, serial = (ControlProblem(**controlled(comm)).solve().objective for comm in (COMM_WORLD, COMM_SELF))
    assert ours == pytest.approx(serial, rel=1e-6)

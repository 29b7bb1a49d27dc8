"""Schemes, regions, terminal targets and further terms: a direct solve, and the gradient of J without any adjoint."""

import pytest
from firedrake import *
from problems import BOTTOM, DISC, LEFT, PLATE, PRESB, RBD, RIGHT, RIM, TOP, general, solved, unstructured
from reference import Reference, assert_matches_direct_solve


def extensions():
    V = general()["V"]
    x, u, v = SpatialCoordinate(V.mesh()), TrialFunction(V), TestFunction(V)
    found = {
        "plain": {},
        "heater": {"control_measure": dx(DISC)},
        "sensor": {"target_measure": dx(DISC)},
        "one region": {"control_measure": dx(DISC), "target_measure": dx(DISC)},
        "disjoint regions": {"control_measure": dx(DISC), "target_measure": dx(PLATE)},
        "flux control": {"control_measure": ds(TOP)},
        "boundary target": {"target_measure": ds(RIGHT)},
        "two boundaries": {"control_measure": ds(TOP), "target_measure": ds(BOTTOM)},
        "inner line": {"control_measure": dS(RIM)},
        "sum of measures": {"control_measure": dx(DISC) + ds(TOP)},
        "terminal": {"terminal_target": x[0] * x[1], "terminal_weight": 3},
        "terminal alone": {"terminal_target": x[0] * x[1], "terminal_weight": 3, "target": None},
        "capacity": {"capacity": 0.1 + 5 * x[0]},
        "reaction and Robin": {"form": 2 * u * v * dx + 5 * u * v * ds(RIGHT)},
        "convection": {"form": dot(as_vector([6, -3 * x[0]]), grad(u)) * v * dx},
        "load": {"load": lambda t: sin(5 * t) * v * ds(RIGHT)},
        "moving boundary values": {"bcs": lambda t: DirichletBC(V, cos(4 * t) * x[1], LEFT)},
    }
    together = ("disjoint regions", "terminal", "capacity", "convection", "load", "moving boundary values")
    return found | {"together": {key: value for name in together for key, value in found[name].items()}}


@pytest.mark.parametrize("scheme", ["backward-euler", "crank-nicolson"])
@pytest.mark.parametrize("name", extensions())
def test_the_answer_minimises_the_stated_objective(name, scheme):
    arguments = general(scheme=scheme) | extensions()[name]
    solution, reference = solved(arguments), Reference(**arguments)
    assert_matches_direct_solve(solution, reference)
    controls = reference.step_controls(solution)
    assert reference.projected_gradient(controls) < 1e-4
    assert reference.projected_gradient(1.01 * controls) > 1e-3
    assert solution.objective == pytest.approx(reference.objective(controls), rel=1e-6)


@pytest.mark.parametrize("gamma", [1e-6, 1e2])
@pytest.mark.parametrize("name", ["disjoint regions", "flux control", "boundary target", "terminal alone", "together"])
def test_extreme_prices(name, gamma):
    arguments = general(gamma=gamma) | extensions()[name]
    assert_matches_direct_solve(solved(arguments), arguments)


@pytest.mark.parametrize("scheme", ["backward-euler", "crank-nicolson"])
@pytest.mark.parametrize(
    "parameters",
    [RBD, PRESB | {"presb_blocks": "ksp"}, PRESB | {"presb_block_pc_type": "lu"}, PRESB | {"presb_time": "sequential"}],
    ids=["rbd", "ksp", "exact", "sequential"],
)
def test_rbd_and_presb_take_the_extensions_that_are_the_same_at_all_times(parameters, scheme):
    arguments = general(scheme=scheme)
    for name in ("capacity", "convection", "load", "moving boundary values"):
        arguments |= extensions()[name]
    assert_matches_direct_solve(solved(arguments, parameters), arguments)


@pytest.mark.parametrize("measure", [dx(DISC), ds(TOP)], ids=["region", "boundary"])
def test_the_control_is_zero_elsewhere(measure):
    control = solved(general(control_measure=measure)).control[3]
    touched = assemble(TestFunction(control.function_space()) * measure).dat.data_ro > 1e-14
    assert control.dat.data_ro[touched].any()
    assert not control.dat.data_ro[~touched].any()


@pytest.mark.parametrize("gamma", [1, 1e-4])
def test_a_cell_peclet_number_of_one_converges_by_default(gamma):
    arguments = general(unstructured("square", 2), diffusivity=0.01, gamma=gamma, steps=8)
    V = arguments["V"]
    x, size = SpatialCoordinate(V.mesh()), 0.14 / 4
    wind = 2 * 0.01 / size * as_vector([cos(x[1]), sin(x[1])])
    arguments["form"] = dot(wind, grad(TrialFunction(V))) * TestFunction(V) * dx
    assert_matches_direct_solve(solved(arguments), arguments)

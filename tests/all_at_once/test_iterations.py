"""Iteration counts stay level, whatever the mesh, the time step, γ and the units."""

import cases
import pytest
from firedrake import *
from problems import DISC, LEFT, PLATE, PRESB, RBD, TOP, difference, nodal, solved, unstructured

import fem_ocp

TO_1E8 = {"ksp_rtol": 1e-8}


def most_iterations(arguments, parameters, gammas):
    gamma = Constant(1)
    problem = fem_ocp.ControlProblem(**arguments, gamma=gamma)
    return max(problem.solve(parameters).iterations for value in gammas if gamma.assign(value) is gamma)


@pytest.mark.parametrize("scheme", ["backward-euler", "crank-nicolson"])
@pytest.mark.parametrize("refinements, steps", [(1, 16), (1, 256), (3, 16), (3, 64)])
@pytest.mark.parametrize("parameters, limit", [(RBD, 29), (PRESB, 15)], ids=["rbd", "presb"])
def test_a_moving_hot_disc(parameters, limit, refinements, steps, scheme):
    arguments = cases.tracking(unstructured("square", refinements), steps) | {"scheme": scheme}
    assert most_iterations(arguments, parameters | TO_1E8, (1e2, 1, 1e-2, 1e-4, 1e-6, 1e-8, 1e-10)) <= limit


@pytest.mark.parametrize("name", cases.HARD_DIFFUSIVITIES)
@pytest.mark.parametrize("parameters, limit", [(RBD, 31), (PRESB, 20)], ids=["rbd", "presb"])
def test_hard_coefficients(parameters, limit, name):
    arguments = cases.tracking(unstructured("square", 2), 16, diffusivity=cases.HARD_DIFFUSIVITIES[name])
    limit *= 1.5 if "anisotropy" in name else 1
    assert most_iterations(arguments, parameters | TO_1E8, (1, 1e-2, 1e-4, 1e-6, 1e-10)) <= limit


@pytest.mark.parametrize(
    "control, target", [(dx(DISC), dx), (dx, dx(DISC)), (dx(DISC), dx(PLATE)), (ds(TOP), dx), (dx, ds(TOP))], ids=str
)
def test_regions(control, target):
    arguments = cases.tracking(unstructured("square", 2), 32)
    arguments |= {
        "control_measure": control,
        "target_measure": target,
        "bcs": DirichletBC(arguments["V"], 0, LEFT),
        "source": 1,
    }
    assert most_iterations(arguments, None, (1e-2, 1e-4, 1e-6)) <= 11


@pytest.mark.parametrize("scheme", ["backward-euler", "crank-nicolson"])
@pytest.mark.parametrize("name", cases.CLOSE_REGIONS)
def test_regions_that_lie_close(name, scheme):
    arguments = cases.extended(unstructured("square", 3), 32, name) | {"scheme": scheme}
    assert most_iterations(arguments, None, (1e-6,)) <= 12


def test_a_long_cycle_does_not_stall_short_of_its_tolerance():
    arguments = cases.extended(unstructured("square", 4), 32, "heater and a boundary target")
    assert solved(arguments | {"gamma": 1e-6}, {"ksp_rtol": 1e-9}).iterations <= 11


@pytest.mark.parametrize("parameters", [RBD, PRESB], ids=["rbd", "presb"])
@pytest.mark.parametrize("length, time", [(1e3, 1 / 3600), (1e-6, 1e-6), (1e6, 1e9)], ids=["mm-hours", "tiny", "huge"])
def test_units_change_neither_the_answer_nor_the_count(length, time, parameters):
    def in_units(length, time):
        """One metre is `length` units and one second is `time` units."""
        mesh = unstructured("square", 1)
        mesh = Mesh(Function(mesh.coordinates).assign(length * mesh.coordinates))
        V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh) / Constant(length)
        arguments = dict(V=V, gamma=1e-4 * time**2, final_time=time, steps=24, bcs=DirichletBC(V, 0.1, LEFT))
        arguments["target"] = lambda t: conditional(x[0] + x[1] < 0.31 + t / time, 1.0, 0.0)
        return solved(arguments | {"diffusivity": Constant(length**2 / time) * (1 + x[0] * x[1])}, parameters)

    plain, scaled = in_units(1, 1), in_units(length, time)
    assert abs(plain.iterations - scaled.iterations) <= 1
    assert difference(nodal(scaled.state), nodal(plain.state)) < 1e-5
    assert difference(nodal(scaled.control) * time, nodal(plain.control)) < 1e-5

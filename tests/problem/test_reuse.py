"""Solving again: changes are seen, earlier solutions stay, and nothing is rebuilt or leaked."""

import gc

import cases
import psutil
import pytest
from firedrake import *
from firedrake.petsc import PETSc
from problems import LEFT, assert_same_fields, discrete_problem, general, nodal, solved, unstructured
from reference import assert_matches_direct_solve


def adjustable():
    V = general()["V"]
    x = SpatialCoordinate(V.mesh())
    knobs = {name: Constant(1) for name in ("gamma", "final_time", "capacity", "bcs", "source", "terminal_weight")}
    knobs |= {
        name: Function(V).interpolate(1 + x[0])
        for name in ("diffusivity", "target", "initial_state", "terminal_target")
    }
    changes = {"bcs": DirichletBC(V, knobs["bcs"] * x[1], LEFT), "source": lambda t: t * knobs["source"]}
    return knobs, general(**knobs | changes)


@pytest.mark.parametrize("name", adjustable()[0])
def test_a_change_is_seen_and_leaves_the_earlier_solution(name):
    knobs, arguments = adjustable()
    problem = discrete_problem(**arguments)
    first = problem.solve()
    before = {field: nodal(getattr(first, field)) for field in ("state", "adjoint", "control", "target")}
    knobs[name].assign(0.3)
    second = problem.solve()
    assert_matches_direct_solve(second, arguments)
    assert abs(nodal(second.control) - before["control"]).max() > 1e-3
    for field, values in before.items():
        assert (nodal(getattr(first, field)) == values).all()


@pytest.mark.parametrize(
    "name, set_ups, coarsenings", [("target", 0, 0), ("bcs", 0, 0), ("gamma", 1, 0), ("diffusivity", 1, 1)]
)
def test_only_what_changed_is_rebuilt(name, set_ups, coarsenings):
    def counts():
        return [PETSc.Log.Event(event).getPerfInfo()["count"] for event in ("OCPSetUp", "OCPHierarchy")]

    PETSc.Log.begin()
    knobs, arguments = adjustable()
    problem = discrete_problem(**arguments | {"terminal_target": None, "terminal_weight": None})
    problem.solve()
    before = counts()
    knobs[name].assign(0.3)
    problem.solve()
    assert counts() == [before[0] + set_ups, before[1] + coarsenings]


@pytest.mark.parametrize("scheme", ["backward-euler", "crank-nicolson"])
def test_a_guess_saves_iterations(scheme):
    problem = discrete_problem(**general(scheme=scheme))
    rough = problem.solve({"ksp_rtol": 1e-5})
    cold, warm = problem.solve(), problem.solve(initial_guess=rough)
    assert_same_fields(warm, cold)
    assert warm.iterations < 0.7 * cold.iterations


def test_a_guess_may_have_other_times():
    problem = discrete_problem(**general())
    assert_same_fields(problem.solve(initial_guess=solved(general(steps=3))), problem.solve())


def live_communicators():
    # MPI hands out the lowest free handles, so the live ones are the gaps in a long run of new ones. Which handles
    # they are depends on the order in which earlier communicators were freed.
    comms = [COMM_WORLD.Dup() for _ in range(500)]
    gaps = max(comm.py2f() for comm in comms) + 1 - len(comms)
    for comm in comms:
        comm.Free()
    return gaps


def test_the_count_of_communicators_sees_a_single_one():
    gc.collect()
    before = live_communicators()
    comm = COMM_WORLD.Dup()
    assert live_communicators() == before + 1
    comm.Free()


@pytest.mark.parametrize("anew", [False, True], ids=["one problem", "new problems"])
def test_a_hundred_solves_leak_neither_memory_nor_communicators(anew):
    diffusivity = Constant(1)
    arguments = cases.tracking(unstructured("square", 2), 8) | {"gamma": 1e-4, "diffusivity": diffusivity}
    problem, usage = discrete_problem(**arguments), []
    for count in range(110):
        diffusivity.assign(1 + count / 100)
        (discrete_problem(**arguments) if anew else problem).solve()
        if count in (9, 109):
            gc.collect()
            usage.append((psutil.Process().memory_info().rss, live_communicators()))
    # One solve holds about 5 MB.
    assert usage[1][0] - usage[0][0] < 20e6
    assert usage[1][1] == usage[0][1]

"""Compiled assembly, at one time and at all in one pass, gives what Firedrake's gives."""

from functools import cache

import numpy as np
import pytest
import scipy.sparse as sparse
from firedrake import *
from problems import DISC, LEFT, RIGHT, assert_same_fields, difference, general, solved, unstructured

from fem_ocp.forms import assemblers, sweeps
from fem_ocp.jobs.field.terms import derivatives


def sphere():
    mesh = UnitIcosahedralSphereMesh(0)
    mesh.init_cell_orientations(SpatialCoordinate(mesh))
    return mesh


FLAT, LAYERED = [dx, ds, ds(2), dS], [dx, ds_v, ds_t, ds_b, dS_v, dS_h]
#: Each mesh, with the measures that it has.
MESHES = {
    "intervals": (lambda: UnitIntervalMesh(5), FLAT),
    "triangles": (lambda: UnitSquareMesh(4, 3), FLAT),
    "quadrilaterals": (lambda: UnitSquareMesh(2, 3, quadrilateral=True), FLAT),
    "tetrahedra": (lambda: UnitCubeMesh(1, 2, 1), FLAT),
    "a ring": (lambda: PeriodicUnitIntervalMesh(5), [dx, dS]),
    "a sphere": (sphere, [dx, dS]),
    "layers": (lambda: ExtrudedMesh(UnitIntervalMesh(3), 3), LAYERED),
    "periodic layers": (lambda: ExtrudedMesh(UnitIntervalMesh(2), 3, periodic=True), [dx, ds_v, dS_v, dS_h]),
}
#: Each kind of coefficient, and a scalar that reads it.
COEFFICIENTS = {
    "a Constant": (lambda mesh: Constant(1), lambda c: c),
    "a tensor Constant": (lambda mesh: Constant(np.eye(2)), lambda c: c[0, 1] * c[1, 1]),
    "R": (lambda mesh: Function(FunctionSpace(mesh, "R", 0)), lambda c: c),
    "a vector in R": (lambda mesh: Function(VectorFunctionSpace(mesh, "R", 0, dim=2)), lambda c: c[0] * c[1] ** 2),
    "DG": (lambda mesh: Function(FunctionSpace(mesh, "DG", 0)), lambda c: c),
    "CG": (lambda mesh: Function(FunctionSpace(mesh, "CG", 1)), lambda c: c),
    "a vector": (lambda mesh: Function(VectorFunctionSpace(mesh, "CG", 1, dim=2)), lambda c: c[0] * c[1] ** 2),
}


@cache
def mesh_of(name):
    return MESHES[name][0]()


def drawn_integrals(name, random):
    """Return a maker of forms that have every kind of coefficient on every measure, and those coefficients."""
    mesh = mesh_of(name)
    made = [(make(mesh), read) for make, read in COEFFICIENTS.values()]
    mixed = Function(FunctionSpace(mesh, "CG", 1) * FunctionSpace(mesh, "R", 0))
    assemblers.set_values(mixed, np.full(mixed.function_space().dim(), 0.7))
    scalars = [read(each) for each, read in made] + [mixed[0] * mixed[1], SpatialCoordinate(mesh)[0]]
    sides = random.choice(["+", "-"], (len(MESHES[name][1]), len(scalars) + 1)).tolist()

    def form(arguments):
        total = 0
        for measure, (own, *others) in zip(MESHES[name][1], sides, strict=True):
            if measure.integral_type().startswith("interior"):
                factor = sum(each(side) for each, side in zip(scalars, others, strict=True))
                total += factor * arguments(own) * measure(degree=2)
            else:
                total += sum(scalars) * arguments * measure(degree=2)
        return total

    return form, [each for each, _ in made]


def whole_matrix(assembler, values, size):
    parts = [np.concatenate(assembler.comm.allgather(each)) for each in (values, assembler.row, assembler.column)]
    return sparse.coo_array((parts[0], tuple(parts[1:])), (size, size)).tocsr()


def check_forms(name, rank, seed, monkeypatch):
    monkeypatch.setattr(assemblers, "SMALLEST_SWEEP", 0)
    mesh, random = mesh_of(name), np.random.default_rng(seed)
    V = FunctionSpace(mesh, "CG", 1)
    u, v = TrialFunction(V), TestFunction(V)
    make_form, terminals = drawn_integrals(name, random)
    form = make_form([1 + SpatialCoordinate(mesh)[0], v, u.dx(0) * v][rank])
    kinds = assemblers.NumberAssembler, assemblers.VectorAssembler, assemblers.EntryAssembler
    assembler = kinds[rank](*((V, form) if rank else (form, mesh)))
    weights = np.linspace(1, 2, 37)
    varying = {each: np.random.default_rng(seed).normal(size=(each.dat.data_ro.size, 37)) for each in terminals}
    with monkeypatch.context() as inner:
        inner.setattr(assembler, "_step_by_step", None)
        swept = assembler.over_time(varying, weights)
    for time in (0, 20, 36):
        for terminal, values in varying.items():
            assemblers.set_values(terminal, values[:, time])
        expected = assemble(form)
        for ours in (assembler(), swept[:, time] / weights[time]):
            if rank == 2:
                theirs = sparse.csr_array(expected.petscmat.getValuesCSR()[::-1], (V.dof_dset.size, V.dim()))
                mine = whole_matrix(assembler, ours, V.dim())[slice(*expected.petscmat.owner_range)]
                assert difference(mine.toarray(), theirs.toarray()) < 1e-12
            else:
                assert difference(ours, expected.dat.data_ro if rank else np.array(expected)) < 1e-12


@pytest.mark.parametrize("seed, name", list(enumerate(MESHES)))
def test_every_kind_of_coefficient_on_every_kind_of_integral(seed, name, monkeypatch):
    monkeypatch.setattr(sweeps, "shares", lambda *_: 2)
    check_forms(name, seed % 3, seed, monkeypatch)


@pytest.mark.parallel(2)
def test_on_two_ranks(monkeypatch):
    for rank in (1, 2):
        check_forms("triangles", rank, 1, monkeypatch)


@pytest.mark.parametrize("scheme", ["backward-euler", "crank-nicolson"])
def test_a_whole_solve_with_lumped_derivatives(scheme, monkeypatch):
    arguments = general(unstructured("square", 1), scheme=scheme, steps=70, gamma=1e-2)
    V = arguments["V"]
    arguments |= {
        "bcs": lambda t: DirichletBC(V, t, LEFT),
        "diffusivity": lambda t: 1 + t,
        "nonlinear_form": lambda y, t: t / 99 * y**3 * TestFunction(V) * (dx + ds(RIGHT)),
        "state_cost": lambda y, t: y**4 / 9 * dx(DISC),
    }
    monkeypatch.setattr(assemblers, "SMALLEST_SWEEP", np.inf)
    expected = solved(arguments)
    monkeypatch.setattr(assemblers, "SMALLEST_SWEEP", 0)
    monkeypatch.setattr(derivatives, "EntrySeries", None)
    ours = solved(arguments)
    assert_same_fields(ours, expected)
    assert ours.objective == pytest.approx(expected.objective, rel=1e-8)
    assert ours.iterations <= expected.iterations + 2

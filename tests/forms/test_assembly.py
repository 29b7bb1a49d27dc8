"""Compiled assembly, at one time and at all in one pass, gives what Firedrake's gives."""

from functools import cache

import numpy as np
import pytest
import scipy.sparse as sparse
import ufl
from firedrake import *
from problems import DISC, LEFT, RIGHT, assert_same_fields, difference, general, solved, unstructured

from fem_ocp.forms import assemblers, sweeps
from fem_ocp.forms.derivatives import STATE, CompiledForm, Discretisation, Symbol
from fem_ocp.forms.numbering import with_halos
from fem_ocp.jobs.field.derivatives import Derivative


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


def whole_matrix(V, *entries):
    values, row, column = (np.concatenate(V.comm.allgather(each)) for each in entries)
    return sparse.coo_array((values, (row, column)), (V.dim(), V.dim())).tocsr()


def swept(V, form, rank, histories, weights):
    """Return a form at all times as (entry, time), with the model's discretisation."""
    facets = [each.integral_type() for each in form.integrals() if "interior" in each.integral_type()]
    model = Discretisation(V, {}, facets)
    constants = {each: as_tensor(each.values().reshape(each.ufl_shape).tolist()) if each.ufl_shape else float(each)
                 for each in histories if isinstance(each, Constant)}  # fmt: skip
    symbols = {each: Symbol(each.function_space()) for each in form.coefficients()}
    for function, symbol in symbols.items():
        symbol.values[:] = with_halos(symbol.space, np.concatenate([each.data_ro.ravel() for each in function.dat]))
    state = dict.fromkeys(form.arguments()[1:], model.symbols[STATE].coefficient)
    form = ufl.replace(form, constants | state | {each: symbol.coefficient for each, symbol in symbols.items()})
    compiled = CompiledForm(model, form, {str(id(key)): each for key, each in symbols.items()}, (STATE,) * bool(rank))
    compiled, root = compiled.derivative(STATE) if rank == 2 else compiled, compiled
    by_names = {
        str(id(each)): np.transpose([with_halos(each.function_space(), column) for column in values.T])
        for each, values in histories.items()
        if each not in constants
    }
    compiled._step_by_step = None
    return compiled.over_time(by_names, weights, np.float64, None), root.discretisation


def check_forms(name, rank, seed, monkeypatch):
    monkeypatch.setattr(sweeps, "SMALLEST_SWEEP", 0)
    mesh, random = mesh_of(name), np.random.default_rng(seed)
    V = FunctionSpace(mesh, "CG", 1)
    u, v = TrialFunction(V), TestFunction(V)
    make_form, terminals = drawn_integrals(name, random)
    form = make_form([1 + SpatialCoordinate(mesh)[0], v, u.dx(0) * v][rank])
    kinds = assemblers.NumberAssembler, assemblers.VectorAssembler, assemblers.EntryAssembler
    assembler = kinds[rank](*((V, form) if rank else (form, mesh)))
    weights = np.linspace(1, 2, 37)
    varying = {each: np.random.default_rng(seed).normal(size=(each.dat.data_ro.size, 37)) for each in terminals}
    for terminal in (each for each in terminals if isinstance(each, Constant)):
        varying[terminal][:] = varying[terminal][:, :1]
        assemblers.set_values(terminal, varying[terminal][:, 0])
    at_all_times, model = swept(V, form, rank, varying, weights)
    numbering, pattern = model.numbering, model.pattern
    for time in (0, 20, 36):
        for terminal, values in varying.items():
            assemblers.set_values(terminal, values[:, time])
        expected, additive = assemble(form), at_all_times[:, time] / weights[time]
        if rank < 2:
            for ours in (assembler(), numbering.to_owners(additive) if rank else numbering.sum(additive)):
                assert difference(ours, expected.dat.data_ro if rank else np.array(expected)) < 1e-12
            continue
        theirs = sparse.csr_array(expected.petscmat.getValuesCSR()[::-1], (V.dof_dset.size, V.dim()))
        on_pattern = additive, numbering.numbers[pattern.row], numbering.numbers[pattern.column]
        for ours in ((assembler(), assembler.row, assembler.column), on_pattern):
            mine = whole_matrix(V, *ours)[slice(*expected.petscmat.owner_range)]
            assert difference(mine.toarray(), theirs.toarray()) < 1e-12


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
    monkeypatch.setattr(sweeps, "SMALLEST_SWEEP", np.inf)
    expected = solved(arguments)
    monkeypatch.setattr(sweeps, "SMALLEST_SWEEP", 0)
    kinds, as_terms = [], Derivative._as_terms

    def noting(*given, is_lumped):
        kinds.append(is_lumped)
        return as_terms(*given, is_lumped)

    monkeypatch.setattr(Derivative, "_as_terms", noting)
    ours = solved(arguments)
    assert kinds and all(kinds)
    assert_same_fields(ours, expected)
    assert ours.objective == pytest.approx(expected.objective, rel=1e-8)
    assert ours.iterations <= expected.iterations + 2

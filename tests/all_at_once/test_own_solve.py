"""The preconditioners in Firedrake's own `solve`, on the paper's system as a user writes it."""

import numpy as np
import pytest
from firedrake import *
from firedrake.petsc import PETSc

import fem_ocp

TIMES, TAU = 3, 1 / 4


class Written:
    """The system [[a M, b Tᵀ], [c T, d M]]. The numbers are Constants, so that all cases share their kernels."""

    def __init__(self, is_product, n=TIMES, cells=16):
        mesh = UnitSquareMesh(cells, cells)
        self.V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
        half = VectorFunctionSpace(mesh, "CG", 1, dim=n)
        self.W = half * half if is_product else VectorFunctionSpace(mesh, "CG", 1, dim=2 * n)
        self.numbers = a, b, c, d, wind, self.flaw = [Constant(0) for _ in range(6)]
        z, w = TrialFunction(self.W), TestFunction(self.W)
        self.stiffness = lambda y, v: (1 + x[0]) * inner(grad(y), grad(v)) + wind * y.dx(0) * v
        form = self.flaw * z[n - 1] * w[n - 1]
        for k in range(n):
            y, p, q, v = z[k], z[n + k], w[k], w[n + k]
            form += a * y * q + b * ((p - (z[n + k + 1] if k < n - 1 else 0)) * q + TAU * self.stiffness(q, p))
            form += d * p * v + c * ((y - (z[k - 1] if k else 0)) * v + TAU * self.stiffness(y, v))
        self.form, self.load = form * dx, sum(x[0] * w[k] for k in range(n)) * dx

    def set(self, *numbers):
        for constant, number in zip(self.numbers, (*numbers, 0, 0), strict=False):
            constant.assign(number)

    def solve(self, pc=None, wall=None, Jp=None, **options):
        z = Function(self.W)
        spaces = self.W if len(self.W) > 1 else [self.W]
        bcs = [] if wall is None else [DirichletBC(each, np.full(each.value_shape, wall), 1) for each in spaces]
        chosen = {"ksp_type": "fgmres", "pc_type": "python", "pc_python_type": f"fem_ocp.{pc}", "ksp_rtol": 1e-10}
        problem = LinearVariationalProblem(self.form, self.load, z, bcs=bcs, aP=Jp)
        self.solver = LinearVariationalSolver(problem, solver_parameters=chosen | options if pc else None)
        self.solver.solve()
        return z


def scaled(gamma):
    return TAU / gamma**0.5, 1, -1, TAU / gamma**0.5


def symmetric(gamma):
    return TAU, 1, 1, -TAU / gamma


def assert_solves(system, pc, wall, **options):
    ours, direct = system.solve(pc, wall, **options), system.solve(wall=wall)
    assert errornorm(direct, ours) < 1e-7 * norm(direct)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("is_product", [False, True])
def test_options_alone_give_the_direct_solve(is_product):
    system, random = Written(is_product), np.random.default_rng(0)
    for pc in ("RBDPC", "PRESBPC", "MultigridPC"):
        for mat_type in ("aij", "nest" if is_product else "baij"):
            equations, fields = random.choice([-1, 1], (2, 2)) * 10 ** random.uniform(-1, 1, (2, 2))
            numbers = np.outer(equations, fields).ravel() * symmetric(10 ** random.uniform(-6, 0))
            system.set(*numbers, random.choice([0, 3]))
            assert_solves(system, pc, random.choice([None, 0, 0.01]), mat_type=mat_type)


@pytest.mark.parametrize("pc", ["RBDPC", "PRESBPC", "MultigridPC"])
@pytest.mark.parametrize("gamma", [1e-2, 1e-6])
def test_it_takes_no_more_iterations_than_through_the_optimality_system(pc, gamma):
    system = Written(False)
    y, v = TrialFunction(system.V), TestFunction(system.V)
    M, K = (assemble(each * dx).petscmat for each in (y * v, system.stiffness(y, v)))
    theirs = fem_ocp.OptimalitySystem(M, K, gamma, 1, TIMES + 1)
    ksp = PETSc.KSP().create()
    ksp.setOperators(theirs.matrix)
    ksp.setType("fgmres")
    ksp.pc.setType("python")
    ksp.pc.setPythonType(f"fem_ocp.{pc}")
    ksp.setTolerances(rtol=1e-10)
    load = assemble(system.load).dat.data_ro.T
    b = theirs.pack(load[:TIMES], load[TIMES:])
    ksp.solve(b, b.duplicate())
    # The symmetric form's norm asks for 1/√γ more, which the multigrid's few iterations cannot take in passing.
    for numbers, extra in ((scaled(gamma), 0), (symmetric(gamma), pc == "MultigridPC")):
        system.set(*numbers)
        system.solve(pc)
        assert system.solver.snes.ksp.getIterationNumber() <= ksp.getIterationNumber() + extra


def test_one_time_other_krylov_methods_and_no_entries():
    system = Written(False, n=1)
    system.set(*symmetric(1e-3))
    assert_solves(system, "RBDPC", 1.0)
    assert_solves(system, "RBDPC", 1.0, ksp_type="bicg")
    assert_solves(system, "PRESBPC", 1.0, mat_type="matfree", pmat_type="aij")
    assert "set mat_type or pmat_type to aij" in refusal(system, mat_type="matfree")


def refusal(system, **options):
    with pytest.raises((ValueError, TypeError, PETSc.Error)) as caught:
        system.solve("RBDPC", **options)
    return str(caught.value.__cause__ or caught.value)


@pytest.mark.parallel([1, 2])
def test_another_matrix_is_refused_with_its_entry_and_may_be_preconditioned_by_the_papers():
    system = Written(False)
    system.set(*scaled(1e-2), 0, 1)
    assert "which joins the equation of component 2 to component 2, is" in refusal(system)
    assert_solves(system, "RBDPC", 0, Jp=replace(system.form, {system.flaw: Constant(0)}))
    system.set(1, 1, 1, 1)
    assert "one sign is wrong" in refusal(system)
    system.set(1, 1, -1, 0)
    assert "joins components 3 and 3 has the trace 0" in refusal(system)


def test_a_scalar_space_is_refused():
    V = FunctionSpace(UnitSquareMesh(2, 2), "CG", 1)
    system = Written(False, cells=2)
    system.W, system.form, system.load = V, TrialFunction(V) * TestFunction(V) * dx, TestFunction(V) * dx
    assert "Use a vector space of 2n components" in refusal(system)

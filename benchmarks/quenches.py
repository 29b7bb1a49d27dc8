"""Quenched steel in 30 steps: by the adaptive scheme, by backward Euler, by Irksome and by SciPy's solve_ivp.

Irksome must be installed. The rod and the plate have tables and radiation. The large plate and the block are
linear. All have a lumped capacity.
"""

import time
from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sparse
import steel
import taped
from firedrake.assemble import get_assembler
from scipy.integrate import solve_ivp

import fem_ocp

STEPS, FILM, HEAT, CONDUCTIVITY = 30, 2000, 5e6, 30
TIMES = np.linspace(0, steel.FINAL_TIME / 2, STEPS + 1)
LUMPED = fd.dx(scheme="KMV", degree=1)
MESHES: dict[str, Callable[[], Any]] = {
    "rod": lambda: fd.IntervalMesh(40, steel.SIZE),
    "plate": lambda: fd.SquareMesh(64, 64, steel.SIZE),
    "large linear plate": lambda: fd.SquareMesh(256, 256, steel.SIZE),
    "3D part": lambda: fd.CubeMesh(32, 32, 32, steel.SIZE),
}
LINEAR = "large linear plate", "3D part"
#: On those, backward Euler gets at most so many times the steps, though it is then still less accurate.
MOST_REFINEMENT = 100


def _flux(case: str, y: Any, v: Any) -> Any:
    if case in LINEAR:
        return CONDUCTIVITY * fd.inner(fd.grad(y), fd.grad(v)) * fd.dx + FILM * (y - 20) * v * fd.ds(2)
    return steel.conduction(y, v) + steel.loss(y, v, FILM, 0.5)


def ours(case: str, V: Any, refinement: int = 1, **more: Any) -> np.ndarray:
    """Return the states at `TIMES` by fem_ocp, on so many times the steps."""
    y, v = fd.TrialFunction(V), fd.TestFunction(V)
    if case in LINEAR:
        laws = {"capacity": HEAT, "diffusivity": CONDUCTIVITY, "form": FILM * (y - 20) * v * fd.ds(2)}
    else:
        laws = {"diffusivity": 0, "enthalpy": lambda y: steel.CAPACITY.integral(y) * v * LUMPED}
        laws["nonlinear_form"] = lambda y: _flux(case, y, v)
    steps = {"final_time": TIMES[-1], "steps": STEPS * refinement}
    solution = fem_ocp.ControlProblem(V, None, **steps, bcs=[], initial_state=steel.START, **laws, **more).simulate()
    return np.array([each.dat.data_ro for each in solution.state[::refinement]])


def by_scipy(case: str, V: Any, method: str, rtol: float) -> np.ndarray:
    """Return the same by solve_ivp, with Firedrake's assembly and a sparse Jacobian."""
    y, v = fd.Function(V), fd.TestFunction(V)
    volumes = fd.assemble(v * fd.dx).dat.data_ro.copy()
    flux = _flux(case, y, v)
    vector, matrix = (get_assembler(each) for each in (flux, fd.derivative(flux, y)))
    load, slope = vector.assemble(), matrix.assemble()

    def capacities(values: np.ndarray) -> np.ndarray:
        return volumes * (HEAT if case in LINEAR else steel.CAPACITY(values))

    def rates(t: float, values: np.ndarray) -> np.ndarray:
        y.dat.data_wo[:] = values
        return -vector.assemble(tensor=load).dat.data_ro / capacities(values)

    def jacobian(t: float, values: np.ndarray) -> Any:
        y.dat.data_wo[:] = values
        return sparse.diags_array(-1 / capacities(values)) @ sparse.csr_array(
            matrix.assemble(tensor=slope).petscmat.getValuesCSR()[::-1]
        )

    start = np.full(len(volumes), float(steel.START))
    if case in LINEAR:
        steady, at_zero = jacobian(0, start), rates(0, 0 * start)
        return solve_ivp(
            lambda t, z: steady @ z + at_zero, TIMES[[0, -1]], start, method, TIMES, rtol=rtol, jac=steady
        ).y.T
    return solve_ivp(rates, TIMES[[0, -1]], start, method, TIMES, rtol=rtol, jac=jacobian).y.T


def by_irksome(case: str, V: Any, method: str, refinement: int, solver: dict[str, Any]) -> np.ndarray:
    """Return the same by Irksome with equal steps, so that a linear case has one factorisation."""
    import irksome

    y, v = fd.Function(V).assign(steel.START), fd.TestFunction(V)
    t, length = fd.Constant(0), fd.Constant(TIMES[1] / refinement)
    is_linear = case in LINEAR
    unknown = fd.TrialFunction(V) if is_linear else y
    form = (HEAT if is_linear else steel.CAPACITY(y)) * irksome.Dt(unknown) * v * LUMPED + _flux(case, unknown, v)
    tableau, kind = {"Alexander": (irksome.Alexander(), "dirk"), "RadauIIA(2)": (irksome.RadauIIA(2), "deriv")}[method]
    more = {"constant_jacobian": True} if is_linear else {}
    stepper = irksome.TimeStepper(form, tableau, t, length, y, stage_type=kind, solver_parameters=solver, **more)
    states = [y.dat.data_ro.copy()]
    for _ in range(STEPS):
        for _ in range(refinement):
            stepper.advance()
            t.assign(float(t) + float(length))
        states.append(y.dat.data_ro.copy())
    return np.array(states)


def _timed(case: str, simulate: Callable[[Any], np.ndarray], repeats: int) -> tuple[float, np.ndarray]:
    """Return the least time on a new mesh, and the states. The first of several runs compiles."""
    seconds = []
    for _ in range(repeats):
        V = fd.FunctionSpace(MESHES[case](), "CG", 1)
        start = time.perf_counter()
        states = simulate(V)
        seconds.append(time.perf_counter() - start)
    return min(seconds), states


def compared(case: str, multigrid: dict[str, Any], with_peers: bool) -> dict[str, Any]:
    """Return the seconds and the error of each way. A peer gets its loosest setting that meets our tolerance."""
    repeats = 2 if case in LINEAR else 4
    exact = ours(case, fd.FunctionSpace(MESHES[case](), "CG", 1), tolerance=1e-5)

    def run(simulate: Callable[[Any], np.ndarray], repeats: int = repeats) -> tuple[float, float]:
        seconds, states = _timed(case, simulate, repeats)
        return seconds, abs(states - exact).max() / np.ptp(exact)

    def loosest(simulate: Callable[[Any, Any], np.ndarray], settings: list[Any]) -> tuple[float, float]:
        for setting in settings:
            if (found := run(lambda V, setting=setting: simulate(V, setting), 1))[1] <= 1e-3:
                return found if found[0] > 20 else run(lambda V, setting=setting: simulate(V, setting))
        return np.inf, found[1]

    found = {
        "adaptive": run(lambda V: ours(case, V)),
        "backward Euler": run(lambda V: ours(case, V, scheme="backward-euler-full")),
    }
    if not with_peers:
        return found
    finer = int(np.ceil(found["backward Euler"][1] / found["adaptive"][1]))
    finer = min(finer, MOST_REFINEMENT) if case in LINEAR else finer
    found[f"backward Euler, {finer} × finer"] = run(lambda V: ours(case, V, finer, scheme="backward-euler-full"), 1)
    # SciPy has only SuperLU, which is no match for a multigrid in 3D.
    for method in ("BDF", "Radau") if case != "3D part" else ():
        found[f"solve_ivp, {method}"] = loosest(
            lambda V, rtol, method=method: by_scipy(case, V, method, rtol), [1e-2, 3e-3, 1e-3, 3e-4, 1e-4]
        )
    linear = multigrid if case == "3D part" else taped.LU | {"pc_type": "cholesky"}
    for method in ("Alexander", "RadauIIA(2)") if case != "3D part" else ("Alexander",):
        solver = steel.loop_options(5) if case not in LINEAR else linear if method == "Alexander" else taped.LU
        found[f"Irksome, {method}"] = loosest(
            lambda V, n, method=method, solver=solver: by_irksome(case, V, method, n, solver), [1, 2, 3, 4, 6, 8]
        )
    return found

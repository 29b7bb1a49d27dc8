"""`nonlinear_form` and `state_cost`, as a term of Newton's method. UFL differentiates them."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, Function, TestFunction, TrialFunction, derivative
from mpi4py import MPI
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives

from ..solvers.newton import Curvature, Iterate, Nonlinearity
from ..system.layout import ADJOINT, STATE
from ..system.sparse import linear_combination
from ..system.varying import Term
from .derivatives import Derivative
from .ends import EndSolves
from .entries import EntryAssembler
from .evaluators import Evaluator, is_empty, number_assembler, vector_assembler
from .features import Feature
from .loads import Loads
from .snapshots import Snapshot, Unknown
from .time_data import Samples

NAMES = ("nonlinear_form", "state_cost")
#: The derivatives are kept while the state and the adjoint have changed by less than this fraction of their size.
UNCHANGED = 2e-2


def joins_across_facets(samples: Samples) -> bool:
    """Return whether matrices that vary in time need entries beyond those of the cells."""
    names = [name for name in NAMES if name in samples] + ["form"] * ("form" in samples.varying)
    integrals = [each for name in names for sample in samples[name].values() for each in sample.source.integrals()]
    return samples.anywhere(any(each.integral_type().startswith("interior") for each in integrals))


def _differentiated(form: ufl.Form, y: Function, direction: Any) -> ufl.Form:
    return form if form.empty() else expand_derivatives(derivative(form, y, direction))


class _Assemblers:
    """Those of F(y; v), Φ(y) and the Lagrangian F(y; p) + Φ(y), each compiled when it is first needed."""

    def __init__(self, y: Function, p: Function, counts: Constant, form: ufl.Form, cost: ufl.Form) -> None:
        self._y, self._V, self._form, self._cost = y, y.function_space(), form, cost
        lagrangian = (ufl.Form([]) if is_empty(form, 1) else ufl.action(form, p)) + counts * cost
        self._gradient = _differentiated(lagrangian, y, TestFunction(self._V))

    @cached_property
    def state(self) -> Callable[[], np.ndarray]:
        return vector_assembler(self._V, self._form)

    @cached_property
    def adjoint(self) -> Callable[[], np.ndarray]:
        return vector_assembler(self._V, self._gradient)

    @cached_property
    def cost(self) -> Callable[[], float]:
        return number_assembler(self._cost)

    @cached_property
    def jacobian(self) -> EntryAssembler:
        return EntryAssembler(self._V, _differentiated(self._form, self._y, TrialFunction(self._V)))

    @cached_property
    def hessian(self) -> EntryAssembler:
        return EntryAssembler(self._V, _differentiated(self._gradient, self._y, TrialFunction(self._V)))


class NonlinearKernels:
    """The assemblers, which serve all solves. They read `y`, `p`, and whether the cost `counts` in this step."""

    def __init__(self, unknown: Unknown) -> None:
        self.y, self.p, self.counts = unknown, Function(unknown.function_space()), Constant(1)
        self._evaluator = Evaluator(lambda form, cost: _Assemblers(self.y, self.p, self.counts, form, cost))
        self._nothing = Snapshot(ufl.Form([]))

    def samples_at(self, samples: Samples, step: int) -> list[Snapshot]:
        """Return the form and the cost in one step."""
        return [samples[name][step] if name in samples else self._nothing for name in NAMES]

    def at(self, samples: Samples, step: int) -> _Assemblers:
        """Return the assemblers of one step."""
        assemblers: _Assemblers = self._evaluator.loaded(*self.samples_at(samples, step))
        return assemblers


class NonlinearTerms(Feature, Nonlinearity):
    """Adds τF(y) to the state's equation and τ(F′(y)ᵀp + Φ′(y)) to the adjoint's, at each step's mean state."""

    def __init__(
        self, kernels: NonlinearKernels, loads: Loads, diagnose: Callable[[PETSc.Vec, PETSc.Vec], str]
    ) -> None:
        self.term, self._kernels, self._loads, self._diagnose = self, kernels, loads, diagnose
        self._system, self._rows, self._samples = loads.system, loads.rows, loads.samples
        self.name = " and ".join(name for name in NAMES if name in loads.samples)
        self._steps = loads.members.share(self._system.scheme.steps + 1)
        self._counts = np.append(0, self._system.scheme.running_weights())
        self._derivatives: dict[str, Derivative] = {}
        self._derived_at: list[np.ndarray] | None = None

    def start(self, newton: Iterate, is_guess: bool) -> None:
        """Without a guess, the state stays as it starts."""
        if not is_guess:
            rows, theta = self._rows, self._system.scheme.theta
            start = self._system.gamma**0.5 * self._loads.initial_state[rows.mine] * ~rows.is_fixed
            with self._system.layout.write(newton.x) as fields:
                fields[:, STATE] = start[:, None]
                fields[:, STATE, 0] *= theta

    def _each_step(self) -> Iterator[tuple[int, _Assemblers | None]]:
        """Yield my rows of a by-steps array with their assemblers, or with None if all is as in the row before."""
        kernels, rows, comm, before = self._kernels, self._rows, self._loads.matrices.V.mesh().comm, None
        for row, step in enumerate(self._steps):
            if step == 0:
                continue
            y = self._loads.mean_state(step, self._fields[0][row])
            now = y, rows.on_nodes(self._fields[1][row]), self._counts[step], kernels.samples_at(self._samples, step)
            is_same = before is not None and now[2:] == before[2:] and all(map(np.array_equal, now[:2], before[:2]))
            if comm.allreduce(is_same, op=MPI.LAND):
                yield row, None
                continue
            kernels.y.dat.data_wo[:], kernels.p.dat.data_wo[:], before = *now[:2], now
            kernels.counts.assign(self._counts[step])
            yield row, kernels.at(self._samples, step)

    def _to_levels(self, by_steps: np.ndarray, factor: float) -> np.ndarray:
        by_rows = self._rows.gathered(by_steps, self._system.scheme.steps)
        by_rows[1:] *= self._system.steps[:, None]
        return self._rows.to_levels(by_rows, np.empty((by_rows.shape[1], self._system.layout.levels)), factor)

    def add_residual(self, x: PETSc.Vec, residual: PETSc.Vec, length: float) -> None:
        """Assemble both equations' terms at every step."""
        system, rows, steps, root = self._system, self._rows, self._system.scheme.steps, self._system.gamma**0.5
        self._fields = [
            rows.scattered(rows.to_steps(system.layout.read(x)[:, field], steps, factor))
            for field, factor in ((STATE, 1 / root), (ADJOINT, 1.0))
        ]
        top, bottom = rows.by_steps(steps), rows.by_steps(steps)
        for row, assemblers in self._each_step():
            top[row] = assemblers.adjoint()[rows.kept] if assemblers else top[row - 1]
            bottom[row] = assemblers.state()[rows.kept] if assemblers else bottom[row - 1]
        with system.layout.write(residual) as fields, np.errstate(all="ignore"):
            fields[:, STATE] -= self._to_levels(top, 1.0)
            fields[:, ADJOINT] += self._to_levels(bottom, root)
            fields[rows.is_fixed, : ADJOINT + 1] = 0

    def project(self, newton: Iterate) -> None:
        """A start at which the terms cannot be evaluated is the caller's to mend."""
        if newton.steps == 0 and not np.isfinite(newton.residual.norm()):
            raise ValueError(
                f"{self.name} or a derivative is NaN or infinite at the start, which is initial_state at all times or "
                "else initial_guess; give a start at which it is finite and smooth."
            )

    def _has_moved(self) -> bool:
        if self._derived_at is None:
            return True
        pairs = zip(self._fields, self._derived_at, strict=True)
        sizes = np.array([[abs(each).max(initial=0) for each in (now - then, now)] for now, then in pairs])
        self._system.comm.Allreduce(MPI.IN_PLACE, sizes, op=MPI.MAX)
        return bool((sizes[:, 0] > UNCHANGED * sizes[:, 1]).any())

    def _assemble_derivatives(self) -> None:
        self._jacobian, self._hessian = list[Term](), list[Term]()
        self._positive: list[Term] | None = None
        self._system.linearise([])
        for name in ("jacobian", "hessian"):
            if name not in self._derivatives:
                used = {getattr(self._kernels.at(self._samples, step), name) for step in self._steps}
                self._derivatives[name] = Derivative(self._loads, list(used))
            self._derivatives[name].clear()
        for row, assemblers in self._each_step():
            for name, each in self._derivatives.items():
                each.assemble(row, getattr(assemblers, name) if assemblers else None)
        self._derived_at = self._fields
        self._jacobian = self._derivatives["jacobian"].as_jacobian()
        self._hessian = self._derivatives["hessian"].as_hessian()

    def derivative(self, curvature: Curvature) -> list[Term]:
        """Return τF′ and its transpose, and the Lagrangian's second derivative."""
        if self._has_moved():
            self._assemble_derivatives()
        if curvature is Curvature.POSITIVE and self._positive is None:
            self._positive = [term.where_diagonal_is_positive() for term in self._hessian]
        return self._jacobian + {Curvature.ALL: self._hessian, Curvature.POSITIVE: self._positive or []}.get(
            curvature, []
        )

    def forcing(self, relative_residual: float) -> float:
        """Assembly costs more than the cycles, so steps are solved well."""
        return min(0.01, relative_residual)

    def explain(self, newton: Iterate) -> str:
        """Say whether the state blows up."""
        return self._diagnose(newton.b, newton.x) if "nonlinear_form" in self._samples else ""

    def complete_ends(self, ends: EndSolves) -> None:
        """Backward Euler's p⁰ has these terms at y⁰."""
        kernels, matrices = self._kernels, self._loads.matrices
        if self._system.scheme.theta < 1:
            return
        kernels.y.dat.data_wo[:], kernels.p.dat.data_wo[:] = self._loads.initial_state, 0
        kernels.counts.assign(1)
        assemblers = kernels.at(self._samples, 0)
        ends.first_adjoint_load -= ends.steps[0] * np.nan_to_num(
            assemblers.adjoint()[self._rows.mine], posinf=0, neginf=0
        )
        entries = np.nan_to_num(assemblers.jacobian(), posinf=0, neginf=0)
        jacobian = matrices.transposed_on_rows(matrices.from_entries(assemblers.jacobian, entries))
        ends.first_addition = linear_combination(*((1.0, part) for part in (ends.first_addition, jacobian) if part))

    def cost(self) -> float:
        """Return the state's cost."""
        costs = np.zeros(len(self._steps))
        for row, assemblers in self._each_step() if "state_cost" in self._samples else ():
            costs[row] = assemblers.cost() if assemblers else costs[row - 1]
        weights = (self._counts * np.append(0, self._system.steps))[self._steps]
        return float(self._loads.members.across.allreduce(weights[weights > 0] @ costs[weights > 0]))

    def objective_parts(self) -> dict[str, float]:
        """Return the state's cost, if there is one."""
        return {"state cost": self.cost()} if "state_cost" in self._samples else {}

"""`nonlinear_form` and `state_cost`, as a term of Newton's method. UFL differentiates them."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, Function, TestFunction, TrialFunction, derivative
from mpi4py import MPI
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives

from ...solvers.iterate import Curvature, Nonlinearity
from ...system.layout import ADJOINT, STATE
from ...system.sparse import linear_combination
from ...system.stopping import FIELD_TOLERANCE
from ...system.varying import Term
from ..assembly.ends import EndSolves
from ..assembly.entries import EntryAssembler
from ..assembly.evaluators import Evaluator, is_empty, number_assembler, vector_assembler
from ..assembly.loads import Loads
from ..data.samples import Samples
from ..data.snapshots import Snapshot, State
from . import kinks
from .derivatives import Derivative
from .features import Feature

NAMES = ("nonlinear_form", "state_cost")
#: Smooth terms keep their derivatives while state and adjoint have changed by less than this fraction of their range.
UNCHANGED = 2e-2


def joins_across_facets(samples: Samples) -> bool:
    """Return whether matrices that vary in time need entries beyond those of the cells."""
    names = [name for name in NAMES if name in samples] + ["form"] * ("form" in samples.varying)
    integrals = [each for name in names for sample in samples[name].values() for each in sample.source.integrals()]
    return samples.anywhere(any(each.integral_type().startswith("interior") for each in integrals))


def _differentiated(form: ufl.Form, y: Function, direction: Any) -> ufl.Form:
    return form if form.empty() else expand_derivatives(derivative(form, y, direction))


class Assemblers:
    """Those of F(y; v), Φ(y) and the Lagrangian F(y; p) + Φ(y), each compiled when it is first needed."""

    def __init__(self, kernels: "NonlinearKernels", form: ufl.Form, cost: ufl.Form, is_rounded: bool = False) -> None:
        self._kernels, self._y, self._V, self._is_rounded = kernels, kernels.y, kernels.y.function_space(), is_rounded
        self._given = form, cost
        self.has_kinks = any(kinks.has_kinks(each, self._y) for each in self._given)
        self._form, self._cost = self._rewritten(None)

    def _rewritten(self, width: Constant | None) -> list[ufl.Form]:
        if self._is_rounded:
            return [kinks.rounded(each, self._y, self._kernels.width) for each in self._given]
        return [kinks.guarded(each, self._y, width) for each in self._given]

    def _gradient(self, form: ufl.Form, cost: ufl.Form) -> ufl.Form:
        equation = ufl.Form([]) if is_empty(form, 1) else ufl.action(form, self._kernels.p)
        return _differentiated(equation + self._kernels.counts * cost, self._y, TestFunction(self._V))

    @cached_property
    def rounded(self) -> "Assemblers":
        """Those with the kinks rounded over the kernels' `width`."""
        return Assemblers(self._kernels, *self._given, True) if self.has_kinks else self

    @cached_property
    def state(self) -> Callable[[], np.ndarray]:
        return vector_assembler(self._V, self._form)

    @cached_property
    def adjoint(self) -> Callable[[], np.ndarray]:
        return vector_assembler(self._V, self._gradient(self._form, self._cost))

    @cached_property
    def cost(self) -> Callable[[], float]:
        return number_assembler(self._cost)

    @cached_property
    def jacobian(self) -> EntryAssembler:
        return EntryAssembler(self._V, _differentiated(self._form, self._y, TrialFunction(self._V)))

    @cached_property
    def hessian(self) -> EntryAssembler:
        # One that is all but infinite at a root's zero would pin the state there.
        gradient = self._gradient(*self._rewritten(self._kernels.blur))
        return EntryAssembler(self._V, _differentiated(gradient, self._y, TrialFunction(self._V)))


class NonlinearKernels:
    """The assemblers, which serve all solves.

    They read `y`, `p`, whether the cost `counts` in this step, the `width` of rounded kinks, and the `blur` within
    which a state counts as a root's zero.
    """

    def __init__(self, unknown: State) -> None:
        self.y, self.p = unknown, Function(unknown.function_space())
        self.counts, self.width, self.blur = Constant(1), Constant(0), Constant(0)
        self._evaluator = Evaluator(lambda *forms: Assemblers(self, *map(kinks.with_fixed_quadrature, forms)))
        self._nothing = Snapshot(ufl.Form([]))

    def samples_at(self, samples: Samples, step: int) -> list[Snapshot]:
        """Return the form and the cost in one step."""
        return [samples[name][step] if name in samples else self._nothing for name in NAMES]

    def at(self, samples: Samples, step: int, width: float = 0.0) -> Assemblers:
        """Return the assemblers of one step."""
        assemblers: Assemblers = self._evaluator.loaded(*self.samples_at(samples, step))
        if width:
            self.width.assign(width)
        return assemblers.rounded if width else assemblers


class NonlinearTerms(Feature, Nonlinearity):
    """Adds τF(y) to the state's equation and τ(F′(y)ᵀp + Φ′(y)) to the adjoint's, at each step's mean state."""

    def __init__(self, kernels: NonlinearKernels, loads: Loads, march: Callable[[PETSc.Vec, PETSc.Vec], str]) -> None:
        self._kernels, self._loads, self._march = kernels, loads, march
        self._system, self._rows, self._samples = loads.system, loads.rows, loads.samples
        self.name = " and ".join(name for name in NAMES if name in loads.samples)
        self._steps, self._root = loads.members.share(self._system.scheme.steps + 1), self._system.gamma**0.5
        self._counts = np.append(0, self._system.scheme.running_weights())
        self._derivatives: dict[str, Derivative] = {}
        self._derived_at: tuple[list[np.ndarray], float] | None = None
        self._cost: float | None = None

    @cached_property
    def has_kinks(self) -> bool:  # type: ignore[override]
        """Whether they have any that can be rounded."""
        return self._samples.anywhere(any(self._kernels.at(self._samples, step).has_kinks for step in self._steps))

    def _at(self, step: int) -> Assemblers:
        return self._kernels.at(self._samples, step, self.width / self._root)

    def _each_step(self) -> Iterator[tuple[int, Assemblers | None]]:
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
            yield row, self._at(step)

    def _to_levels(self, by_steps: np.ndarray, factor: float) -> np.ndarray:
        by_rows = self._rows.gathered(by_steps, self._system.scheme.steps)
        by_rows[1:] *= self._system.steps[:, None]
        return self._rows.to_levels(by_rows, np.empty((by_rows.shape[1], self._system.layout.levels)), factor)

    def evaluate(self, x: PETSc.Vec, residual: PETSc.Vec) -> None:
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
            self.gradient, self.values, self._cost = self._to_levels(top, 1.0), self._to_levels(bottom, root), None
            self.gradient[rows.is_fixed] = self.values[rows.is_fixed] = 0
            fields[:, STATE] -= self.gradient
            fields[:, ADJOINT] += self.values

    def _has_moved(self, spread: float, renew: bool) -> bool:
        if self._derived_at is None or self._derived_at[1] != self.width:
            return True
        if self._derived_at[0] is self._fields:
            return False
        changes = (now - then for now, then in zip(self._fields, self._derived_at[0], strict=True))
        sizes = np.array([abs(each).max(initial=0) for each in (*changes, self._fields[1])])
        self._system.comm.Allreduce(MPI.IN_PLACE, sizes, op=MPI.MAX)
        is_far = sizes[0] * self._root > UNCHANGED * spread or sizes[1] > UNCHANGED * sizes[2]
        return bool(renew or self.has_kinks or is_far)

    def _assemble_derivatives(self) -> None:
        self._jacobian, self._hessian = list[Term](), list[Term]()
        self._positive: list[Term] | None = None
        self._system.linearise([])
        if self._derived_at is None or bool(self._derived_at[1]) != bool(self.width):
            for name in ("jacobian", "hessian"):
                used = {getattr(self._at(step), name) for step in self._steps}
                self._derivatives[name] = Derivative(self._loads, list(used))
        for each in self._derivatives.values():
            each.clear()
        for row, assemblers in self._each_step():
            for name, each in self._derivatives.items():
                each.assemble(row, getattr(assemblers, name) if assemblers else None)
        self._derived_at = self._fields, self.width
        self._jacobian = self._derivatives["jacobian"].as_jacobian()
        self._hessian = self._derivatives["hessian"].as_hessian()

    def derivative(self, curvature: Curvature, spread: float, renew: bool = False) -> list[Term]:
        """Return τF′ and its transpose, and the Lagrangian's second derivative."""
        if self._has_moved(spread, renew):
            self._kernels.blur.assign(FIELD_TOLERANCE * spread / self._root)
            self._assemble_derivatives()
        if curvature is Curvature.POSITIVE and self._positive is None:
            self._positive = [term.where_diagonal_is_positive() for term in self._hessian]
        return self._jacobian + [[], self._positive or [], self._hessian][curvature]

    def concave_part(self, spread: float) -> list[Term]:
        """Compare the diagonals."""
        if self._derived_at is None or not self._hessian:
            self.derivative(Curvature.NONE, spread)
        system, found = self._system, []
        for term in self._hessian:
            has_diagonal = term.entries.diagonal >= 0
            tracking = np.outer(system.diagonal_of("target_mass")[has_diagonal], system.weights.target)
            if system.comm.allreduce((term.at(term.entries.diagonal[has_diagonal]) < -tracking).any(), op=MPI.LOR):
                found.append(replace(term, values=term.values - term.where_diagonal_is_positive().values))
        return found

    def march(self, b: PETSc.Vec, x: PETSc.Vec) -> str:
        """A cost alone leaves the equation linear, so it has a state."""
        return self._march(b, x) if "nonlinear_form" in self._samples else ""

    def verify(self, resample: Callable[..., Samples]) -> None:
        """Call the terms again with the final state. What they read behind UFL's back would now show."""
        loads, steps = self._loads, [step for step in self._steps if step]

        def prepare(step: int) -> None:
            self._kernels.y.dat.data_wo[:] = loads.mean_state(step, self._fields[0][step - self._steps.start])

        again = resample(NAMES, steps, prepare)
        for name in (name for name in NAMES if name in again):
            is_same = all(again[name][step].equals(self._samples[name][step]) for step in steps)
            if not self._system.comm.allreduce(is_same, op=MPI.LAND):
                raise ValueError(
                    f"{name} gives another form when it is called again, with the final state. Let it depend on y only "
                    "through UFL, and on nothing that changes between calls."
                )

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
        if self._cost is None:
            costs = np.zeros(len(self._steps))
            for row, assemblers in self._each_step() if "state_cost" in self._samples else ():
                costs[row] = assemblers.cost() if assemblers else costs[row - 1]
            weights = (self._counts * np.append(0, self._system.steps))[self._steps]
            self._cost = float(self._loads.members.across.allreduce(weights[weights > 0] @ costs[weights > 0]))
        return self._cost

    def objective_parts(self) -> dict[str, float]:
        """Return the state's cost as the caller gave it, if there is one."""
        self.width, self._cost = 0.0, None if self.width else self._cost
        return {"state cost": self.cost()} if "state_cost" in self._samples else {}

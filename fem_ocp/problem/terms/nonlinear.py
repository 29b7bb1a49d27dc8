"""`nonlinear_form` and `state_cost`, as a term of Newton's method. UFL differentiates them."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, Function, TestFunction, TrialFunction, derivative
from mpi4py import MPI
from petsc4py import PETSc
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_type

from ...solvers.iterate import Curvature, Nonlinearity
from ...system.layout import ADJOINT, STATE
from ...system.sparse import linear_combination
from ...system.stopping import FIELD_TOLERANCE
from ...system.varying import Term
from ..assembly import sweeps
from ..assembly.ends import EndSolves
from ..assembly.entries import EntryAssembler
from ..assembly.evaluators import Evaluator, NumberAssembler, VectorAssembler, is_empty
from ..assembly.loads import Loads
from ..data.samples import Samples
from ..data.snapshots import Snapshot, State
from . import kinks
from .derivatives import Derivative, lumped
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


def _is_pointwise(form: ufl.Form) -> bool:
    return not any(extract_type(form, kind) for kind in (classes.Derivative, classes.Restricted, classes.CellAvg))


class Assemblers:
    """Those of F(y; v), Φ(y) and the Lagrangian F(y; p) + Φ(y), each compiled when it is first needed."""

    def __init__(self, kernels: "NonlinearKernels", form: ufl.Form, cost: ufl.Form, is_rounded: bool = False) -> None:
        self._kernels, self._y, self._V, self._is_rounded = kernels, kernels.y, kernels.y.function_space(), is_rounded
        self._given = form, cost
        self.has_kinks = any(kinks.has_kinks(each, self._y) for each in self._given)
        self._form, self._cost = self._rewritten(None)
        #: Whether the derivatives are smooth weights on mass matrices.
        self.is_pointwise = not self.has_kinks and all(map(_is_pointwise, self._given))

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
    def state(self) -> VectorAssembler:
        return VectorAssembler(self._V, self._form)

    @cached_property
    def adjoint(self) -> VectorAssembler:
        return VectorAssembler(self._V, self._gradient(self._form, self._cost))

    @cached_property
    def cost(self) -> NumberAssembler:
        return NumberAssembler(self._cost, self._V.mesh().comm)

    @cached_property
    def jacobian(self) -> EntryAssembler:
        return EntryAssembler(self._V, _differentiated(self._form, self._y, TrialFunction(self._V)))

    def _second_derivative(self, direction: Any) -> ufl.Form:
        # One that is all but infinite at a root's zero would pin the state there.
        return _differentiated(self._gradient(*self._rewritten(self._kernels.blur)), self._y, direction)

    @cached_property
    def hessian(self) -> EntryAssembler:
        return EntryAssembler(self._V, self._second_derivative(TrialFunction(self._V)))

    @cached_property
    def jacobian_sums(self) -> VectorAssembler:
        return VectorAssembler(self._V, _differentiated(self._form, self._y, self._kernels.ones))

    @cached_property
    def hessian_sums(self) -> VectorAssembler:
        return VectorAssembler(self._V, self._second_derivative(self._kernels.ones))


class NonlinearKernels:
    """The assemblers, which serve all solves.

    They read `y`, `p`, whether the cost `counts` in this step, the `width` of rounded kinks, and the `blur` within
    which a state counts as a root's zero.
    """

    def __init__(self, unknown: State) -> None:
        self.y, self.p = unknown, Function(unknown.function_space())
        self.ones = Function(unknown.function_space()).assign(1)
        self.counts, self.width, self.blur = Constant(1), Constant(0), Constant(0)
        self.evaluator = Evaluator(lambda *forms: Assemblers(self, *map(kinks.with_fixed_quadrature, forms)))
        self._nothing = Snapshot(ufl.Form([]))

    def samples_at(self, samples: Samples, step: int) -> list[Snapshot]:
        """Return the form and the cost in one step."""
        return [samples[name][step] if name in samples else self._nothing for name in NAMES]

    def at(self, samples: Samples, step: int, width: float = 0.0) -> Assemblers:
        """Return the assemblers of one step."""
        assemblers: Assemblers = self.evaluator.loaded(*self.samples_at(samples, step))
        if width:
            self.width.assign(width)
        return assemblers.rounded if width else assemblers


class NonlinearTerms(Feature, Nonlinearity):
    """Adds τF(y) to the state's equation and τ(F′(y)ᵀp + Φ′(y)) to the adjoint's, at each step's mean state."""

    def __init__(self, kernels: NonlinearKernels, loads: Loads, march: Callable[[PETSc.Vec, PETSc.Vec], str]) -> None:
        self._kernels, self._loads, self._march = kernels, loads, march
        self._system, self._rows, self._samples = loads.system, loads.rows, loads.samples
        self.name = " and ".join(name for name in NAMES if name in loads.samples)
        self._steps = [step for step in loads.members.share(self._system.scheme.steps + 1) if step]
        self._by_time, self._root = [kernels.samples_at(self._samples, k) for k in self._steps], self._system.gamma**0.5
        levels = np.array(self._steps, int) - 1
        self._counts, self._lengths = self._system.scheme.running_weights()[levels], self._system.steps[levels]
        self._derivatives: dict[str, Derivative] = {}
        self._derived_at: tuple[list[np.ndarray], float] | None = None
        self._cost: float | None = None

    @cached_property
    def has_kinks(self) -> bool:  # type: ignore[override]
        """Whether they have any that can be rounded."""
        return self._samples.anywhere(any(self._kernels.at(self._samples, step).has_kinks for step in self._steps))

    @cached_property
    def _may_lump(self) -> bool:
        V = self._loads.matrices.V
        if V.dim() * self._system.scheme.steps < sweeps.SMALLEST or V.ufl_element().degree() not in (1, (1, 1)):
            return False
        return not self._samples.anywhere(not all(self._at(step).is_pointwise for step in self._steps))

    def _at(self, step: int) -> Assemblers:
        return self._kernels.at(self._samples, step, self.width / self._root)

    def _assemble(self, name: str, factor: float = 1.0, derivative: Derivative | None = None) -> np.ndarray:
        """Return factor · τ times what one of the `Assemblers` gives, as (row, my steps)."""
        kernels, comm = self._kernels, self._loads.matrices.V.mesh().comm
        if not self._steps:
            return (
                np.zeros((len(derivative.series.row), 0), derivative.dtype)
                if derivative
                else np.zeros((self._rows.nodes, 0))
            )

        def assemble(assemblers: Assemblers, *arguments: Any) -> np.ndarray:
            chosen = getattr(assemblers.rounded if self.width else assemblers, name)
            found = derivative.series.over_time(chosen, *arguments, derivative.dtype) if derivative else None
            return chosen.over_time(*arguments) if found is None else found

        kernels.width.assign(self.width / self._root)
        varying = {kernels.y: self._fields[0]}
        if name.startswith(("adjoint", "hessian")):
            varying |= {kernels.p: self._fields[1], kernels.counts: self._counts[None]}
        return kernels.evaluator.over_time(self._by_time, comm, factor * self._lengths, varying, assemble)

    def evaluate(self, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        """Assemble both equations' terms at every step."""
        system, rows, fields = self._system, self._rows, self._system.layout.read(x)
        adjoint = np.zeros((rows.nodes, len(self._steps)))
        adjoint[rows.kept] = rows.at_my_steps(fields[:, ADJOINT])
        state = self._loads.mean_states(self._steps, rows.at_my_steps(fields[:, STATE]), 1 / self._root)
        self._fields, self._cost = [state, adjoint], None
        with system.layout.write(residual) as result, np.errstate(all="ignore"):
            self.gradient, self.values = (
                rows.at_my_rows(self._assemble(name, factor)[rows.kept], system.scheme.steps)
                for name, factor in (("adjoint", 1.0), ("state", self._root))
            )
            self.gradient[rows.is_fixed] = self.values[rows.is_fixed] = 0
            result[:, STATE] -= self.gradient
            result[:, ADJOINT] += self.values

    def _has_moved(self, spread: float, renew: bool) -> bool:
        if self._derived_at is None or self._derived_at[1] != self.width:
            return True
        if self._derived_at[0] is self._fields:
            return False
        changes = (now - then for now, then in zip(self._fields, self._derived_at[0], strict=True))
        sizes = np.array([max(each.max(initial=0), -each.min(initial=0)) for each in (*changes, self._fields[1])])
        self._system.comm.Allreduce(MPI.IN_PLACE, sizes, op=MPI.MAX)
        is_far = sizes[0] * self._root > UNCHANGED * spread or sizes[1] > UNCHANGED * sizes[2]
        return bool(renew or self.has_kinks or is_far)

    def _assemble_derivatives(self) -> None:
        self._jacobian, self._hessian = list[Term](), list[Term]()
        self._positive: list[Term] | None = None
        self._system.linearise([])
        was_rounded, self._derived_at = self._derived_at and bool(self._derived_at[1]), (self._fields, self.width)
        if self._may_lump and (terms := lumped(self._loads, self._assemble)):
            self._jacobian, self._hessian = terms
            return
        self._may_lump = False
        if not self._derivatives or was_rounded != bool(self.width):
            for name in ("jacobian", "hessian"):
                used = {getattr(self._at(step), name) for step in self._steps}
                self._derivatives[name] = Derivative(self._loads, list(used))
        jacobian, hessian = self._derivatives.values()
        self._jacobian = jacobian.as_jacobian(partial(self._assemble, "jacobian", derivative=jacobian))
        self._hessian = hessian.as_hessian(partial(self._assemble, "hessian", derivative=hessian))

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
        steps = self._steps

        def prepare(step: int) -> None:
            self._kernels.y.dat.data_wo[:] = self._fields[0][:, step - steps[0]]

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
            counts = self._counts > 0
            mine = self._assemble("cost")[0, counts].sum() if "state_cost" in self._samples and self._steps else 0
            self._cost = float(self._loads.members.across.allreduce(mine))
        return self._cost

    def objective_parts(self) -> dict[str, float]:
        """Return the state's cost as the caller gave it, if there is one."""
        self.width, self._cost = 0.0, None if self.width else self._cost
        return {"state cost": self.cost()} if "state_cost" in self._samples else {}

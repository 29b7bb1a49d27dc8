"""The assemblers of a caller's nonlinear laws and of their derivatives, which UFL finds."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import ufl
from firedrake import Constant, Function, TestFunction, TrialFunction, derivative
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_type

from ....data.evaluators import Evaluator
from ....data.samples import Samples
from ....data.snapshots import Snapshot, State
from ....forms import kinks
from ....forms.assemblers import EntryAssembler, NumberAssembler, VectorAssembler, is_empty


def _differentiated(form: ufl.Form, y: Function, direction: Any) -> ufl.Form:
    return form if form.empty() else expand_derivatives(derivative(form, y, direction))


def _is_pointwise(form: ufl.Form) -> bool:
    return not any(extract_type(form, kind) for kind in (classes.Derivative, classes.Restricted, classes.CellAvg))


class Assemblers:
    """Those of F(y; v), Φ(y) and the Lagrangian F(y; p) + Φ(y), each compiled when it is first needed."""

    def __init__(self, kernels: "NonlinearKernels", forms: list[ufl.Form], is_rounded: bool = False) -> None:
        self._kernels = kernels
        self._y = kernels.y
        self._V = kernels.y.function_space()
        self._is_rounded = is_rounded
        self._given = forms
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
        return Assemblers(self._kernels, self._given, True) if self.has_kinks else self

    @cached_property
    def state(self) -> VectorAssembler:
        return VectorAssembler(self._V, self._form)

    @cached_property
    def adjoint(self) -> VectorAssembler:
        return VectorAssembler(self._V, self._gradient(self._form, self._cost))

    @cached_property
    def cost(self) -> NumberAssembler:
        return NumberAssembler(self._cost, self._V.mesh())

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
    """The assemblers of some arguments, which serve all solves.

    They read `y`, `p`, whether the cost `counts` in this step, the `width` of rounded kinks, and the
    `blur` within which a state counts as a root's zero.

    Parameters
    ----------
    names
        Those of the form and of the cost.
    """

    def __init__(self, y: State, names: Sequence[str]) -> None:
        self.y = y
        self.p = Function(y.function_space())
        self.names = names
        self.ones = Function(y.function_space()).assign(1)
        self.counts = Constant(1)
        self.width = Constant(0)
        self.blur = Constant(0)
        self.evaluator = Evaluator(self._prepare)
        self._nothing = Snapshot(ufl.Form([]))

    def _prepare(self, form: ufl.Form, cost: ufl.Form) -> Assemblers:
        return Assemblers(self, [kinks.with_fixed_quadrature(each) for each in (form, cost)])

    def samples_at(self, samples: Samples, step: int) -> list[Snapshot]:
        """Return the arguments in one step."""
        return [samples[name][step] if name in samples else self._nothing for name in self.names]

    def at(self, samples: Samples, step: int, width: float = 0.0) -> Assemblers:
        """Return the assemblers of one step."""
        assemblers: Assemblers = self.evaluator.loaded(*self.samples_at(samples, step))
        if width:
            self.width.assign(width)
        return assemblers.rounded if width else assemblers

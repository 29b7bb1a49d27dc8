"""The nonlinear parts of the equation and of J, each at all steps."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from ...all_at_once.system.layout import ADJOINT, STATE
from ...all_at_once.system.readings import Addition
from ...all_at_once.system.sparse import LocalRows
from ...all_at_once.system.varying import Term
from ...forms import derivatives as symbols
from .coefficients import jacobians_of, varying_pairs
from .derivatives import Derivative
from .parts import Pair, Part
from .setting import Setting
from .states import States


@dataclass(eq=False)
class Evaluation:
    """Where the laws are evaluated: a vector's `fields`, its `states`, and the values of `WIDTH` and `BLUR`."""

    fields: np.ndarray
    states: States
    smoothing: dict[str, np.ndarray]

    def rounded(self, part: Part) -> Part:
        """Return a part as it is now."""
        return part.of(part.term.rounded()) if self.smoothing[symbols.WIDTH].any() and part.has_kinks else part


class Law(ABC):
    """A nonlinear part of the problem. Its methods refer to the last evaluation."""

    name: str
    has_kinks: bool

    @abstractmethod
    def evaluate(self, at: Evaluation) -> tuple[np.ndarray, np.ndarray | None]:
        """Return its terms (row, level) in the adjoint's equation, and in the state's if it has any."""

    @abstractmethod
    def derivatives(self) -> tuple[list[Addition], list[Term]]:
        """Return what every Newton step has of its derivative, and the rest: the Lagrangian's second derivative."""

    def costs(self) -> dict[str, float]:
        """Return its terms of J."""
        return {}


def gradient_of(part: Part, is_cost: bool) -> Part | None:
    """Return the derivative by the state of a cost, or of the adjoint times a law."""
    return (part if is_cost else part.of(part.term.as_functional())).derivative


def hessian_pairs(part: Part, is_cost: bool) -> set[Pair]:
    """Return the blocks of the Lagrangian's second derivative that a part may have."""
    both = [part, part.of(part.term.rounded())] if part.has_kinks else [part]
    gradients = (gradient_of(each, is_cost) for each in both)
    return set().union(*(each.derivative.pairs for each in gradients if each and each.derivative))


def integral(setting: Setting, part: Part, fields: dict[str, np.ndarray]) -> float:
    """Return a cost's sum over all steps and ranks."""
    return float(setting.system.comm.allreduce(part.over(setting.steps, fields).sum()))


class Cost(Law):
    """An integral in J, with the `title` that a solution gives it."""

    def __init__(self, setting: Setting, part: Part, title: str) -> None:
        self._setting = setting
        self._part = part
        self._title = title
        self.name = part.name
        self.has_kinks = part.has_kinks
        self._hessian = Derivative(setting, hessian_pairs(part, True), is_hessian=True, may_lump=not self.has_kinks)

    def evaluate(self, at: Evaluation) -> tuple[np.ndarray, None]:
        setting = self._setting
        self._present = at.rounded(self._part)
        self._fields = at.smoothing | {symbols.STATE: at.states.at(self._part.fraction)}
        gradient = self._present.derivative
        if gradient is None:
            return np.zeros(at.fields[:, STATE].shape), None
        values = gradient.over(setting.steps, self._fields)
        return setting.rows.summed(values, setting.levels, setting.space.state_units), None

    def derivatives(self) -> tuple[list[Addition], list[Term]]:
        gradient = self._present.derivative
        return [], self._hessian.terms(gradient, self._fields) if gradient else []

    def costs(self) -> dict[str, float]:
        return {self._title: integral(self._setting, self._present, self._fields)}


class Flux(Law):
    """τF(y) in the state's equation and τF′(y)ᵀp in the adjoint's, less what the matrices have as its `reference`."""

    def __init__(self, setting: Setting, part: Part, reference: np.ndarray | None, may_lump: bool = True) -> None:
        self._setting = setting
        self._part = part
        self.name = part.name
        self.has_kinks = part.has_kinks
        may_lump = may_lump and not self.has_kinks
        pairs = set().union(*map(varying_pairs, jacobians_of(part)))
        self._jacobian = Derivative(setting, pairs, False, may_lump, reference)
        self._hessian = Derivative(setting, hessian_pairs(part, False), True, may_lump)
        self._reference = None
        if reference is not None:
            matrix = setting.space.matrix(reference, with_fixed=False)
            self._reference = LocalRows({"plain": matrix, "transposed": matrix.copy().transpose()})

    def _terms(self, at: Evaluation, state: np.ndarray, adjoint: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return its terms, for z and the multipliers: each as (row, level), or as the whole vector's fields."""
        setting, rows, space = self._setting, self._setting.rows, self._setting.space
        self._present = at.rounded(self._part)
        self._gradient = gradient_of(self._present, False)
        of_adjoint = ADJOINT * (adjoint.ndim == 3)
        self._fields = at.smoothing | {
            symbols.STATE: at.states.at(self._part.fraction),
            symbols.ADJOINT: rows.spread(adjoint, setting.levels, space.adjoint_units, of_adjoint),
        }
        values = self._present.over(setting.steps, self._fields)
        values = rows.summed(values, setting.levels, setting.root * space.adjoint_units)
        gradient = np.zeros(values.shape)
        if self._gradient:
            gradient = rows.summed(self._gradient.over(setting.steps, self._fields), setting.levels, space.state_units)
        if reference := self._reference:
            weights = self._part.weights[1 : len(setting.levels) + 1]
            for total, name, *field in ((values, "plain", state, STATE), (gradient, "transposed", adjoint, of_adjoint)):
                product = reference.multiply(rows.kernels, reference.values[name], *field)  # type: ignore[arg-type]
                product *= weights
                total -= product
        return gradient, values

    def evaluate(self, at: Evaluation) -> tuple[np.ndarray, np.ndarray]:
        return self._terms(at, at.fields, at.fields)

    def derivatives(self) -> tuple[list[Addition], list[Term]]:
        hessian = self._hessian.terms(self._gradient, self._fields) if self._gradient else []
        return [*self._jacobian.terms(self._present, self._fields)], hessian


class Storage(Flux):
    """E(yᵏ) − E(yᵏ⁻¹) in the state's equation, where E is what an enthalpy has beyond the constant capacity."""

    def __init__(self, setting: Setting, part: Part, reference: np.ndarray | None) -> None:
        # Crank–Nicolson's time difference magnifies rough errors.
        super().__init__(setting, part, reference, may_lump=setting.system.scheme.theta == 1)

    def evaluate(self, at: Evaluation) -> tuple[np.ndarray, np.ndarray]:
        setting, scheme = self._setting, self._setting.system.scheme
        ends = np.ascontiguousarray(scheme.at_fraction(at.fields[:, STATE], 1.0))
        gradient, values = self._terms(at, ends, -np.diff(at.fields[:, ADJOINT], append=0))
        fields = at.smoothing | {symbols.STATE: setting.known.initial[:, None]}
        first = self._present.over(range(1, 2), fields)[:, 0]
        first = setting.rows.summed_once(first, setting.root * setting.space.adjoint_units)
        return scheme.at_fraction(gradient, 1.0, transposed=True), np.diff(values, prepend=first[:, None])

    def derivatives(self) -> tuple[list[Addition], list[Term]]:
        jacobian, hessian = super().derivatives()
        return [replace(term, is_capacity=True) for term in jacobian if isinstance(term, Term)], hessian

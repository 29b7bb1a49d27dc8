"""The pieces of an equation or a cost. Each gives a number, a vector or a matrix in each step, and has derivatives."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..forms.derivatives import ADJOINT, BLUR, STATE, WIDTH, CompiledForm
from ..forms.numbering import Pattern

#: By symbol, its values as (step, entry). One that is the same in all steps is broadcast.
Inputs = dict[str, np.ndarray]


def mixed(before: np.ndarray, after: np.ndarray, fraction: float) -> np.ndarray:
    """Return the value at a fraction of a step."""
    if fraction in (0, 1):
        return after if fraction else before
    return before + fraction * (after - before)


def mixed_in_all_steps(values: np.ndarray, fraction: float) -> np.ndarray:
    """Return the value at a fraction of each step. The step to t₀ starts at T, which matters if time is periodic."""
    return values if fraction == 1 else mixed(np.roll(values, 1, axis=0), values, fraction)


class Masked:
    """An input (step, entry) with zeros outside some `rows`. It takes no copy of all steps."""

    def __init__(self, values: np.ndarray, rows: np.ndarray) -> None:
        self._values = values
        self._rows = rows
        self.strides = values.strides

    def __getitem__(self, step: int) -> np.ndarray:
        return np.asarray(self._values[step] * self._rows)

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        return np.asarray(self._values @ np.where(self._rows, vector, 0.0))


class Term(ABC):
    """A term, whose values are this rank's additive part. The next call of any term may overwrite them."""

    @abstractmethod
    def at(self, step: int, state: np.ndarray, inputs: Inputs) -> np.ndarray:
        """Return the term's value in one step."""

    @property
    def is_zero(self) -> bool:
        """Whether the term is zero, whatever it reads."""
        return False

    @property
    def is_piecewise(self) -> bool:
        """Whether the term has a kink or a jump in the state."""
        return False

    def reads(self, name: str) -> bool:
        """Return whether the term's value depends on a symbol."""
        return False

    def derivative(self, name: str) -> "Term | None":
        """Return the derivative by a symbol, or None for zero. By a field, it has one index more."""
        return None

    def along(self, name: str) -> "Term | None":
        """Return the derivative by a field in a direction, which is a further input."""
        return None

    def at_zero(self, inputs: Inputs) -> np.ndarray | None:
        """Return the term's value for a state of zero, if that is the same in all steps. Nothing overwrites it."""
        return None

    def constant(self, inputs: Inputs) -> np.ndarray | None:
        """Return the term's value, if that is the same for all states and steps."""
        return None if self.reads(STATE) else self.at_zero(inputs)

    def numbers(self, steps: np.ndarray, states: np.ndarray, fraction: float, inputs: Inputs) -> np.ndarray:
        """Return a functional's values in some steps."""
        at = self.at
        return np.array([at(k, mixed(states[k - 1], states[k], fraction), inputs)[0] for k in steps.tolist()])

    @cached_property
    def paired(self) -> "Term":
        """The adjoint times this vector."""
        return Paired(self)


class Given(Term):
    """An array for each step, or one for all."""

    def __init__(self, values: Sequence[np.ndarray], origin: object = None) -> None:
        """`origin` is kept alive, so that a cache can know it by its address."""
        self._values = values
        self._origin = origin
        self._is_steady = all(each is values[0] for each in values)

    def at(self, step: int, state: np.ndarray, inputs: Inputs) -> np.ndarray:
        return self._values[0 if self._is_steady else step]

    def at_zero(self, inputs: Inputs) -> np.ndarray | None:
        return self._values[0] if self._is_steady else None


class Identity(Term):
    """The state itself, for the equations that give it a value."""

    def __init__(self, pattern: Pattern) -> None:
        self._is_owned = pattern.numbering.is_owned
        self._matrix = Given([1.0 * (pattern.row == pattern.column) * self._is_owned[pattern.row]])

    def at(self, step: int, state: np.ndarray, inputs: Inputs) -> np.ndarray:
        return np.asarray(state * self._is_owned)

    def reads(self, name: str) -> bool:
        return name == STATE

    def derivative(self, name: str) -> Term | None:
        return self._matrix if name == STATE else None

    def at_zero(self, inputs: Inputs) -> np.ndarray | None:
        return np.zeros(len(self._is_owned))


class Probe(Term):
    """An additive vector times the state."""

    def __init__(self, vector: np.ndarray, origin: object = None) -> None:
        """`origin` is kept alive, so that a cache can know it by its address."""
        self._origin = origin
        self._entries = np.flatnonzero(vector)
        self._weights = vector[self._entries]
        self._gradient = Given([vector])

    def at(self, step: int, state: np.ndarray, inputs: Inputs) -> np.ndarray:
        return np.array([state[self._entries] @ self._weights])

    def reads(self, name: str) -> bool:
        return name == STATE

    def derivative(self, name: str) -> Term | None:
        return self._gradient if name == STATE else None

    def numbers(self, steps: np.ndarray, states: np.ndarray, fraction: float, inputs: Inputs) -> np.ndarray:
        return mixed_in_all_steps(states[:, self._entries] @ self._weights, fraction)[steps]


class Quadratic(Term):
    """½ d · matrix d + slopesᵏ · d + valuesᵏ, where d is the state less a `centre`. It takes no assembly."""

    def __init__(
        self, pattern: Pattern, centre: np.ndarray, matrix: np.ndarray, slopes: np.ndarray, values: np.ndarray
    ) -> None:
        self._centre = centre
        self._slopes = slopes
        self._values = values
        self._gradient = _Affine(pattern, centre, matrix, slopes)

    def at(self, step: int, state: np.ndarray, inputs: Inputs) -> np.ndarray:
        mean_slope = (self._gradient.at(step, state, inputs) + self._slopes[step]) / 2
        return np.array([self._values[step] + mean_slope @ (state - self._centre)])

    def reads(self, name: str) -> bool:
        return name == STATE

    def derivative(self, name: str) -> Term | None:
        return self._gradient if name == STATE else None


class _Affine(Term):
    def __init__(self, pattern: Pattern, centre: np.ndarray, matrix: np.ndarray, slopes: np.ndarray) -> None:
        self._pattern = pattern
        self._centre = centre
        self._matrix = matrix
        self._slopes = slopes
        self._jacobian = Given([matrix])

    def at(self, step: int, state: np.ndarray, inputs: Inputs) -> np.ndarray:
        return np.asarray(self._pattern.multiply(self._matrix, state - self._centre) + self._slopes[step])

    def reads(self, name: str) -> bool:
        return name == STATE

    def derivative(self, name: str) -> Term | None:
        return self._jacobian if name == STATE else None


@dataclass(frozen=True, eq=False)
class Instance:
    """A form, and the values of its own symbols: for each of their arrays, that array and what it is to hold."""

    form: CompiledForm
    data: list[tuple[np.ndarray, np.ndarray]]

    def load(self) -> None:
        """Give the symbols these values."""
        for array, values in self.data:
            array[:] = values


class FormTerm(Term):
    """A compiled form, with its own data in each step.

    Parameters
    ----------
    instances, choice
        The distinct ones, and the number of each step's.
    origin
        Is kept alive, so that a cache can know it by its address.
    """

    def __init__(self, instances: list[Instance], choice: list[int], origin: object = None) -> None:
        self._instances = instances
        self._choice = choice
        self._origin = origin
        self._forms = list({id(each.form): each.form for each in instances}.values())
        self._arrays = self._forms[0].discretisation.arrays
        self._derived: dict[Hashable, FormTerm] = {}
        self._at_zero: tuple[list[bytes], np.ndarray] | None = None

    def _after(self, key: Hashable, operation: Callable[[CompiledForm], CompiledForm]) -> "FormTerm":
        if key not in self._derived:
            instances = [Instance(operation(each.form), each.data) for each in self._instances]
            self._derived[key] = FormTerm(instances, self._choice)
        return self._derived[key]

    def _mentions(self, name: str) -> bool:
        return any(name in form.root.mentions for form in self._forms)

    def derivative(self, name: str) -> "FormTerm | None":
        return self._after(("derivative", name), lambda form: form.derivative(name)) if self._mentions(name) else None

    def along(self, name: str) -> "FormTerm | None":
        return self._after(("along", name), lambda form: form.along(name)) if self._mentions(name) else None

    def is_field(self, name: str) -> bool:
        """Return whether a symbol stands for a field."""
        return name in self._forms[0].discretisation.fields

    def as_functional(self) -> "FormTerm":
        """Return the form that has the adjoint in the test function's place."""
        return self._after("paired", CompiledForm.paired)

    def rounded(self) -> "FormTerm":
        """Return the term with its kinks rounded."""
        return self._after("rounded", CompiledForm.rounded) if self.is_piecewise else self

    @cached_property
    def is_piecewise(self) -> bool:
        return any(form.root.is_piecewise for form in self._forms)

    @cached_property
    def is_zero(self) -> bool:
        return all(form.is_zero for form in self._forms)

    @cached_property
    def _reads(self) -> frozenset[str]:
        return frozenset().union(*(form.reads for form in self._forms))

    def reads(self, name: str) -> bool:
        return name in self._reads

    @cached_property
    def _input_names(self) -> list[str]:
        names = {name.split()[0] if name.startswith((WIDTH, BLUR)) else name for name in self._reads}
        return sorted(names & self._arrays.keys() - {STATE})

    def at(self, step: int, state: np.ndarray, inputs: Inputs) -> np.ndarray:
        instance = self._instances[self._choice[step]]
        instance.load()
        for name in self._input_names:
            self._arrays[name][:] = inputs[name][step]
        self._arrays[STATE][:] = state
        return instance.form()

    @cached_property
    def _has_steady_data(self) -> bool:
        """A derivative may leave out all that varies, as a Jacobian does an ambient temperature."""
        if len(self._forms) > 1 or len(self._instances) == 1:
            return len(self._instances) == 1
        form = self._forms[0]
        read = [symbol.values for name, symbol in form.data.items() if name in form.reads]
        self._instances[0].load()
        first = [values.copy() for values in read]

        def is_like_first(instance: Instance) -> bool:
            instance.load()
            return all(map(np.array_equal, read, first))

        is_steady = all(map(is_like_first, self._instances[1:]))
        return form.discretisation.numbering.all(is_steady)

    def at_zero(self, inputs: Inputs) -> np.ndarray | None:
        if any(inputs[name].strides[0] for name in self._input_names) or not self._has_steady_data:
            return None
        key = [inputs[name][0].tobytes() for name in self._input_names]
        if self._at_zero is None or self._at_zero[0] != key:
            self._at_zero = key, self.at(0, np.zeros(len(self._arrays[STATE])), inputs).copy()
        return self._at_zero[1]


class Paired(Term):
    """The adjoint times a vector, as in the Lagrangian."""

    def __init__(self, vector: Term) -> None:
        self._vector = vector

    def at(self, step: int, state: np.ndarray, inputs: Inputs) -> np.ndarray:
        return np.array([inputs[ADJOINT][step] @ self._vector.at(step, state, inputs)])

    @property
    def is_zero(self) -> bool:
        return self._vector.is_zero

    def reads(self, name: str) -> bool:
        return self._vector.reads(name)

    def derivative(self, name: str) -> Term | None:
        if not (isinstance(self._vector, FormTerm) and self._vector.reads(name)):
            return None
        if self._vector.is_field(name):
            return self._vector.as_functional().derivative(name)
        slope = self._vector.derivative(name)
        return slope and slope.paired

    def along(self, name: str) -> Term | None:
        slope = self._vector.along(name)
        return slope and slope.paired

    def numbers(self, steps: np.ndarray, states: np.ndarray, fraction: float, inputs: Inputs) -> np.ndarray:
        vector = self._vector.constant(inputs)
        if vector is None:
            return super().numbers(steps, states, fraction, inputs)
        return np.asarray((inputs[ADJOINT] @ vector)[steps])

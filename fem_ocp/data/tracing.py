"""A symbolic t, which records what a callable does with it, so that the callable need not be called again.

It has a value, so `if t < 5` takes its branch, and the record keeps the comparison as a *guard*. The record stands
for the callable at every time at which its guards hold. This is concolic execution (Godefroid and others, 2005).
"""

import math
import numbers
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import ufl
from firedrake import Constant
from scipy.special import erf
from ufl import classes

from ..internals import noting_reads, symbols_as_constants, watching

#: NumPy's function for each of UFL's.
FUNCTIONS: dict[type, Callable[..., Any]] = {
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Sin: np.sin,
    classes.Cos: np.cos,
    classes.Tan: np.tan,
    classes.Sinh: np.sinh,
    classes.Cosh: np.cosh,
    classes.Tanh: np.tanh,
    classes.Atan: np.arctan,
    classes.Erf: erf,
}
COMPARISONS = np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal


def _sign_of_first(first: Any, *others: Any) -> Any:
    return first < 0


def _own_value(function: Callable[..., Any]) -> tuple[Any, Any]:
    return function, function


#: For each function with corners or jumps, one of the same arguments that changes just where they are.
SWITCHES: dict[Any, Callable[..., Any]] = {
    **dict.fromkeys((np.absolute, np.fabs, np.sign, np.heaviside), _sign_of_first),
    **dict.fromkeys((np.maximum, np.minimum, np.fmax, np.fmin), np.less),
    **dict(map(_own_value, (np.floor, np.ceil, np.trunc, np.rint, np.floor_divide))),
    np.remainder: np.floor_divide,
    np.square: _sign_of_first,  # the peak of a bell curve, however narrow that is
}

_open: list["Trace"] = []


class Trace:
    """The record of one call.

    Attributes
    ----------
    time
        What the callable is given.
    guards, switches, conditions
        The numbers of some entries of the record, all piecewise constant: those that Python has branched on, those
        that change at corners and jumps, and those among the second that UFL branches on.
    is_whole
        Whether it has all that the callable did with t. It does not if t has become a plain number.
    """

    def __init__(self, time: float) -> None:
        self._entries: list[tuple[Callable[..., Any], list[Any]]] = []
        self._values: list[Any] = [time]
        self.time = Traced(self, 0, time)
        self.guards: list[int] = []
        self.switches: list[int] = []
        self.conditions: list[int] = []
        self.is_whole = True
        self._symbols: dict[Constant, Traced] = {}
        self._watches = ExitStack()

    @property
    def is_open(self) -> bool:
        """Whether it is being recorded."""
        return self in _open

    @contextmanager
    def recording(self, read: set[Constant]) -> Iterator[None]:
        """Within the block, UFL takes a traced number for a Constant. `read` gains other watched ones that are read."""
        noted: set[Constant] = set()
        _open.append(self)
        try:
            with self._watches, noting_reads(noted), symbols_as_constants(Traced, self._adopt, FUNCTIONS):
                yield
        finally:
            _open.pop()
            self.is_whole = self.is_whole and not noted & self._symbols.keys()
            read |= noted - self._symbols.keys()

    def _adopt(self, constant: Constant, number: "Traced") -> None:
        if number.trace is self:
            self._symbols[constant] = number
            self._watches.enter_context(watching([constant]))

    def meaning_of(self, constant: Constant) -> "Traced | None":
        """Return the traced number that a Constant stands for, if any."""
        return self._symbols.get(constant)

    def record(self, function: Callable[..., Any], *operands: Any) -> "Traced":
        """Return a function of some numbers, which must take arrays too."""
        if function is np.power and not isinstance(operands[1], Traced) and operands[1] % 2 == 0:
            self.add_switch(_sign_of_first, operands[0])
        elif function in SWITCHES:
            self.add_switch(SWITCHES[function], *operands)
        return self._append(function, operands)

    def _append(self, function: Callable[..., Any], operands: tuple[Any, ...]) -> "Traced":
        kept = [each if isinstance(each, Traced) and each.trace is self else float(each) for each in operands]
        with np.errstate(all="ignore"):
            value = function(*(each.value if isinstance(each, Traced) else each for each in kept))
        self._entries.append((function, kept))
        self._values.append(value)
        return Traced(self, len(self._entries), float(value))

    def add_switch(self, function: Callable[..., Any], *operands: Any, is_condition: bool = False) -> None:
        """Note a function of some numbers that changes at corners or jumps."""
        self.switches.append(self._append(function, operands).number)
        if is_condition:
            self.conditions.append(self.switches[-1])

    def guard(self, function: Callable[..., Any], *operands: Any) -> Any:
        """Return a function's plain value, which the record holds only as long as it stays the same."""
        self.guards.append(self._append(function, operands).number)
        return self._values[-1]

    def replay(self, times: Any) -> list[Any]:
        """Return every entry's values for a time, or for an array of them."""
        values = [times]
        with np.errstate(all="ignore"):
            for function, operands in self._entries:
                values.append(function(*[each if type(each) is float else values[each.number] for each in operands]))
        return values

    def holds(self, values: list[Any]) -> Any:
        """Return whether the guards hold in a replay."""
        holds: Any = True
        for number in self.guards:
            holds = holds & (values[number] == self._values[number])
        return holds


def traced_number(constant: Constant) -> "Traced | None":
    """Return the traced number that a Constant stands for in the trace that is being recorded, if any."""
    return _open[-1].meaning_of(constant) if _open else None


def _binary(function: Any, name: str, is_reflected: bool = False) -> Callable[..., Any]:
    def method(self: "Traced", other: Any) -> Any:
        if isinstance(other, numbers.Real | np.bool_):
            return function(other, self) if is_reflected else function(self, other)
        if isinstance(other, ufl.core.expr.Expr | ufl.BaseForm | ufl.Measure):
            return getattr(Constant(self), name)(other) if isinstance(other, classes.Expr) else Constant(self) * other
        return NotImplemented

    return method


def _arithmetic(function: Any, name: str) -> tuple[Callable[..., Any], Callable[..., Any]]:
    return _binary(function, f"__{name}__"), _binary(function, f"__r{name}__", is_reflected=True)


@numbers.Real.register
class Traced:
    """A number that depends on t: the entry with this `number` in a `trace`. After that has ended it is its `value`."""

    def __init__(self, trace: Trace, number: int, value: float) -> None:
        self.trace = trace
        self.number = number
        self.value = value

    def __float__(self) -> float:
        if self.trace.is_open:
            self.trace.is_whole = False
        return self.value

    def __array_ufunc__(self, function: Any, method: str, *operands: Any, **named: Any) -> Any:
        are_numbers = all(isinstance(each, numbers.Real | np.bool_) or _is_0d(each) for each in operands)
        if method != "__call__" or named or not are_numbers or function.nout > 1 or not self.trace.is_open:
            return getattr(function, method)(*_plain(operands), **named)
        if function in COMPARISONS or "d" not in {kinds[-1] for kinds in function.types}:
            return bool(self.trace.guard(function, *operands))
        return self.trace.record(function, *operands)

    def __array_function__(self, function: Any, types: Any, given: tuple[Any, ...], named: dict[str, Any]) -> Any:
        if function is np.interp and given[0] is self and len(given) == 3 and not named:
            return self.interpolated(np.array(given[1], float), np.array(given[2], float))
        if function is np.clip and len(given) == 3 and not named and not any(each is None for each in given):
            return np.minimum(np.maximum(given[0], given[1]), given[2])
        return function(*_plain(given), **dict(zip(named, _plain(named.values()), strict=True)))

    def interpolated(self, points: np.ndarray, values: np.ndarray) -> Any:
        """Return the value here of the function that is linear between some points."""
        if not self.trace.is_open:
            return np.interp(self.value, points, values)
        self.trace.add_switch(points.searchsorted, self)
        return self.trace.record(lambda x: np.interp(x, points, values), self)

    def _whole_number(self, function: Any) -> int:
        return int(self.trace.guard(function, self) if self.trace.is_open else function(self.value))

    __add__, __radd__ = _arithmetic(np.add, "add")
    __sub__, __rsub__ = _arithmetic(np.subtract, "sub")
    __mul__, __rmul__ = _arithmetic(np.multiply, "mul")
    __truediv__, __rtruediv__ = _arithmetic(np.divide, "truediv")
    __floordiv__, __rfloordiv__ = _arithmetic(np.floor_divide, "floordiv")
    __mod__, __rmod__ = _arithmetic(np.remainder, "mod")
    __pow__, __rpow__ = _arithmetic(np.power, "pow")
    __lt__ = _binary(np.less, "__lt__")
    __le__ = _binary(np.less_equal, "__le__")
    __gt__ = _binary(np.greater, "__gt__")
    __ge__ = _binary(np.greater_equal, "__ge__")

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, numbers.Real) and bool(np.equal(self, other))  # type: ignore[call-overload]

    def __divmod__(self, other: Any) -> tuple[Any, Any]:
        return self // other, self % other

    def __neg__(self) -> Any:
        return -1 * self

    def __pos__(self) -> Any:
        return self

    def __abs__(self) -> Any:
        return np.absolute(self)

    def __bool__(self) -> bool:
        return self != 0

    def __int__(self) -> int:
        return self._whole_number(np.trunc)

    __trunc__ = __int__

    def __floor__(self) -> int:
        return self._whole_number(np.floor)

    def __ceil__(self) -> int:
        return self._whole_number(np.ceil)

    def __round__(self, digits: int | None = None) -> Any:
        return self._whole_number(np.rint) if digits is None else round(float(self), digits)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(float(self), dtype)

    def __hash__(self) -> int:
        return hash(float(self))

    def __format__(self, specification: str) -> str:
        return format(float(self), specification)

    def __repr__(self) -> str:
        return repr(float(self))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(math.pi, name):
            raise AttributeError(name)
        return getattr(float(self), name)


def _is_0d(value: Any) -> bool:
    """NumPy's own numbers reach a comparison as arrays."""
    return isinstance(value, np.ndarray) and value.ndim == 0 and value.dtype.kind in "fiub"


def _plain(values: Any) -> list[Any]:
    return [float(each) if isinstance(each, Traced) else each for each in values]

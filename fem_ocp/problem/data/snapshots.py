"""UFL expressions split into a structure and its present values.

A snapshot keeps its values when the caller's Constants and Functions change later. Snapshots of one structure share
one compiled kernel, even if they differ in plain numbers, which Firedrake would compile in.
"""

import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import ufl
from firedrake import Cofunction, Constant, Function, assemble
from ufl import classes
from ufl.classes import BesselFunction, Index, Interpolate, Label, MultiIndex, Power, RealValue, Zero

from ...forms.spaces import plain_space
from ...internals import Lookup, WatchedFunction, with_operands

ARITHMETIC: dict[type, Callable[..., Any]] = {
    classes.Sum: np.add,
    classes.Product: np.multiply,
    classes.Division: np.divide,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Sin: np.sin,
    classes.Cos: np.cos,
    classes.Tanh: np.tanh,
}

# The last copy of each Function, so that one that does not change is kept once.
_copies: dict[int, weakref.ref[np.ndarray]] = {}


class State(WatchedFunction):
    """The state in a caller's nonlinear terms. It is part of their structure, and no snapshot keeps its values."""


def _is_fixed(parent: Any, position: int, operand: Any) -> bool:
    """Whether UFL needs this number itself: an order, or an exponent that sets the quadrature degree."""
    if not isinstance(operand, RealValue):
        return False
    is_exponent = isinstance(parent, Power) and position == 1 and float(operand).is_integer()
    return is_exponent or isinstance(parent, BesselFunction | Lookup) and position == 0


def _number_of(node: Any, known: dict[int, float | None]) -> float | None:
    """Return the value of arithmetic on scalar constants, which a kernel would redo in every cell; else None."""
    if id(node) not in known:
        value = None
        if isinstance(node, RealValue):
            value = node.value()
        elif isinstance(node, classes.ComplexValue):  # such as UFL's root of a negative number
            value = np.nan
        elif isinstance(node, Constant):
            value = None if node.ufl_shape else node.values()[0]
        elif type(node) in ARITHMETIC:
            operands = [_number_of(operand, known) for operand in node.ufl_operands]
            value = None if None in operands else ARITHMETIC[type(node)](*map(float, operands))  # type: ignore[arg-type]
        known[id(node)] = value
    return known[id(node)]


def walk(
    root: Any,
    slot: Callable[[Any], Any],
    other: Callable[[Any], Any],
    join: Callable[..., Any],
    variables: Sequence[Any],
) -> Any:
    """Fold an expression or a form. `slot` gets each number as a float, and each Function or tensor Constant once.

    A symbolic interpolation counts as the Function that it gives now. The `variables` go to `other`, as the state does.
    """
    seen: dict[int, Any] = {}
    numbers: dict[int, float | None] = dict.fromkeys(map(id, variables))
    kept = set(numbers)

    def visit(node: Any) -> Any:
        if (number := _number_of(node, numbers)) is not None:
            return slot(float(number))
        if id(node) not in seen:
            if isinstance(node, Constant | Function | Cofunction) and not (isinstance(node, State) or id(node) in kept):
                seen[id(node)] = slot(node)
            elif isinstance(node, Interpolate):
                refresh_halos(node)
                seen[id(node)] = slot(assemble(node))
            elif isinstance(node, classes.Terminal):
                seen[id(node)] = other(node)
            else:
                operands = enumerate(node.ufl_operands)
                seen[id(node)] = join(node, [other(o) if _is_fixed(node, k, o) else visit(o) for k, o in operands])
        return seen[id(node)]

    with np.errstate(all="ignore"):
        return [visit(i.integrand()) for i in root.integrals()] if isinstance(root, ufl.Form) else visit(root)


def terminals_of(value: Any) -> list[Any]:
    """Return the terminals of an expression or a form, or of those in a list; anything else has none."""
    if isinstance(value, list | tuple):
        return [terminal for part in value for terminal in terminals_of(part)]
    if isinstance(value, ufl.Form):
        return terminals_of([integral.integrand() for integral in value.integrals()])
    if isinstance(value, Cofunction):
        return [value]
    if isinstance(value, classes.FormSum):
        return terminals_of([*value.components(), *value.weights()])
    if isinstance(value, classes.BaseFormOperator):
        return terminals_of([*value.ufl_operands, *value.argument_slots()])
    if isinstance(value, classes.BaseForm):
        return terminals_of([] if isinstance(value, classes.Coargument) else getattr(value, "ufl_operands", ()))
    return list(ufl.corealg.traversal.traverse_unique_terminals(value)) if isinstance(value, classes.Expr) else []


def refresh_halos(value: Any) -> None:
    """Have Firedrake fetch the halos of the Functions in `value`. It cannot see an edit through a held array."""
    for terminal in terminals_of(value):
        if isinstance(terminal, Function) and terminal.ufl_element().family() != "Real":
            terminal.dat.halo_valid = False


class Snapshot:
    """An expression, a form or a Cofunction, as it is now. Any of the `variables` in it are part of its structure.

    Attributes
    ----------
    key
        Equal for equal structures.
    numbers, arrays
        The values of its scalars, and of its Functions and tensor Constants.
    spaces
        That of each of the arrays, or None for a Constant's.
    terminals
        Its Functions, arguments, geometric quantities and variables.
    variables
        Those that it has.
    """

    def __init__(self, source: Any, variables: Sequence[Any] = ()) -> None:
        self.source = source
        self.is_zero = isinstance(source, Zero) or isinstance(source, ufl.Form) and source.empty()
        numbers: list[float] = []
        self.arrays: list[np.ndarray] = []
        self.spaces: list[Any] = []
        self.terminals: list[Any] = []
        nodes: list[Hashable] = []
        counters: dict[Any, int] = {}

        def add(description: Any) -> int:
            nodes.append(description)
            return len(nodes)

        def slot(node: Any) -> int:
            if isinstance(node, Function | Cofunction):
                self.arrays.append(_values_of(node))
                self.terminals.append(node)
                self.spaces.append(plain_space(node.function_space()))
                return add(self.spaces[-1])
            if isinstance(node, Constant):
                self.arrays.append(node.values().reshape(node.ufl_shape).copy())
                self.spaces.append(None)
                return add(node.ufl_shape)
            numbers.append(node)
            return add(float)

        def other(node: Any) -> int:
            # Indices and labels get new counts whenever an expression is built.
            if isinstance(node, MultiIndex):
                return add(
                    tuple(~counters.setdefault(i, len(counters)) if isinstance(i, Index) else int(i) for i in node)
                )
            if isinstance(node, Label):
                return add((Label, counters.setdefault(node, len(counters))))
            if isinstance(node, Zero):
                return add((Zero, node.ufl_shape, node.ufl_index_dimensions))
            self.terminals.append(node)
            return add(_Compared(node))

        roots = walk(source, slot, other, lambda node, operands: add((type(node), *operands)), variables)
        measures: Any = ()
        if isinstance(source, ufl.Form):
            measures = [
                (root, i.integral_type(), i.subdomain_id(), repr(i.metadata()), id(i.subdomain_data()), i.ufl_domain())
                for root, i in zip(roots, source.integrals(), strict=True)
            ]
        self.key = (tuple(nodes), tuple(measures))
        self.numbers = np.array(numbers, float)
        self.variables = [each for each in variables if any(each is terminal for terminal in self.terminals)]

    def with_values(self) -> "Snapshot":
        """Return it with its variables as they are now."""
        return Snapshot(self.source) if self.variables else self

    @property
    def vanishes(self) -> bool:
        """Whether it is a number, a Constant or a Function that is zero on this rank."""
        is_bare = len(self.key[0]) == 1 and not self.variables and (self.arrays or not self.terminals)
        return self.is_zero or bool(is_bare) and not any(values.any() for values in [self.numbers, *self.arrays])

    @property
    def values(self) -> np.ndarray:
        """All of them."""
        return np.concatenate([self.numbers, *(each.ravel() for each in self.arrays)])

    def resembles(self, other: "Snapshot") -> bool:
        """Whether another is the same but for the order of its operands, which UFL takes from their counts."""
        is_alike = len(self.key[0]) == len(other.key[0]) and len(self.key[1]) == len(other.key[1])
        return is_alike and np.array_equal(np.sort(self.values), np.sort(other.values))

    @property
    def number(self) -> float | None:
        """Its value, if it is just a number."""
        return float(self.numbers.sum()) if len(self.key[0]) == 1 and not self.arrays and not self.terminals else None

    def rebuilt(self, slot: Callable[[Any], Any], other: Callable[[Any], Any]) -> Any:
        """Return its source with what the two functions give in the place of its terminals, as `walk` sorts them."""
        source = self.source
        result = walk(source, slot, other, lambda node, new: with_operands(node, *new), self.variables)
        if isinstance(source, ufl.Form):
            pairs = zip(source.integrals(), result, strict=True)
            return ufl.Form([old.reconstruct(integrand=new) for old, new in pairs])
        return result

    def integrated(self, measure: ufl.Measure) -> "Snapshot":
        """Return the snapshot of this expression's integral."""
        integral = Snapshot(self.source * measure)
        integral.numbers, integral.arrays = self.numbers, self.arrays
        return integral

    def equals(self, other: "Snapshot") -> bool:
        """Whether the structure and, on this rank, the values are the same."""
        values = zip([self.numbers, *self.arrays], [other.numbers, *other.arrays], strict=False)
        return all(a is b or np.array_equal(a, b) for a, b in values) and self.key == other.key


class _Compared:
    """A UFL terminal as part of a key."""

    def __init__(self, node: Any) -> None:
        self.node = node

    def __hash__(self) -> int:
        return hash(self.node)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Compared) and (self.node is other.node or bool(self.node == other.node))


def _values_of(function: Function) -> np.ndarray:
    values = function.dat.data_ro
    values = np.concatenate([part.ravel() for part in values]) if isinstance(values, tuple) else values
    earlier = _copies.get(id(function))
    copy = earlier() if earlier else None
    if copy is None or not np.array_equal(copy, values):
        copy = values.copy()
        key = id(function)
        _copies[key] = weakref.ref(copy, lambda _: _copies.pop(key, None))
    return copy

"""UFL expressions split into a structure and its present values.

A snapshot keeps its values when the caller's Constants and Functions change later. Snapshots of one structure share
one compiled kernel, even if they differ in plain numbers, which Firedrake would compile in.
"""

import weakref
from collections.abc import Callable, Hashable, Sequence
from copy import copy
from typing import Any

import numpy as np
import ufl
from firedrake import Cofunction, Constant, Function, assemble
from ufl import classes
from ufl.classes import BesselFunction, Index, Interpolate, Label, MultiIndex, Power, RealValue, Zero

from ..forms.spaces import plain_space
from ..internals import Lookup, WatchedFunction, with_operands
from .tracing import FUNCTIONS, Traced, traced_number

ARITHMETIC: dict[type, Callable[..., Any]] = {
    classes.Sum: np.add,
    classes.Product: np.multiply,
    classes.Division: np.divide,
    classes.Power: np.power,
    classes.Abs: np.absolute,
    classes.MaxValue: np.maximum,
    classes.MinValue: np.minimum,
    **FUNCTIONS,
}
INEQUALITIES = classes.LT, classes.LE, classes.GT, classes.GE
#: Two ways to the same number differ by no more than this share of it, or of the largest beside it.
ROUNDING = 1e-12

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


def _number_of(node: Any, known: dict[int, Any]) -> Any:
    """Return the value of arithmetic on scalar constants, which a kernel would redo in every cell; else None.

    It is a float, or a traced number.
    """
    if id(node) not in known:
        value: Any = None
        if isinstance(node, RealValue):
            value = float(node.value())
        elif isinstance(node, classes.ComplexValue):  # such as UFL's root of a negative number
            value = np.nan
        elif isinstance(node, Constant) and not node.ufl_shape:
            value = traced_number(node)
            value = float(node.values()[0]) if value is None else value
        elif type(node) in ARITHMETIC:
            # Any other power raises the degree of the quadrature.
            is_folded = not isinstance(node, Power) or _is_fixed(node, 1, node.ufl_operands[1])
            operands = [_number_of(operand, known) for operand in node.ufl_operands]
            if is_folded and not any(each is None for each in operands):
                value = ARITHMETIC[type(node)](*operands)
        elif isinstance(node, INEQUALITIES):
            _note_condition([_number_of(operand, known) for operand in node.ufl_operands])
        known[id(node)] = value
    return known[id(node)]


def _note_condition(sides: list[Any]) -> None:
    """Tell a trace of an inequality between numbers, at which the expression may jump."""
    traced = [each for each in sides if isinstance(each, Traced)]
    if traced and not any(each is None for each in sides):
        traced[0].trace.add_switch(np.less, *sides, is_condition=True)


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
    numbers: dict[int, Any] = dict.fromkeys(map(id, variables))
    kept = set(numbers)

    def visit(node: Any) -> Any:
        if (number := _number_of(node, numbers)) is not None:
            return slot(number if isinstance(number, Traced) else float(number))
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
    traced
        Those of its numbers that depend on a symbolic t.
    """

    def __init__(self, source: Any, variables: Sequence[Any] = ()) -> None:
        self.source = source
        self.is_zero = isinstance(source, Zero) or isinstance(source, ufl.Form) and source.empty()
        numbers: list[float] = []
        self.arrays: list[np.ndarray] = []
        self.spaces: list[Any] = []
        self.terminals: list[Any] = []
        self.traced: list[Traced] = []
        self._traced_places: list[int] = []
        nodes: list[Hashable] = []
        counters: dict[Any, int] = {}
        # Each node with its operands, or with whether it is a slot.
        # UFL merges equal operands whenever it compares them, so a later walk of the source could find other slots.
        self._tape: list[tuple[Any, bool | list[int]]] = []

        def add(description: Any) -> int:
            nodes.append(description)
            return len(nodes) - 1

        def join(node: Any, operands: list[int]) -> int:
            self._tape.append((node, operands))
            return add((type(node), *operands))

        def slot(node: Any) -> int:
            self._tape.append((float(node.value) if isinstance(node, Traced) else node, True))
            if isinstance(node, Function | Cofunction):
                self.arrays.append(_values_of(node))
                self.terminals.append(node)
                self.spaces.append(plain_space(node.function_space()))
                return add(self.spaces[-1])
            if isinstance(node, Constant):
                self.arrays.append(node.values().reshape(node.ufl_shape).copy())
                self.spaces.append(None)
                return add(node.ufl_shape)
            if isinstance(node, Traced):
                self.traced.append(node)
                self._traced_places.append(len(numbers))
                node = node.value
            numbers.append(node)
            return add(float)

        def other(node: Any) -> int:
            self._tape.append((node, False))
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

        self._roots = roots = walk(source, slot, other, join, variables)
        measures: Any = ()
        if isinstance(source, ufl.Form):
            measures = [
                (root, i.integral_type(), i.subdomain_id(), repr(i.metadata()), id(i.subdomain_data()), i.ufl_domain())
                for root, i in zip(roots, source.integrals(), strict=True)
            ]
        self.key = (tuple(nodes), tuple(measures))
        self.numbers = np.array(numbers, float)
        self.variables = [each for each in variables if any(each is terminal for terminal in self.terminals)]

    def has(self, operators: type | tuple[type, ...]) -> bool:
        """Return whether it has any of some UFL operators."""
        kinds = {node[0] for node in self.key[0] if type(node) is tuple and node}
        return any(isinstance(each, type) and issubclass(each, operators) for each in kinds)

    def with_values(self) -> "Snapshot":
        """Return it with its variables as they are now."""
        if not self.variables:
            return self
        return Snapshot(self.expression())

    def expression(self) -> Any:
        """Return its source, with its own numbers."""
        if not self.traced:
            return self.source
        numbers = iter(self.numbers)
        return self.rebuilt(
            lambda node: Constant(next(numbers)) if isinstance(node, float) else node, lambda node: node
        )

    def replayed(self, replay: list[Any]) -> list[Any]:
        """Return its numbers in a replay of its trace, and the sum of each of its arrays."""
        numbers = self.numbers.tolist()
        for place, number in zip(self._traced_places, self.traced, strict=True):
            numbers[place] = replay[number.number]
        return [*numbers, *self._sums]

    def at(self, replay: list[Any]) -> "Snapshot":
        """Return it at the time of a replay of its trace."""
        other = copy(self)
        other.numbers = self.numbers.copy()
        other.numbers[self._traced_places] = [replay[each.number] for each in self.traced]
        return other

    @property
    def _sums(self) -> list[float]:
        """The same on every rank."""
        pairs = zip(self.arrays, self.spaces, strict=True)
        return [each.sum() if space is None else space.comm.allreduce(each.sum()) for each, space in pairs]

    @property
    def fingerprint(self) -> np.ndarray:
        """Its numbers and the sums of its arrays, in an order that does not depend on that of UFL's operands."""
        return np.sort([*self.numbers, *self._sums])[::-1]

    @property
    def shared(self) -> np.ndarray:
        """Those of its values that every rank has, in order."""
        pairs = zip(self.arrays, self.spaces, strict=True)
        whole = (each.ravel() for each, space in pairs if space is None or space.ufl_element().family() == "Real")
        return np.sort(np.concatenate([self.numbers, *whole]))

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
        """Whether another is the same but for the order of its operands, and for terms of zero and factors of one.

        UFL takes that order from their counts, and drops those terms and factors if they are plain numbers.
        """
        if self._matches(other):
            return True
        try:
            return bool(self.traced or other.traced) and self._simplified()._matches(other._simplified())  # noqa: SLF001
        except (ValueError, ArithmeticError):  # such as a plain zero in a denominator
            return False

    def _matches(self, other: "Snapshot") -> bool:
        is_alike = len(self.key[0]) == len(other.key[0]) and len(self.key[1]) == len(other.key[1])
        return is_alike and are_close(np.sort(self.values), np.sort(other.values))

    def _simplified(self) -> "Snapshot":
        numbers = map(ufl.as_ufl, self.numbers.tolist())
        source = self.rebuilt(lambda node: next(numbers) if isinstance(node, float) else node, lambda node: node)
        if isinstance(source, ufl.Form):
            source = ufl.Form([each for each in source.integrals() if not isinstance(each.integrand(), Zero)])
        return Snapshot(source, self.variables)

    @property
    def number(self) -> float | None:
        """Its value, if it is just a number."""
        return float(self.numbers.sum()) if len(self.key[0]) == 1 and not self.arrays and not self.terminals else None

    def rebuilt(self, slot: Callable[[Any], Any], other: Callable[[Any], Any]) -> Any:
        """Return its source with what the two functions give in the place of its terminals, as `walk` sorts them."""
        new: list[Any] = []
        for node, kind in self._tape:
            if isinstance(kind, list):
                new.append(with_operands(node, *(new[each] for each in kind)))
            else:
                new.append(slot(node) if kind else other(node))
        if isinstance(self.source, ufl.Form):
            pairs = zip(self.source.integrals(), self._roots, strict=True)
            return ufl.Form([old.reconstruct(integrand=new[root]) for old, root in pairs])
        return new[self._roots]

    def equals(self, other: "Snapshot") -> bool:
        """Whether the structure and, on this rank, the values are the same."""
        values = zip([self.numbers, *self.arrays], [other.numbers, *other.arrays], strict=False)
        is_alike = all(a is b or np.array_equal(a, b) for a, b in values)
        return is_alike and (self.key is other.key or self.key == other.key)


def are_close(first: np.ndarray, second: np.ndarray) -> bool:
    """Return whether two arrays differ by no more than rounding."""
    if first.shape != second.shape:
        return False
    floor = ROUNDING**2 * abs(first[np.isfinite(first)]).max(initial=0)
    return bool(np.isclose(first, second, ROUNDING, floor, equal_nan=True).all())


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
    kept = earlier() if earlier else None
    if kept is None or not np.array_equal(kept, values):
        kept = values.copy()
        key = id(function)
        _copies[key] = weakref.ref(kept, lambda _: _copies.pop(key, None))
    return kept

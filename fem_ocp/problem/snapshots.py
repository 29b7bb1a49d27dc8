"""UFL expressions split into a structure and its present values.

A snapshot keeps its values when the caller's Constants and Functions change later. Snapshots of one structure share
one compiled kernel, even if they differ in plain numbers, which Firedrake would compile in.
"""

import weakref
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import ufl
from firedrake import Cofunction, Constant, Function, FunctionSpace, get_interpolator, interpolate
from firedrake.assemble import get_assembler
from ufl import classes
from ufl.classes import BesselFunction, Index, Label, MultiIndex, Power, RealValue, Zero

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


def _is_fixed(parent: Any, position: int, operand: Any) -> bool:
    """Whether UFL needs this number itself: an order, or an exponent that sets the quadrature degree."""
    if not isinstance(operand, RealValue):
        return False
    is_exponent = isinstance(parent, Power) and position == 1 and float(operand).is_integer()
    return is_exponent or isinstance(parent, BesselFunction) and position == 0


def _number_of(node: Any, known: dict[int, float | None]) -> float | None:
    """Return the value of arithmetic on scalar constants, which a kernel would redo in every cell; else None."""
    if id(node) not in known:
        value = None
        if isinstance(node, RealValue):
            value = node.value()
        elif isinstance(node, Constant):
            value = None if node.ufl_shape else node.values()[0]
        elif type(node) in ARITHMETIC:
            operands = [_number_of(operand, known) for operand in node.ufl_operands]
            value = None if None in operands else ARITHMETIC[type(node)](*map(float, operands))  # type: ignore[arg-type]
        known[id(node)] = value
    return known[id(node)]


def _walk(root: Any, slot: Callable[[Any], Any], other: Callable[[Any], Any], join: Callable[..., Any]) -> Any:
    """Fold an expression or a form. `slot` gets each number as a float, and each Function or tensor Constant once."""
    seen: dict[int, Any] = {}
    numbers: dict[int, float | None] = {}

    def visit(node: Any) -> Any:
        if (number := _number_of(node, numbers)) is not None:
            return slot(float(number))
        if id(node) not in seen:
            if isinstance(node, Constant | Function):
                seen[id(node)] = slot(node)
            elif node._ufl_is_terminal_:
                seen[id(node)] = other(node)
            else:
                operands = enumerate(node.ufl_operands)
                seen[id(node)] = join(node, [other(o) if _is_fixed(node, k, o) else visit(o) for k, o in operands])
        return seen[id(node)]

    with np.errstate(all="ignore"):
        return [visit(i.integrand()) for i in root.integrals()] if isinstance(root, ufl.Form) else visit(root)


class Snapshot:
    """An expression or a form, as it is now.

    Attributes
    ----------
    key
        Equal for equal structures.
    numbers, arrays
        The values of its scalars, and of its Functions and tensor Constants.
    """

    def __init__(self, source: Any) -> None:
        self.source, self.is_zero = source, isinstance(source, Zero) or isinstance(source, ufl.Form) and source.empty()
        numbers: list[float] = []
        self.arrays: list[np.ndarray] = []
        nodes: list[Hashable] = []
        counters: dict[Any, int] = {}

        def add(description: Any) -> int:
            nodes.append(description)
            return len(nodes)

        def slot(node: Any) -> int:
            if isinstance(node, Function):
                self.arrays.append(_values_of(node))
                return add(node.function_space())
            if isinstance(node, Constant):
                self.arrays.append(node.values().reshape(node.ufl_shape).copy())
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
            return add(_Compared(node))

        roots = _walk(source, slot, other, lambda node, operands: add((type(node), *operands)))
        measures: Any = ()
        if isinstance(source, ufl.Form):
            measures = [
                (root, i.integral_type(), i.subdomain_id(), repr(i.metadata()), id(i.subdomain_data()), i.ufl_domain())
                for root, i in zip(roots, source.integrals(), strict=True)
            ]
        self.key = (tuple(nodes), tuple(measures))
        self.numbers = np.array(numbers, float)

    def equals(self, other: "Snapshot") -> bool:
        """Whether the structure and, on this rank, the values are the same."""
        values = zip([self.numbers, *self.arrays], [other.numbers, *other.arrays], strict=False)
        return self.key == other.key and all(np.array_equal(mine, theirs) for mine, theirs in values)


class _Compared:
    """A UFL terminal as part of a key."""

    def __init__(self, node: Any) -> None:
        self.node = node

    def __hash__(self) -> int:
        return hash(self.node)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Compared) and bool(self.node == other.node)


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


class _StandIn:
    """An expression with a snapshot's structure, whose values can be set to any such snapshot's."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._numbers = Constant(np.zeros(max(1, len(snapshot.numbers))))
        self._arrays: list[Any] = []
        scalars = (self._numbers[k] for k in range(len(snapshot.numbers)))

        def slot(node: Any) -> Any:
            if isinstance(node, Function):
                self._arrays.append(Function(node.function_space()))
            elif isinstance(node, Constant):
                self._arrays.append(Constant(np.zeros(node.ufl_shape)))
            else:
                return next(scalars)
            return self._arrays[-1]

        source = snapshot.source
        self.expression = _walk(source, slot, lambda node: node, lambda node, new: node._ufl_expr_reconstruct_(*new))
        if isinstance(source, ufl.Form):
            pairs = zip(source.integrals(), self.expression, strict=True)
            self.expression = ufl.Form([integral.reconstruct(integrand=new) for integral, new in pairs])

    def load(self, snapshot: Snapshot) -> None:
        if len(snapshot.numbers):
            self._numbers.dat.data[:] = snapshot.numbers
        for place, values in zip(self._arrays, snapshot.arrays, strict=True):
            if isinstance(place, Constant):
                place.assign(values)
                continue
            flat, first = values.ravel(), 0
            for part in place.subfunctions:
                data = part.dat.data_wo
                data[...] = flat[first : first + data.size].reshape(data.shape)
                first += data.size


class Evaluator:
    """Computes one thing from snapshots, and compiles it once for each structure.

    Parameters
    ----------
    prepare
        Given an expression for each snapshot, returns the function that computes the result.
    """

    def __init__(self, prepare: Callable[..., Callable[[], Any]]) -> None:
        self._prepare = prepare
        self._prepared: dict[Hashable, tuple[list[_StandIn], Callable[[], Any]]] = {}

    def __call__(self, *snapshots: Snapshot) -> Any:
        """Return the result, which the next call may overwrite."""
        key = tuple(snapshot.key for snapshot in snapshots)
        prepared = self._prepared.get(key)
        if prepared is None:
            stand_ins = [_StandIn(snapshot) for snapshot in snapshots]
            prepared = self._prepared[key] = stand_ins, self._prepare(*(each.expression for each in stand_ins))
        for stand_in, snapshot in zip(prepared[0], snapshots, strict=True):
            stand_in.load(snapshot)
        return prepared[1]()


def load_evaluator(space: FunctionSpace, form: Callable[[Any], ufl.Form]) -> Evaluator:
    """Return the evaluator of a linear form's owned entries."""
    vector = Cofunction(space.dual())

    def prepare(expression: Any) -> Callable[[], np.ndarray]:
        linear = form(expression)
        # A factor of zero makes UFL drop the test function.
        if linear.empty() or not linear.arguments():
            return lambda: np.zeros_like(vector.dat.data_ro)
        assembler = get_assembler(linear)
        return lambda: assembler.assemble(tensor=vector).dat.data_ro

    return Evaluator(prepare)


def nodal_evaluator(space: FunctionSpace) -> Evaluator:
    """Return the evaluator of an interpolant's owned entries."""
    function = Function(space)

    def prepare(expression: Any) -> Callable[[], np.ndarray]:
        interpolator = get_interpolator(interpolate(expression, space))
        return lambda: interpolator.assemble(tensor=function).dat.data_ro

    return Evaluator(prepare)

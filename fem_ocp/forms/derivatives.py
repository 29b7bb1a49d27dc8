"""A form in named symbols, and its derivatives by them. Each is derived and compiled when it is first needed."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from itertools import product
from typing import Any, NamedTuple
from weakref import ref

import numpy as np
import ufl
from firedrake import FunctionSpace
from ufl.algorithms import expand_derivatives

from ..internals import with_operands
from . import kinks, orders, sweeps
from .components import joined, owners
from .corners import BASIS_VALUES, AtCorner, Corners
from .generation import Input, Kernel, kernels_of, known_of
from .loops import Loop
from .numbering import Numbering, Pattern, halo_size, mesh_of
from .regions import Domain, Region

#: The symbols that every form may read: the state, the adjoint that takes the test function's place, and for each
#: component the width over which kinks are rounded and that within which the state counts as a root's zero.
STATE, ADJOINT, WIDTH, BLUR = "y", "p", "width", "blur"
#: The symbol among a lumped form's own data that stands for a corner's basis function.
CORNER = "corner"


def direction_of(name: str) -> str:
    """Return the symbol for a change of a field."""
    return "d" + name


class Block(NamedTuple):
    """What some terms of a form have in the `row` of one component and, for a matrix, in the `column` of another.

    They are `pointwise` if they have no derivatives in space, and do not join the two sides of a facet.
    """

    row: int
    column: int
    reads_state: bool
    conducts: bool
    is_pointwise: bool


class Symbol:
    """A coefficient, and the array from which kernels read it."""

    def __init__(self, space: Any, values: np.ndarray | None = None) -> None:
        self.space = space
        self.coefficient = ufl.Coefficient(space)
        self._sizes = [halo_size(each) for each in space]
        self.values = np.zeros(sum(self._sizes)) if values is None else values

    def component(self, number: int) -> tuple[np.ndarray, Any]:
        """Return one component's values and space."""
        return self.values[self.entries(number)], list(self.space)[number]

    def entries(self, number: int) -> slice:
        """Return where one component's values are."""
        first = sum(self._sizes[:number])
        return slice(first, first + self._sizes[number])


class Discretisation:
    """What the forms of one problem share.

    Parameters
    ----------
    variables
        By name, the space of each variable that is a field, and None for each that is a number.
    facet_types
        The integrals over inner facets that matrices must have room for.
    """

    def __init__(self, space: Any, variables: Mapping[str, Any], facet_types: list[str]) -> None:
        self.domain = Domain(mesh_of(space), is_frozen=True)
        self.numbering = Numbering(space)
        self.facet_types = facet_types
        self.reals = FunctionSpace(mesh_of(space), "R", 0)
        #: The numbering of each symbol that is a field.
        self.fields = {STATE: self.numbering}
        self.fields |= {name: Numbering(each) for name, each in variables.items() if each is not None}
        self.symbols = {ADJOINT: Symbol(space)}
        for name, numbering in self.fields.items():
            self.symbols[name] = Symbol(numbering.space)
            self.symbols[direction_of(name)] = Symbol(numbering.space)
        self.symbols |= {name: Symbol(self.reals) for name, each in variables.items() if each is None}
        #: Where the caller writes each symbol's values.
        self.arrays = {name: symbol.values for name, symbol in self.symbols.items()}
        for name in (WIDTH, BLUR):
            self.arrays[name] = np.zeros(len(space))
            self.symbols |= {f"{name} {k}": Symbol(self.reals, self.arrays[name][k : k + 1]) for k in range(len(space))}
        self._corners: dict[tuple[Region, tuple[int, ...]], Corners] = {}
        self._outputs: dict[int, np.ndarray] = {}

    @cached_property
    def pattern(self) -> Pattern:
        """The pattern that all matrices share."""
        return Pattern(self.numbering, [self.domain.region(each) for each in ("cell", *self.facet_types)])

    def by_components(self, name: str) -> Any:
        """Return `WIDTH` or `BLUR` in the state's shape."""
        parts = [self.symbols[f"{name} {k}"].coefficient for k in range(len(self.numbering.components))]
        return joined(self.numbering.space, parts)

    def corners(self, region: Region, lumped: tuple[int, ...]) -> Corners:
        """Return a region's corners, for some lumped components."""
        if (region, lumped) not in self._corners:
            self._corners[region, lumped] = Corners(
                region, list(self.numbering.space)[lumped[0]], self.numbering, lumped
            )
        return self._corners[region, lumped]

    def output(self, size: int) -> np.ndarray:
        """Return the array that all forms with so many entries are assembled into."""
        if size not in self._outputs:
            self._outputs[size] = np.zeros(size)
        return self._outputs[size]


class CompiledForm:
    """A functional or a linear form in a discretisation's symbols and in `data` of its own, after some `operations`.

    All its derivatives keep its quadrature, and so are exact.

    Attributes
    ----------
    arguments
        The fields whose test or trial functions it has.
    lumped
        The components that it reads at each corner in turn, if it has the symbol `CORNER`.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        form: ufl.Form,
        data: dict[str, Symbol],
        arguments: tuple[str, ...],
        operations: tuple[tuple[str, str], ...] = (),
        root: "CompiledForm | None" = None,
        lumped: tuple[int, ...] = (),
    ) -> None:
        self.discretisation = discretisation
        self._root = ref(root or self)
        self.lumped = lumped
        self.data = data
        self.arguments = arguments
        self._form = form
        self._operations = operations
        self._derived: dict[tuple[str, str], CompiledForm] = {}
        self._symbols = discretisation.symbols | data

    @property
    def root(self) -> "CompiledForm":
        """The form before the operations, which the caller keeps alive. A cycle would keep the arrays for long."""
        root = self._root()
        assert root is not None
        return root

    def _after(self, operation: str, name: str, arguments: tuple[str, ...]) -> "CompiledForm":
        if (operation, name) not in self._derived:
            operations = (*self._operations, (operation, name))
            self._derived[operation, name] = CompiledForm(
                self.discretisation, self._form, self.data, arguments, operations, self.root, self.lumped
            )
        return self._derived[operation, name]

    def derivative(self, name: str) -> "CompiledForm":
        """Return that by a symbol. By a field, it has one argument more."""
        is_field = name in self.discretisation.fields
        return self._after("derivative", name, (*self.arguments, name) if is_field else self.arguments)

    def along(self, name: str) -> "CompiledForm":
        """Return the derivative by a field, in the direction that `direction_of` names."""
        return self._after("along", name, self.arguments)

    def paired(self) -> "CompiledForm":
        """Return the functional that has the adjoint in the test function's place."""
        return self._after("paired", ADJOINT, ())

    def rounded(self) -> "CompiledForm":
        """Return it with its kinks rounded over `WIDTH`."""
        return self._after("rounded", WIDTH, self.arguments) if self.root.is_piecewise else self

    def conduction(self) -> "CompiledForm":
        """Return a Jacobian without what its cells have of reaction and convection."""
        return self._after("conduction", "", self.arguments)

    @cached_property
    def blocks(self) -> list[Block]:
        """What the terms of a vector or a matrix are like. It takes no kernel to tell."""
        return [Block(*row) for row in known_of(("blocks", self._key), self._find_blocks)]

    def _find_blocks(self) -> list[Block]:
        owner = owners(self.discretisation.numbering.space)
        found = set()
        for integral in self._derive().integrals():
            for factors in orders.products(integral, self._symbols[STATE].coefficient):
                entries = {each.role: owner if each.entry is None else [owner[each.entry]] for each in factors}
                if any(role not in entries for role in range(len(self.arguments))):
                    continue
                has_gradients = orders.order_of(factors, *entries) > 0
                is_pointwise = not has_gradients and "interior" not in integral.integral_type()
                traits = orders.STATE in entries, orders.conducts(factors), is_pointwise
                found |= {
                    Block(*pair, *traits) for pair in product(entries[orders.TEST], entries.get(orders.TRIAL, [0]))
                }
        return sorted(found)

    @cached_property
    def has_kinks(self) -> bool:
        """Whether the form has any that `rounded` changes."""
        return kinks.has_kinks(self._form, self._symbols[STATE].coefficient)

    @cached_property
    def is_piecewise(self) -> bool:
        """Whether the form has a kink or a jump in the state."""
        return kinks.is_piecewise(self._form, self._symbols[STATE].coefficient)

    @cached_property
    def mentions(self) -> list[str]:
        """The symbols in the form, in UFL's order."""
        names = {id(symbol.coefficient): name for name, symbol in self._symbols.items()}
        return [names[id(each)] for each in self._form.coefficients()]

    @cached_property
    def _terminals(self) -> list[str]:
        """The symbols that it can read."""
        mentions = self.root.mentions
        directions = [direction_of(name) for name in mentions if name in self.discretisation.fields]
        smoothing = [name for name in self._symbols if name.startswith((WIDTH, BLUR))]
        return [*mentions, ADJOINT, *directions, *smoothing]

    @property
    def _key(self) -> Any:
        return self._form.signature(), tuple(self._terminals), self._operations

    @cached_property
    def _kernels(self) -> list[Kernel]:
        return kernels_of(self._key, self._derive, [self._symbols[name].coefficient for name in self._terminals])

    @cached_property
    def reads(self) -> frozenset[str]:
        """The symbols that its value depends on."""
        inputs = (each for kernel in self._kernels for each in kernel.inputs if each.kind == "terminal")
        return frozenset(self._terminals[each.number] for each in inputs)

    @property
    def is_zero(self) -> bool:
        """Whether it is, whatever the symbols' values."""
        return not self._kernels

    def _derive(self) -> ufl.Form:
        form = self._differentiable()
        for operation, name in self._operations:
            if form.empty() or operation == "rounded":
                continue
            if operation == "conduction":
                form = _without_zeros(orders.conduction_of(form))
                continue
            coefficient = self._symbols[name].coefficient
            if operation == "paired":
                form = ufl.replace(form, {form.arguments()[0]: coefficient})
                continue
            if operation == "along":
                direction = self._symbols[direction_of(name)].coefficient
            elif name in self.discretisation.fields:
                direction = ufl.Argument(self._symbols[name].space, len(form.arguments()))
            else:
                direction = ufl.as_ufl(1.0)
            form = _without_zeros(expand_derivatives(ufl.derivative(form, coefficient, direction)))
        return form

    def _differentiable(self) -> ufl.Form:
        form, y = self._form, self._symbols[STATE].coefficient
        if form.empty():
            return form
        form = kinks.with_fixed_quadrature(_on_one_side(form))
        if ("rounded", WIDTH) in self._operations:
            return kinks.rounded(form, y, self.discretisation.by_components(WIDTH))
        # A second derivative that is all but infinite at a root's zero would pin the state there.
        is_second = sum(name == STATE for _, name in self._operations) > 1
        return kinks.guarded(form, y, self.discretisation.by_components(BLUR) if is_second else None)

    def _read(self, wanted: Input) -> tuple[np.ndarray, Any]:
        name = self._terminals[wanted.number]
        values, space = self._symbols[name].component(wanted.component)
        if name == CORNER:
            return BASIS_VALUES, AtCorner(space, is_basis=True)
        is_lumped = name in (STATE, ADJOINT, direction_of(STATE)) and wanted.component in self.lumped
        return values, AtCorner(space) if is_lumped else space

    @cached_property
    def _target(self) -> Any:
        """The pattern or the numbering of its entries, unless it is a number."""
        if len(self.arguments) == 2:
            return self.discretisation.pattern
        return self.discretisation.fields[self.arguments[0]] if self.arguments else None

    @cached_property
    def _loops(self) -> list[Loop]:
        domain, target = self.discretisation.domain, self._target
        loop = partial(Loop, domain=domain, terminals=self._read)
        pairs = domain.regions_of(self._kernels, self._form)
        if self.lumped:
            pairs = [(kernel, self.discretisation.corners(region, self.lumped)) for kernel, region in pairs]
        return [
            loop(kernel, region, target.places(region) if target else _one_place(region)) for kernel, region in pairs
        ]

    @cached_property
    def _assembly(self) -> tuple[np.ndarray, list[Callable[[], None]]]:
        out = self.discretisation.output(self._target.size if self._target else 1)
        return out, [each.into(out) for each in self._loops]

    def __call__(self) -> np.ndarray:
        """Return this rank's additive part of it for the symbols' present values. Any other form may overwrite that."""
        out, runs = self._assembly
        out.fill(0)
        for run in runs:
            run()
        return out

    def over_time(
        self, histories: Mapping[str, np.ndarray], weights: np.ndarray, dtype: type, chosen: np.ndarray | None
    ) -> np.ndarray:
        """Return it as (entry, time), times the weights. Some symbols have `histories` (entry, time).

        Of a matrix, the entries of some whole blocks may be `chosen`.
        """
        size = self._target.size if self._target else 1
        shape = size if chosen is None else len(chosen), len(weights)
        histories = {name: values for name, values in histories.items() if name in self.reads}
        if not sweeps.pay(self._loops, len(weights)):
            return self._step_by_step(histories, weights, np.empty(shape[::-1], dtype), chosen)
        histories = {name: np.ascontiguousarray(values, float) for name, values in histories.items()}

        def history(wanted: Input) -> np.ndarray | None:
            name = self._terminals[wanted.number] if wanted.kind == "terminal" else ""
            return histories[name][self._symbols[name].entries(wanted.component)] if name in histories else None

        rows = None
        if chosen is not None:
            rows = np.full(size, -1, np.int32)
            rows[chosen] = np.arange(len(chosen))
        out: np.ndarray = np.zeros(shape, dtype)
        for loop in self._loops:
            sweeps.sweep(loop, list(map(history, loop.kernel.inputs)), weights, out, rows)
        return out

    def _step_by_step(
        self, histories: Mapping[str, np.ndarray], weights: np.ndarray, out: np.ndarray, chosen: np.ndarray | None
    ) -> np.ndarray:
        by_times = [(self._symbols[name].values, np.ascontiguousarray(each.T)) for name, each in histories.items()]
        with np.errstate(all="ignore"):
            for time, weight in enumerate(weights):
                for array, values in by_times:
                    array[:] = values[time]
                out[time] = weight * (self() if chosen is None else self()[chosen])
        return np.ascontiguousarray(out.T)


class StoredVector(CompiledForm):
    """A vector that needs no assembly: `values` at some `entries`, and zero elsewhere."""

    reads = frozenset({"values"})
    is_zero = False
    blocks = [Block(0, 0, reads_state=False, conducts=False, is_pointwise=True)]  # noqa: RUF012

    def __init__(self, discretisation: Discretisation, entries: np.ndarray) -> None:
        self._entries = entries
        self.values = np.zeros(len(entries))
        data = {"values": Symbol(discretisation.reals, self.values)}
        super().__init__(discretisation, ufl.Form([]), data, (STATE,))

    def __call__(self) -> np.ndarray:
        out = self.discretisation.output(self.discretisation.numbering.size)
        out.fill(0)
        out[self._entries] = self.values
        return out


def _on_one_side(form: ufl.Form) -> ufl.Form:
    """On inner facets, UFL asks for the side of a continuous component if another one of its space is not."""

    def restricted(node: Any) -> Any:
        if isinstance(node, ufl.classes.Restricted) or not node.ufl_operands:
            return node
        whole = node.ufl_operands[0]
        if isinstance(node, ufl.classes.Indexed) and isinstance(whole, ufl.classes.FormArgument):
            space, (entry, *_) = whole.ufl_function_space(), node.ufl_operands[1]
            is_component = len(space) > 1 and isinstance(entry, ufl.classes.FixedIndex)
            is_continuous = is_component and space[owners(space)[int(entry)]].ufl_element() in ufl.H1
            return node("+") if is_continuous else node
        return with_operands(node, *map(restricted, node.ufl_operands))

    return ufl.Form(
        [
            each.reconstruct(integrand=restricted(each.integrand())) if "interior" in each.integral_type() else each
            for each in form.integrals()
        ]
    )


def _without_zeros(form: ufl.Form) -> ufl.Form:
    return ufl.Form([each for each in form.integrals() if not isinstance(each.integrand(), ufl.classes.Zero)])


def _one_place(region: Region) -> np.ndarray:
    return np.zeros((region.count, 1), np.int32)

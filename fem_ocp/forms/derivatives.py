"""A form in named symbols, and its derivatives by them. Each is derived and compiled when it is first needed."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import ufl
from firedrake import FunctionSpace
from ufl.algorithms import expand_derivatives

from ..internals import with_operands
from . import kinks
from .corners import BASIS_VALUES, AtCorner, Corners
from .generation import Input, Kernel, kernels_of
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


class Symbol:
    """A coefficient, and the array from which kernels read it."""

    def __init__(self, space: Any, values: np.ndarray | None = None) -> None:
        self.space = space
        self.coefficient = ufl.Coefficient(space)
        self._sizes = [halo_size(each) for each in space]
        self.values = np.zeros(sum(self._sizes)) if values is None else values

    def component(self, number: int) -> tuple[np.ndarray, Any]:
        """Return one component's values and space."""
        first = sum(self._sizes[:number])
        return self.values[first : first + self._sizes[number]], list(self.space)[number]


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
        return ufl.as_vector(parts) if self.symbols[STATE].coefficient.ufl_shape else parts[0]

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
    root
        The form before the operations.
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
        self.root = root or self
        self.lumped = lumped
        self.data = data
        self.arguments = arguments
        self._form = form
        self._operations = operations
        self._derived: dict[tuple[str, str], CompiledForm] = {}
        self._symbols = discretisation.symbols | data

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

    @cached_property
    def _kernels(self) -> list[Kernel]:
        key = self._form.signature(), tuple(self._terminals), self._operations
        return kernels_of(key, self._derive, [self._symbols[name].coefficient for name in self._terminals])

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
    def _assembly(self) -> tuple[np.ndarray, list[Callable[[], None]], list[Loop]]:
        domain = self.discretisation.domain
        target: Any = None
        if self.arguments:
            is_matrix = len(self.arguments) == 2
            target = self.discretisation.pattern if is_matrix else self.discretisation.fields[self.arguments[0]]
        out = self.discretisation.output(target.size if target else 1)
        loop = partial(Loop, domain=domain, terminals=self._read)
        pairs = domain.regions_of(self._kernels, self._form)
        if self.lumped:
            pairs = [(kernel, self.discretisation.corners(region, self.lumped)) for kernel, region in pairs]
        loops = [
            loop(kernel, region, target.places(region) if target else _one_place(region)) for kernel, region in pairs
        ]
        return out, [each.into(out) for each in loops], loops

    def __call__(self) -> np.ndarray:
        """Return this rank's additive part of it for the symbols' present values. Any other form may overwrite that."""
        out, runs, _ = self._assembly
        out.fill(0)
        for run in runs:
            run()
        return out


class StoredVector(CompiledForm):
    """A vector that needs no assembly: `values` at some `entries`, and zero elsewhere."""

    reads = frozenset({"values"})
    is_zero = False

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
            parts = list(whole.ufl_function_space())
            is_continuous = len(parts) > 1 and parts[int(node.ufl_operands[1][0])].ufl_element() in ufl.H1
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

"""All that is private to Firedrake, PyOP2, TSFC and UFL, or patches them. PETSc is used by its public names only.

Another version of Firedrake may need changes here, and should need none elsewhere.
"""

import operator
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, DirichletBC, Function, parameters, pointquery_utils
from ufl import classes
from ufl.algorithms import extract_type
from ufl.algorithms.apply_derivatives import GenericDerivativeRuleset
from ufl.algorithms.estimate_degrees import SumDegreeEstimator
from ufl.algorithms.transformer import Transformer
from ufl.core.ufl_type import ufl_type
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from .kernels.building import CHECKSUM_BYTES, cached_file

#: pyproject.toml says the same.
SUPPORTED = "2026.10"


def complaint(found: str) -> str:
    """Return what to tell the user of this version of Firedrake, if anything."""
    return f"fem_ocp works with Firedrake {SUPPORTED}, and this is {found}. Install that, or let ./run do so." * (
        found.split(".")[:2] != SUPPORTED.split(".")
    )


if _message := complaint(version("firedrake")):
    warnings.warn(_message, stacklevel=2)
try:
    import gem
    import loopy
    import tsfc
    from constantdict import constantdict
    from firedrake.functionspaceimpl import WithGeometry
    from firedrake.interpolation import Interpolate
    from firedrake.output import vtk_output
    from pyop2 import op2
    from tsfc import ufl2gem
    from tsfc.ufl_utils import compute_form_data, extract_firedrake_constants
except ImportError as error:
    raise ImportError(_message or str(error)) from error

__all__ = ["WithGeometry"]


def with_operands(node: Any, *operands: Any) -> Any:
    """Return a UFL operator of the same kind."""
    return node._ufl_expr_reconstruct_(*operands)


def given_value(condition: Any) -> Any:
    """Return what a DirichletBC was given. It shows only the interpolant."""
    return condition._original_arg


def summands(measure: Any) -> list[ufl.Measure]:
    """Return the measures in a sum of them, or the one."""
    return [measure] if isinstance(measure, ufl.Measure) else list(measure._measures)


def quadrature_degree(form: ufl.Form) -> Any:
    """Return the degree that TSFC would take for integrals over one measure, under Firedrake's parameters."""
    chosen = compiler_parameters() | form.integrals()[0].metadata()
    if chosen["quadrature_degree"] not in ("auto", "default", None, -1, "-1"):
        return chosen["quadrature_degree"]
    found = [each for data in compute_form_data(form).integral_data for each in data.integrals]
    estimate = found[0].metadata()["estimated_polynomial_degree"] if found else 0
    most = chosen.get("max_quadrature_degree", np.inf)
    return tuple(min(each, most) for each in estimate) if isinstance(estimate, tuple) else min(estimate, most)


def compiler_parameters() -> dict[str, Any]:
    """Return Firedrake's parameters for TSFC. Our loops call a kernel bare, so it cannot log PETSc events."""
    return {**parameters["form_compiler"], "add_petsc_events": False}


def compiled_kernels(form: ufl.Form, terminals: Sequence[Any]) -> list[dict[str, Any]]:
    """Return the members of a `forms.generation.Kernel` for each integral. Inputs refer to `terminals` by number."""
    numbers = {id(terminal): number for number, terminal in enumerate(terminals)}
    found = []
    for kernel in compile_form(form, "form", compiler_parameters()):
        if kernel.ast is None:
            continue
        read = [(form.coefficients()[k], part) for k, parts in kernel.coefficient_numbers for part in parts]
        read += [(constant, 0) for constant in extract_firedrake_constants(form)]
        output, *arguments = kernel.arguments
        inputs = []
        for argument in arguments:
            kind = _INPUT_KINDS[type(argument).__name__.removesuffix("KernelArg")]
            terminal, part = read.pop(0) if kind == "terminal" else (None, 0)
            size = int(np.prod(argument.loopy_arg.shape))
            inputs.append([kind, numbers[id(terminal)] if kind == "terminal" else -1, part, size])
        code = loopy.generate_code_v2(kernel.ast).device_code()
        found.append(
            {
                "source": code.replace(f"void {kernel.name}(", "void kernel("),
                "integral_type": kernel.integral_type,
                "subdomains": [each if isinstance(each, str) else int(each) for each in kernel.subdomain_id],
                "size": int(np.prod(output.loopy_arg.shape)),
                "inputs": inputs,
                "flops": int(kernel.flop_count),
            }
        )
    return found


_INPUT_KINDS = {
    "Coefficient": "terminal",
    "Constant": "terminal",
    "Coordinates": "coordinates",
    "CellOrientations": "cell_orientations",
    "CellSizes": "cell_sizes",
    "ExteriorFacet": "facet_numbers",
    "InteriorFacet": "facet_numbers",
    "OrientationsCell": "orientations",
    "OrientationsExteriorFacet": "orientations",
    "OrientationsInteriorFacet": "orientations",
}


@ufl_type(is_scalar=True, num_ops=4)
class Lookup(classes.Operator):
    """A stored table at x, with the operands (order, address, span, x). forms/lookups.py has their meaning."""

    __slots__ = ()
    #: The order of the slope, which is piecewise constant.
    LAST_ORDER = 3

    def __init__(self, *operands: Any) -> None:
        super().__init__(operands)

    def __str__(self) -> str:
        return f"table({self.ufl_operands[-1]})"


def _teach_lookups() -> None:
    """Give UFL the derivative and the degree of a `Lookup`, and TSFC its code."""

    def derivative(ruleset: Any, node: Lookup) -> Any:
        order, address, span, x = node.ufl_operands
        if int(order) == Lookup.LAST_ORDER:
            return 0 * ruleset(x)
        return ruleset(x) * Lookup(ufl.as_ufl(int(order) + 1), address, span, x)

    def degree(estimator: Any, node: Lookup, order: Any, address: Any, span: Any, x: Any) -> Any:
        power = Lookup.LAST_ORDER - int(node.ufl_operands[0])
        return tuple(power * each for each in x) if isinstance(x, tuple) else power * x

    def code(translator: Any, node: Lookup, order: Any, address: Any, span: Any, x: Any) -> Any:
        return gem.MathFunction("lookup", gem.Sum(address, order), x)

    GenericDerivativeRuleset.process.register(Lookup)(derivative)
    SumDegreeEstimator.lookup = degree
    ufl2gem.Mixin.lookup = code
    # These have a place for each type that there was when they were filled.
    classes.all_ufl_classes.update(classes.Expr._ufl_all_classes_)
    MultiFunction._handlers_cache.clear()
    Transformer._handlers_cache.clear()


_teach_lookups()


class _LookupCall(loopy.ScalarCallable):
    """Tells Loopy that the C function ``lookup`` takes and returns doubles."""

    def with_types(self, given: Any, callables: Any) -> tuple[Any, Any]:
        doubles = dict.fromkeys((-1, 0, 1), loopy.to_loopy_type(np.float64))
        return self.copy(name_in_target=self.name, arg_id_to_dtype=constantdict(doubles)), callables


def compile_form(form: ufl.Form, prefix: str, chosen: dict[str, Any]) -> list[Any]:
    """Return TSFC's kernels, which may call ``lookup``."""
    kernels = tsfc.compile_form(form, prefix, chosen)
    for kernel in kernels:
        if kernel.ast is not None and extract_type(form, Lookup):
            kernel.ast = loopy.register_callable(kernel.ast, "lookup", _LookupCall("lookup"))
    return list(kernels)


def constants_of(form: ufl.Form) -> list[Constant]:
    """Return a form's Constants."""
    return list(extract_firedrake_constants(form))


class Entities:
    """This rank's own cells or facets in one of PyOP2's sets. On an extruded mesh, each layer counts by itself."""

    def __init__(self, mesh: Any, integral_type: str, chosen: Any) -> None:
        self._mesh, self._integral_type, self._chosen = mesh, integral_type, chosen
        self.sides = 2 if integral_type.startswith("interior") else 1
        self._base = chosen.indices[: chosen.size] if isinstance(chosen, op2.Subset) else np.arange(chosen.size)
        self._is_whole = not (mesh.extruded or isinstance(chosen, op2.Subset))
        self._layer = np.zeros(len(self._base), int)
        self._period = chosen.layers - 1 if mesh.extruded and mesh.extruded_periodic else 0
        if mesh.extruded:
            extents = getattr(chosen, "superset", chosen).layers_array
            cells = extents[:, 1] - extents[:, 0] - 1
            self._extrude(cells[self._base] if mesh.variable_layers else np.repeat(cells, len(self._base)))
        self.count = len(self._base)

    def _extrude(self, cells: np.ndarray) -> None:
        if self._integral_type == "exterior_facet_top":
            self._layer = cells - 1
        elif self._integral_type != "exterior_facet_bottom":
            counts = cells - int(self._integral_type == "interior_facet_horiz" and not self._period)
            self._layer = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
            self._base = np.repeat(self._base, counts)

    def nodes(self, space: Any) -> np.ndarray:
        """Return a space's nodes as (entity, node), with those of the side "+" first."""
        table = space.topological.entity_node_map(self._mesh.topology, self._integral_type, None, None)
        if table is None:  # the space "R"
            return np.zeros((self.count, self.sides), np.int32)
        nodes = table.values_with_halo[slice(self.count) if self._is_whole else self._base]
        if self._mesh.extruded:
            above = range(self.sides if self._integral_type == "interior_facet_horiz" else 1)
            nodes = np.hstack([nodes + table.offset * self._rise(table, self._layer + each) for each in above])
        return np.ascontiguousarray(nodes, np.int32)

    def _rise(self, table: Any, layer: np.ndarray) -> np.ndarray:
        """Return by how many of its offsets each node lies above the lowest cell's."""
        if not self._period:
            return layer[:, None]
        wraps = 0 if table.offset_quotient is None else table.offset_quotient
        return np.asarray((layer[:, None] + wraps) % self._period - wraps % self._period)

    def own_values(self, kind: str) -> np.ndarray:
        """Return the "facet_numbers" or the "orientations" that a kernel takes for each entity."""
        if self._integral_type in ("cell", "interior_facet_horiz") and kind == "orientations":
            dat = self._mesh.local_cell_orientation_dat
        else:
            facets = self._mesh.interior_facets if self.sides == 2 else self._mesh.exterior_facets
            dat = facets.local_facet_dat if kind == "facet_numbers" else facets.local_facet_orientation_dat
        return np.ascontiguousarray(dat.data_ro_with_halos[self._base])


def with_halo(nodes: Any, owned: np.ndarray) -> np.ndarray:
    """Return rows for the owned `nodes` of a space and then for its halo's."""
    if nodes.comm.size == 1:
        return np.ascontiguousarray(owned)
    dat = op2.Dat(op2.DataSet(nodes, owned.shape[1]))
    dat.data_wo[:] = owned.reshape(dat.data_wo.shape)
    return np.asarray(dat.data_ro_with_halos).reshape(-1, owned.shape[1])


def added_to_owners(nodes: Any, values: np.ndarray) -> np.ndarray:
    """Return the owned rows, with all ranks' halos added to them."""
    if nodes.comm.size > 1:
        dat = op2.Dat(op2.DataSet(nodes, values.shape[1]), values)
        dat.local_to_global_begin(op2.INC)
        dat.local_to_global_end(op2.INC)
        values = dat.data_ro.reshape(-1, values.shape[1])
    return np.array(values, copy=nodes.comm.size > 1 or None)[: nodes.size]


@contextmanager
def watching(constants: Sequence[Constant]) -> Iterator[None]:
    """Within the block, `noting_reads` sees these Constants' values being read, by Python or by a kernel."""
    describe = Constant.__repr__

    def unnoticed(self: Constant) -> str:  # UFL sorts operands by this
        with noting_reads(set()):
            return str(describe(self))

    new = [each for each in constants if id(each.dat) not in _watched]
    for constant in new:
        _watched[id(constant.dat)] = constant
        constant.dat.__class__ = _WatchedValue
    Constant.__repr__ = unnoticed
    try:
        yield
    finally:
        Constant.__repr__ = describe
        for constant in new:
            constant.dat.__class__ = op2.Constant
            del _watched[id(constant.dat)]


class noting_reads:
    """Within the block, a set gains each watched Constant that is read."""

    def __init__(self, read: set[Constant]) -> None:
        self._read = read

    def __enter__(self) -> None:
        _readers.append(self._read)

    def __exit__(self, *error: object) -> None:
        _readers.pop()


_watched: dict[int, Constant] = {}
_readers: list[set[Constant]] = [set()]


class _WatchedValue(op2.Constant):
    def __getattribute__(self, name: str) -> Any:
        if name in ("_data", "_kernel_args_") and len(_readers) > 1:
            _readers[-1].add(_watched[id(self)])
        return super().__getattribute__(name)


@contextmanager
def keeping_locators() -> Iterator[None]:
    """Within the block, the C that finds points is generated once for a kind of cell, and not for each mesh."""
    generate = pointquery_utils.compile_coordinate_element

    def kept(mesh: Any, tolerance: float) -> str:
        recipe = "locator", version("firedrake"), repr(mesh.ufl_coordinate_element()), mesh.extruded, tolerance
        return (
            cached_file(recipe, ".txt", lambda _: generate(mesh, tolerance).encode())
            .read_bytes()[:-CHECKSUM_BYTES]
            .decode()
        )

    pointquery_utils.compile_coordinate_element = kept
    try:
        yield
    finally:
        pointquery_utils.compile_coordinate_element = generate


class WatchedFunction(Function):
    """A Function that counts how often its values are asked for."""

    reads = 0

    @property
    def dat(self) -> Any:
        """Its values."""
        self.reads += 1
        return self._data.dat

    @property
    def subfunctions(self) -> Any:
        """Its components. As Functions of their own, a form would take them for data."""
        self.reads += len(self.function_space()) > 1
        return Function.subfunctions.func(self) if len(self.function_space()) > 1 else (self,)


def _real(number: Any) -> float:
    """UFL makes the root of a negative number complex, where a kernel would give NaN."""
    return np.nan if isinstance(number, classes.ComplexValue) else float(number)


def _with_constants(value: Any) -> Any:
    """Return an expression with a Constant for each of its real numbers, but for whole exponents and orders."""
    literals = classes.FloatValue | classes.ComplexValue

    def rebuilt(node: Any, *operands: Any) -> Any:
        is_literal = [isinstance(operand, literals) for operand in operands]
        if isinstance(node, classes.Power) and is_literal[1] and _real(operands[1]).is_integer():
            is_literal[1] = False
        if isinstance(node, classes.BesselFunction):
            is_literal[0] = False
        new = [Constant(_real(each)) if literal else each for each, literal in zip(operands, is_literal, strict=True)]
        return node if all(map(operator.is_, new, node.ufl_operands)) else with_operands(node, *new)

    if isinstance(value, float | literals):
        return Constant(_real(value)) if value != 0 else value
    return map_expr_dag(rebuilt, value, compress=False) if isinstance(value, classes.Expr) else value


def _as_condition(value: Any) -> Any:
    return ufl.gt(2.0 if value else 0.5, 1.0) if isinstance(value, bool | np.bool_) else value


def _patches(assigned: list[Constant]) -> Sequence[tuple[Any, str, Callable[..., Any]]]:
    """Return each owner and name, with a function of the original and its arguments."""

    def interpolate(original: Any, self: Any, expr: Any, *others: Any, **named: Any) -> None:
        original(self, _with_constants(expr), *others, **named)

    def integrate(original: Any, self: Any, integrand: Any) -> Any:
        is_nothing = isinstance(integrand, classes.Zero) and self.ufl_domain() is None
        return 0 if is_nothing else original(self, _with_constants(integrand))

    def operand(original: Any, value: Any) -> Any:
        return Constant(0) if isinstance(value, float) and value == 0 else original(value)

    def function(original: Any, value: Any, kind: Any) -> Any:
        try:
            return original(value, kind)
        except (ValueError, ArithmeticError):
            if not isinstance(value, float):
                raise
            return original(Constant(value), kind)

    def logic(original: Any, *conditions: Any) -> Any:
        return original(*map(_as_condition, conditions))

    def assign(original: Any, self: Constant, value: Any) -> Constant:
        assigned.append(self)
        return original(self, value)

    return [
        (Interpolate, "__init__", interpolate),
        (ufl.Measure, "__rmul__", integrate),
        (ufl.exproperators, "as_ufl", operand),
        (ufl.operators, "_mathfunction", function),
        (ufl.operators, "Conditional", lambda original, test, *values: original(_as_condition(test), *values)),
        *((ufl.operators, f"{name}Condition", logic) for name in ("And", "Or", "Not")),
        (Constant, "assign", assign),
    ]


@contextmanager
def numbers_as_constants() -> Iterator[list[Constant]]:
    """Within the block, UFL takes plain numbers as it would Constants. It yields the Constants that are assigned.

    So a callable of t can be given a float. `conditional` takes the truth of a comparison, a factor of zero does not
    wipe out its term, and ln(0) in a branch that is not taken is no error. Interpolations and integrals get Constants
    for their numbers, which Firedrake would compile into a kernel for each step.
    """
    assigned: list[Constant] = []
    with _patched(_patches(assigned)):
        yield assigned


@contextmanager
def _patched(patches: Sequence[tuple[Any, str, Callable[..., Any]]]) -> Iterator[None]:
    originals = [(owner, name, patch, getattr(owner, name)) for owner, name, patch in patches]
    for owner, name, patch, original in originals:
        setattr(owner, name, lambda *given, _patch=patch, _was=original, **named: _patch(_was, *given, **named))
    try:
        yield
    finally:
        for owner, name, _, original in originals:
            setattr(owner, name, original)


@cache
def _users_of_as_ufl() -> list[Any]:
    names = [name for name in sys.modules if name.startswith("ufl.") or name == "firedrake.bcs"]
    return [sys.modules[name] for name in names if hasattr(sys.modules[name], "as_ufl")]


@contextmanager
def symbols_as_constants(
    kind: type, adopt: Callable[[Constant, Any], None], functions: Mapping[type, Callable[..., Any]]
) -> Iterator[None]:
    """Within the block, a symbolic number of some `kind` enters UFL as a Constant with its `value`.

    `adopt` is told of each. UFL's mathematical `functions` of one give what NumPy's do, as they do for a float.
    """

    def as_ufl(original: Any, value: Any) -> Any:
        return Constant(value) if isinstance(value, kind) else original(value)

    def construct(original: Any, self: Constant, value: Any, *others: Any, **named: Any) -> None:
        is_symbolic = isinstance(value, kind)
        original(self, value.value if is_symbolic else value, *others, **named)
        if is_symbolic:
            adopt(self, value)

    def function(original: Any, value: Any, operator: Any) -> Any:
        return (
            functions[operator](value)
            if isinstance(value, kind) and operator in functions
            else original(value, operator)
        )

    def condition(original: Any, *given: Any, **named: Any) -> None:
        with noting_reads(set()):  # it only hands the values to an interpolator
            original(*given, **named)

    patches: list[tuple[Any, str, Callable[..., Any]]] = [
        *((module, "as_ufl", as_ufl) for module in _users_of_as_ufl()),
        (Constant, "__init__", construct),
        (ufl.operators, "_mathfunction", function),
        (DirichletBC, "__init__", condition),
    ]
    with _patched(patches):
        yield


def vtk_element(mesh: Any, spaces: Sequence[Any]) -> Any:
    """Return the scalar element of VTK's that holds a mesh's coordinates and the Functions of some spaces."""
    spaces = [mesh.coordinates.function_space(), *spaces]
    is_continuous = all(map(vtk_output.is_cg, spaces))
    return vtk_output.get_sup_element(*(each.ufl_element() for each in spaces), continuous=is_continuous)


def vtk_cells(space: Any) -> dict[str, np.ndarray]:
    """Return VTK's connectivity, offsets and types for a vector space of such an element."""
    return {each.name: each.array for each in vtk_output.get_topology(Function(space))}

"""All that is private to Firedrake, PyOP2, TSFC and UFL, or patches them. PETSc is used by its public names only.

Another version of Firedrake may need changes here, and should need none elsewhere.
"""

import operator
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib.metadata import version
from typing import Any

import numpy as np
import ufl
from firedrake import Cofunction, Constant, Function, op2
from ufl import classes
from ufl.corealg.map_dag import map_expr_dag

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
    import loopy
    from firedrake.assemble import ParloopFormAssembler, get_assembler
    from firedrake.functionspaceimpl import WithGeometry
    from firedrake.interpolation import Interpolate
    from pyop2 import compilation
    from pyop2.parloop import DatParloopArg
    from tsfc.ufl_utils import compute_form_data
except ImportError as error:
    raise ImportError(_message or str(error)) from error

__all__ = ["WithGeometry", "get_assembler"]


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
    """Return the degree that TSFC would take for integrals over one measure."""
    found = [each for data in compute_form_data(form).integral_data for each in data.integrals]
    return found[0].metadata()["estimated_polynomial_degree"] if found else 0


class Loop:
    """One of the loops over cells or facets by which Firedrake assembles a form.

    Attributes
    ----------
    entities
        This rank's own cells or facets.
    nodes
        For each of them, the test function's nodes; or None in a functional.
    """

    def __init__(self, parloop: Any) -> None:
        self.parloop, chosen, output = parloop, parloop.iterset, parloop.arguments[0]
        entities = chosen.indices[: chosen.size] if isinstance(chosen, op2.Subset) else np.arange(chosen.size)
        self.entities = entities.astype(np.int32)
        nodes = next(iter(output.maps), None)
        self.nodes = None if nodes is None else nodes.values_with_halo[self.entities]

    @property
    def is_plain(self) -> bool:
        """Whether its kernel reads only arrays, directly or through one map."""
        kinds = {(type(each.data), type(getattr(each, "map_", None))) for each in self.parloop.arguments[1:]}
        plain = {(op2.Dat, op2.Map), *((kind, type(None)) for kind in (op2.Dat, op2.Global, op2.Constant))}
        return kinds <= plain and not self.parloop.iterset._extruded

    @property
    def flops(self) -> float:
        """Those of its kernel."""
        return float(self.parloop.global_kernel.local_kernel.num_flops)

    @property
    def source(self) -> tuple[str, str]:
        """Its kernel's name and C code."""
        kernel = self.parloop.global_kernel.local_kernel
        if kernel.cache_key not in _sources:
            _sources[kernel.cache_key] = loopy.generate_code_v2(kernel.code).device_code()
        return kernel.name, _sources[kernel.cache_key]

    def inputs(self) -> Iterator[tuple[Any, np.ndarray, np.ndarray]]:
        """Yield for each of the kernel's inputs its `dat`, its values (row, component), and the rows by entity."""
        for each in self.parloop.arguments[1:]:
            dat, rows = each.data, getattr(each, "map_", None)
            if not isinstance(dat, op2.Dat):
                yield dat, dat.data_ro.reshape(1, -1), np.zeros((len(self.entities), 1), np.int32)
            else:
                found = self.entities[:, None] if rows is None else rows.values_with_halo[self.entities]
                yield dat, dat.data_ro_with_halos.reshape(-1, dat.cdim), found


_sources: dict[Any, str] = {}


def compiled(code: str, comm: Any) -> Any:
    """Return a library that PyOP2 has compiled and cached, with the flags of its own kernels."""
    return compilation.load(code, "c", cppargs=("-w",), ldargs=("-lm",), comm=comm)


def loops_of(form: ufl.Form, vector: Cofunction | None = None) -> list[Loop] | None:
    """Return the loops that assemble a form, a linear one into `vector`; or None if it takes more than loops."""
    assembler = get_assembler(form, mat_type="aij") if len(form.arguments()) == 2 else get_assembler(form)
    if not isinstance(assembler, ParloopFormAssembler):
        return None
    return list(map(Loop, assembler.parloops(assembler.allocate() if vector is None else vector)))


def run_loops(loops: list[Loop], vector: Cofunction) -> None:
    """Assemble a linear form. On some thousand cells, the assembler's own checks cost as much as its kernels."""
    vector.dat.zero()
    with vector.dat.frozen_halo(op2.INC):
        for loop in loops:
            loop.parloop()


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


def into_array(given: Loop, places: np.ndarray, values: op2.Dat) -> Callable[[], None]:
    """Return a matrix's loop that adds to these places of an array, and looks nothing up in a PETSc matrix."""
    loop, used = given.parloop, given.entities
    nodes = loop.arguments[0].maps[0]
    table = np.zeros((nodes.iterset.total_size, nodes.arity**2), np.int32)
    table[used] = places.reshape(len(used), nodes.arity**2)
    entries, kernel = op2.Map(nodes.iterset, values.dataset.set, nodes.arity**2, table), loop.global_kernel
    changed = op2.GlobalKernel(
        kernel.local_kernel,
        [op2.DatKernelArg((1,), entries._global_kernel_arg), *kernel.arguments[1:]],
        subset=isinstance(loop.iterset, op2.Subset),
    )
    return op2.Parloop(changed, loop.iterset, [DatParloopArg(values, entries), *loop.arguments[1:]])


class WatchedFunction(Function):
    """A Function that counts how often its values are asked for."""

    reads = 0

    @property
    def dat(self) -> Any:
        """Its values."""
        self.reads += 1
        return self._data.dat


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
    originals = [(owner, name, patch, getattr(owner, name)) for owner, name, patch in _patches(assigned)]
    for owner, name, patch, original in originals:
        setattr(owner, name, lambda *given, _patch=patch, _was=original, **named: _patch(_was, *given, **named))
    try:
        yield assigned
    finally:
        for owner, name, _, original in originals:
            setattr(owner, name, original)

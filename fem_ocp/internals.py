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
    from firedrake.assemble import OneFormAssembler, get_assembler
    from firedrake.functionspaceimpl import WithGeometry
    from firedrake.interpolation import Interpolate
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


def direct_assembler(form: Any, vector: Cofunction) -> Callable[[], Any]:
    """Return what assembles a linear form. On some thousand cells, Firedrake's checks cost as much as its kernels."""
    assembler = get_assembler(form)
    if not isinstance(assembler, OneFormAssembler):
        return lambda: assembler.assemble(tensor=vector)
    loops = assembler.parloops(vector)

    def assemble() -> Cofunction:
        vector.dat.zero()
        with vector.dat.frozen_halo(op2.INC):
            for loop in loops:
                loop()
        return vector

    return assemble


def matrix_loops(form: ufl.Form) -> list[tuple[Any, np.ndarray, np.ndarray]]:
    """Return the loops that assemble a bilinear form, each with this rank's cells or facets and with their nodes."""
    assembler, found = get_assembler(form, mat_type="aij"), []
    for loop in assembler.parloops(assembler.allocate()):
        entities = loop.iterset
        used = entities.indices[: entities.size] if isinstance(entities, op2.Subset) else np.arange(entities.size)
        found.append((loop, used, loop.arguments[0].maps[0].values_with_halo[used]))
    return found


def into_array(loop: Any, used: np.ndarray, places: np.ndarray, values: op2.Dat) -> Callable[[], None]:
    """Return one of `matrix_loops` that adds to these places of an array, and looks nothing up in a PETSc matrix."""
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

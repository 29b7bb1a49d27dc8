"""Whether an expression in space has jumps."""

from typing import Any

import numpy as np
import ufl
from firedrake import Function, FunctionSpace, SpatialCoordinate, VectorFunctionSpace, dS, dS_h, dS_v
from mpi4py import MPI
from ufl.algorithms import extract_type

from ..forms.assemblers import NumberAssembler
from .evaluators import frozen, nodal_evaluator
from .snapshots import Snapshot

#: A change by this share of the range is a jump if it is left after so many bisections, or is across a facet.
JUMP, BISECTIONS = 1e-4, 36


def _is_broken(terminal: Any) -> bool:
    element = terminal.ufl_element() if isinstance(terminal, Function) else None
    return element is not None and element.family() != "Real" and element not in ufl.H1


def has_jumps(sample: Snapshot, mesh: Any) -> bool:
    """Return whether a sample has any. An unknown Function in a discontinuous space may have them at any time."""
    has_broken_functions = any(map(_is_broken, sample.terminals))
    has_conditions = bool(sample.terminals) and bool(extract_type(sample.source, ufl.classes.Conditional))
    if not (has_broken_functions or has_conditions):
        return False
    if any(map(_is_broken, sample.variables)):
        return True
    expression = frozen(sample.with_values())
    corners = FunctionSpace(mesh, "DG", 1, variant="equispaced")
    along = _Spokes(expression, corners)
    ends = along(0.0), along(1.0)
    highest, lowest = (mesh.comm.allreduce((sign * np.array(ends)).max(initial=-np.inf), MPI.MAX) for sign in (1, -1))
    least = JUMP * (highest + lowest) + 1e-12 * max(highest, lowest)
    if has_broken_functions and _jump_across_facets(expression, mesh, least):
        return True
    return has_conditions and mesh.comm.allreduce(_left_after_bisection(along, *ends), MPI.MAX) > least


def _jump_across_facets(expression: Any, mesh: Any, least: float) -> bool:
    facets = dS_v(domain=mesh, degree=2) + dS_h(domain=mesh, degree=2) if mesh.extruded else dS(domain=mesh, degree=2)
    size = Function(FunctionSpace(mesh, "R", 0), val=least)
    return NumberAssembler(ufl.conditional(abs(ufl.jump(expression)) > size("+"), 1, 0) * facets, mesh).value() > 0


class _Spokes:
    """An expression on the lines from each cell's corners to its centre. Its Functions are taken to be linear there."""

    def __init__(self, expression: Any, corners: Any) -> None:
        mesh = corners.mesh()
        x = SpatialCoordinate(mesh)
        self._way = Function(corners)
        shift = self._way * (Function(VectorFunctionSpace(mesh, "DG", 0)).interpolate(x) - x)
        fields = [each for each in extract_type(expression, Function) if each.ufl_element().family() != "Real"]
        moved = {each: each + ufl.dot(ufl.grad(each), shift) for each in fields} | {x: x + shift}
        self._expression = ufl.replace(expression, moved)
        self._evaluator = nodal_evaluator(corners)

    def __call__(self, way: np.ndarray | float) -> np.ndarray:
        self._way.dat.data_wo[:] = way
        return np.array(self._evaluator(Snapshot(self._expression)))


def _left_after_bisection(along: _Spokes, on_low: np.ndarray, on_high: np.ndarray) -> float:
    """Follow the larger change on each line, and return the largest that is left."""
    low, length = np.zeros(len(on_low)), 1.0
    for _ in range(BISECTIONS):
        length /= 2
        on_middle = along(low + length)
        is_later = abs(on_high - on_middle) > abs(on_middle - on_low)
        low = low + length * is_later
        on_low, on_high = np.where(is_later, on_middle, on_low), np.where(is_later, on_high, on_middle)
    return float(abs(on_high - on_low).max(initial=0))

"""A caller's laws, rewritten so that Newton's method can differentiate them twice.

Each rewrite judges an expression's own scale by how much it changes when y does by a `width`, so units do not matter.
"""

from collections.abc import Callable
from typing import Any

import ufl
from ufl import classes
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from ..internals import Lookup, quadrature_degree, with_operands
from .lookups import averaged

#: Stands for zero under a root, where derivatives would be 0 · ∞.
TINY = 1e-100
#: Smooth steps, which may be as sharp as a jump.
SIGMOIDS = classes.Tanh, classes.Erf
COMPARISONS = {classes.GT: 1, classes.GE: 1, classes.LT: -1, classes.LE: -1}


def with_fixed_quadrature(form: ufl.Form) -> ufl.Form:
    """Return a form that names the quadrature it would get. Its derivatives then have the same, and so are exact."""
    groups: dict[Any, list[ufl.Integral]] = {}
    for each in form.integrals():
        groups.setdefault((each.integral_type(), each.subdomain_id(), repr(each.metadata())), []).append(each)
    integrals = []
    for group in groups.values():
        metadata = group[0].metadata()
        if not {"quadrature_degree", "quadrature_rule"} & metadata.keys() and not _has_quadrature_element(group):
            metadata = metadata | {"quadrature_degree": quadrature_degree(ufl.Form(group))}
        integrals += [each.reconstruct(metadata=metadata) for each in group]
    return ufl.Form(integrals)


def _has_quadrature_element(integrals: list[ufl.Integral]) -> bool:
    return any("Quadrature" in each.ufl_element().family() for each in ufl.Form(integrals).coefficients())


def _reads(expression: Any, y: Any) -> bool:
    return any(terminal is y for terminal in traverse_unique_terminals(expression))


def _switch(node: Any, y: Any) -> Any:
    """Return the expression in y at whose zero a node has a kink, if it has one."""
    operands, switch = node.ufl_operands, None
    if isinstance(node, classes.MaxValue | classes.MinValue):
        switch = operands[0] - operands[1]
    elif isinstance(node, classes.Abs) and not (node.ufl_shape or node.ufl_free_indices):
        switch = operands[0]
    elif isinstance(node, classes.Conditional) and type(operands[0]) in COMPARISONS:
        left, right = operands[0].ufl_operands
        switch = COMPARISONS[type(operands[0])] * (left - right)
    return switch if switch is not None and _reads(switch, y) else None


def has_kinks(form: ufl.Form, y: Any) -> bool:
    """Return whether `rounded` would change a form."""
    nodes = [node for each in form.integrals() for node in unique_pre_traversal(each.integrand())]
    return any(isinstance(node, Lookup) or _switch(node, y) is not None for node in nodes)


def is_piecewise(form: ufl.Form, y: Any) -> bool:
    """Return whether a form has any kink, jump or smooth step in y, even one that `rounded` leaves."""
    nodes = [node for each in form.integrals() for node in unique_pre_traversal(each.integrand())]
    kinds = classes.MaxValue, classes.MinValue, classes.Abs, classes.Condition, Lookup, *SIGMOIDS
    return any(isinstance(node, kinds) and _reads(node, y) for node in nodes)


def _rewritten(form: ufl.Form, rule: Callable[[Any], Any]) -> ufl.Form:
    def rebuilt(node: Any, *operands: Any) -> Any:
        is_same = all(new is old for new, old in zip(operands, node.ufl_operands, strict=True))
        return rule(node if is_same else with_operands(node, *operands))

    return ufl.Form(
        [each.reconstruct(integrand=map_expr_dag(rebuilt, each.integrand(), False)) for each in form.integrals()]
    )


def _change(expression: Any, y: Any, width: Any) -> Any:
    def shifted(node: Any, *operands: Any) -> Any:
        if isinstance(node, classes.Grad) or not operands:
            return y + width if node is y else node
        return with_operands(node, *operands)

    return map_expr_dag(shifted, expression, False) - expression


def rounded(form: ufl.Form, y: Any, width: Any) -> ufl.Form:
    """Return a form in which |s| is √(s² + ε²), and so for maxima, minima and switches (Chen and Mangasarian).

    A smooth step is widened likewise, and a long table is averaged.
    """

    def rule(node: Any) -> Any:
        if isinstance(node, Lookup):
            return averaged(node, _change(node.ufl_operands[-1], y, width))
        if isinstance(node, SIGMOIDS) and _reads(argument := node.ufl_operands[0], y):
            node = with_operands(node, argument / ufl.sqrt(1 + _change(argument, y, width) ** 2))
        if (switch := _switch(node, y)) is None:
            # Both branches of a switch now count on either side of it, where a root's base may be negative.
            return _guard(node, y, lambda base: base < TINY)
        size = ufl.sqrt(switch**2 + _change(switch, y, width) ** 2 + TINY)
        if isinstance(node, classes.Abs):
            return size
        first, second = node.ufl_operands[-2:]
        if isinstance(node, classes.Conditional):
            return (first + second + switch / size * (first - second)) / 2
        return (first + second + (size if isinstance(node, classes.MaxValue) else -size)) / 2

    return _rewritten(_rewritten(form, lambda node: _as_two_ramps(node, y)), rule)


def _as_two_ramps(node: Any, y: Any) -> Any:
    """Return a clamp, such as a table's interval, as a difference of two ramps, which keeps its rise when rounded."""
    kinds = classes.MaxValue, classes.MinValue
    if not isinstance(node, kinds):
        return node
    outer, inner = sorted(node.ufl_operands, key=lambda each: _reads(each, y))
    if _reads(outer, y) or not isinstance(inner, kinds) or type(inner) is type(node):
        return node
    limit, x = sorted(inner.ufl_operands, key=lambda each: _reads(each, y))
    if _reads(limit, y):
        return node
    limit = with_operands(node, limit, outer)
    low, high = (outer, limit) if isinstance(node, classes.MaxValue) else (limit, outer)
    return ufl.max_value(low, x) - ufl.max_value(high, x) + high


def guarded(form: ufl.Form, y: Any, width: Any = None) -> ufl.Form:
    """Return a form whose fractional powers have no derivatives where their base is zero, or within `width` of it."""

    def is_zero(base: Any) -> Any:
        return base**2 < TINY**2 + (0 if width is None else _change(base, y, width) ** 2)

    return _rewritten(form, lambda node: _guard(node, y, is_zero))


def _guard(node: Any, y: Any, is_zero: Callable[[Any], Any]) -> Any:
    if isinstance(node, classes.Tanh) and _reads(argument := node.ufl_operands[0], y):
        # UFL's derivative has a cosh, which overflows where this is long flat.
        return ufl.tanh(ufl.conditional(argument**2 < 40**2, argument, ufl.conditional(argument > 0, 40, -40)))
    if not isinstance(node, classes.Sqrt | classes.Power) or not _reads(node.ufl_operands[0], y):
        return node
    base, *exponent = node.ufl_operands
    if exponent and isinstance(exponent[0], classes.RealValue) and float(exponent[0]).is_integer():
        return node
    return with_operands(node, ufl.conditional(is_zero(base), TINY, base), *exponent)

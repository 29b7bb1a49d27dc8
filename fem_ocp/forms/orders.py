"""What the terms of a weak form are made of, once its integrands are multiplied out."""

from typing import Any, NamedTuple

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.corealg.multifunction import MultiFunction

TEST, TRIAL, STATE = range(3)


class Factor(NamedTuple):
    """The test function, the trial function or the state: one `entry` or None for any, and a derivative's order."""

    role: int
    entry: int | None = None
    order: int = 0


Product = frozenset[Factor]


def products(integral: ufl.Integral, state: Any) -> set[Product]:
    """Return the factors that occur together in an integrand."""
    known: dict[Any, set[Product]] = {}

    def of(node: Any) -> set[Product]:
        if node not in known:
            known[node] = _of_terminal(node, state) if isinstance(node, classes.Terminal) else of_operator(node)
        return known[node]

    def of_operator(node: Any) -> set[Product]:
        operands = [of(each) for each in node.ufl_operands]
        if isinstance(node, classes.Sum | classes.ListTensor):
            return set().union(*operands)
        if isinstance(node, classes.Grad):
            return {frozenset(each._replace(order=each.order + 1) for each in some) for some in operands[0]}
        if (entry := _entry(node)) is not None:
            return {frozenset(each._replace(entry=entry) for each in some) for some in operands[0]}
        if isinstance(node, classes.Conditional):
            operands = [operands[0], operands[1] | operands[2]]
        found: set[Product] = {frozenset()}
        for some in operands:
            found = {first | second for first in found for second in some}
        return found

    return of(expand_derivatives(integral.integrand()))


def _of_terminal(node: Any, state: Any) -> set[Product]:
    if isinstance(node, ufl.Argument):
        return {frozenset([Factor(node.number())])}
    return {frozenset([Factor(STATE)] if node is state else [])}


def _entry(node: Any) -> int | None:
    """Return which entry of a vector of functions a node takes, if it takes one."""
    if not isinstance(node, classes.Indexed):
        return None
    whole, (first, *_) = node.ufl_operands
    while isinstance(whole, classes.Grad | classes.Restricted):
        (whole,) = whole.ufl_operands
    is_entry = isinstance(whole, classes.FormArgument) and whole.ufl_shape and isinstance(first, classes.FixedIndex)
    return int(first) if is_entry else None


def order_of(product: Product, *roles: int) -> int:
    """Return the highest order of derivative among the factors with some roles, or −1 if there is none."""
    return max((each.order for each in product if each.role in roles), default=-1)


def conducts(product: Product) -> bool:
    """Return whether a term has derivatives of both the test function and the state or the trial function."""
    return min(order_of(product, TEST), order_of(product, TRIAL, STATE)) > 0


class _GradientsOnly(MultiFunction):
    expr = MultiFunction.reuse_if_untouched

    def grad(self, node: Any) -> Any:
        return node

    def argument(self, node: Any) -> Any:
        return classes.Zero(node.ufl_shape)


def conduction_of(form: ufl.Form) -> ufl.Form:
    """Return a bilinear form with expanded derivatives, less what its cells have without both functions' gradients."""
    return map_integrand_dags(_GradientsOnly(), form, only_integral_type=("cell",))

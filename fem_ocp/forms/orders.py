"""Which derivatives in space the terms of a weak form have."""

from typing import Any

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives

#: A term's orders of derivative: of the test function, and of the state or the trial function. −1 is for none of it.
Orders = tuple[int, int]
NEITHER = -1, -1
#: The operators whose operands are separate terms.
SUMS = classes.Sum, classes.ListTensor, classes.Conditional


def orders_of_terms(integral: ufl.Integral, state: Any) -> set[Orders]:
    """Return the orders that occur once an integrand is multiplied out. Conduction has (1, 1), and convection (0, 1)."""
    known: dict[Any, set[Orders]] = {}

    def orders(node: Any) -> set[Orders]:
        if node not in known:
            known[node] = _orders_of_terminal(node, state) if isinstance(node, classes.Terminal) else of_operator(node)
        return known[node]

    def of_operator(node: Any) -> set[Orders]:
        operands = [orders(each) for each in node.ufl_operands]
        if isinstance(node, SUMS):
            return set().union(*operands)
        if isinstance(node, classes.Grad):
            return {(test + (test >= 0), trial + (trial >= 0)) for test, trial in operands[0]}
        found = {NEITHER}
        for some in operands:
            found = {(max(a, c), max(b, d)) for a, b in found for c, d in some}
        return found

    return orders(expand_derivatives(integral.integrand()))


def _orders_of_terminal(node: Any, state: Any) -> set[Orders]:
    if isinstance(node, ufl.Argument) and node.number() == 0:
        return {(0, -1)}
    return {(-1, 0)} if node is state or isinstance(node, ufl.Argument) else {NEITHER}

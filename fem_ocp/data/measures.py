"""Integrals over a measure, which is given as the integral of its weight."""

from typing import Any

import ufl
from ufl.corealg.traversal import unique_pre_traversal


def two_sided(value: Any, integral: ufl.Integral) -> Any:
    """On interior facets, return the mean of the two sides, unless the caller has chosen a side."""
    if not integral.integral_type().startswith("interior"):
        return value
    is_restricted = any(isinstance(node, ufl.classes.Restricted) for node in unique_pre_traversal(value))
    return value if is_restricted else ufl.avg(value)


def integral(integrand: Any, measure: ufl.Form) -> ufl.Form:
    """Integrate over a measure."""
    return ufl.Form(
        [
            each.reconstruct(integrand=two_sided(each.integrand(), each) * two_sided(integrand, each))
            for each in measure.integrals()
        ]
    )


def times(first: Any, second: Any) -> Any:
    """Return the product of two scalars, or the inner product of two vectors."""
    return ufl.inner(first, second) if second.ufl_shape else first * second

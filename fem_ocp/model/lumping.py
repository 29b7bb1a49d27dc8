"""Which components have a lumped capacity under the adaptive scheme, and the forms for it.

Short sub-steps make a consistent capacity undershoot at every front. A component without derivatives in space has
no fronts to spoil, and keeps its consistent one.
"""

from typing import Any

import ufl
from ufl.algorithms import expand_derivatives, extract_type
from ufl.corealg.traversal import traverse_unique_terminals

from ..data.samples import Samples
from ..data.snapshots import Snapshot, State
from ..data.statement import Statement
from ..forms.components import Component, owners
from ..forms.corners import can_lump
from ..internals import quadrature_degree

QUADRATURE_KEYS = {"quadrature_degree", "quadrature_rule"}


def lumped_components(statement: Statement, samples: Samples) -> tuple[int, ...]:
    """Return the indices of the continuous components of degree 1 whose equations have derivatives in space."""
    if not statement.scheme.is_adaptive:
        return ()
    names = [name for name in samples if name in ("form", "nonlinear_form") or name.endswith(".shape")]
    structures = {each.key: each for name in names for each in samples.distinct(name) if isinstance(each, Snapshot)}
    forms = [each.source for each in structures.values() if isinstance(each.source, ufl.Form)]

    def has_derivatives(component: Component) -> bool:
        key = component.key("diffusivity")
        if component in statement.by_components("velocity"):
            return True
        if key in samples and not all(
            statement.mesh.comm.allgather(all(each.vanishes for each in samples.distinct(key)))
        ):
            return True
        rows = (of_components(form, [component.index]) for form in forms)
        return any(has_gradients(integral) for form in rows for integral in form.integrals())

    return tuple(each.index for each in statement.components if can_lump(each.space) and has_derivatives(each))


def of_components(form: ufl.Form, chosen: Any) -> ufl.Form:
    """Return the part of a form that has some components of its test function."""
    if form.empty() or not (test := form.arguments()[0]).ufl_shape:
        return form if 0 in chosen else ufl.Form([])
    owner = owners(test.ufl_function_space())
    masked = ufl.as_vector([test[k] if each in chosen else 0 for k, each in enumerate(owner)]) if chosen else 0 * test
    form = expand_derivatives(ufl.replace(expand_derivatives(form), {test: masked}))
    return ufl.Form([each for each in form.integrals() if extract_type(each.integrand(), ufl.Argument)])


def has_gradients(integral: ufl.Integral, state: Any = None) -> bool:
    """Return whether an integral has a derivative in space of the state, or of a test or trial function."""
    gradients = extract_type(expand_derivatives(integral.integrand()), ufl.classes.Grad)
    terminals = (each for gradient in gradients for each in traverse_unique_terminals(gradient))
    return any(isinstance(each, ufl.Argument | State) or each is state for each in terminals)


def split(storage: ufl.Form, y: Any, lumped: tuple[int, ...]) -> tuple[ufl.Form, ufl.Form]:
    """Return the part of E that can be lumped, and the rest. An integral that names its quadrature is left as it is."""

    def may_lump(integral: ufl.Integral) -> bool:
        is_free = not QUADRATURE_KEYS & integral.metadata().keys()
        return is_free and not integral.integral_type().startswith("interior") and not has_gradients(integral, y)

    free = ufl.Form([each for each in storage.integrals() if may_lump(each)])
    named = ufl.Form([each for each in storage.integrals() if not may_lump(each)])
    others = [k for k in range(len(y.ufl_function_space())) if k not in lumped]
    return of_components(free, lumped), of_components(free, others) + named


def at_corners(form: ufl.Form, y: Any, lumped: tuple[int, ...], basis: Any, number: Any) -> ufl.Form:
    """Return a form times a corner's `basis` function, with the quadrature that it needs while y is one `number`."""
    level = number
    if y.ufl_shape:
        owner = owners(y.ufl_function_space())
        level = ufl.as_vector([number if each in lumped else y[k] for k, each in enumerate(owner)])
    integrals = []
    for each in form.integrals():
        weighted = each.reconstruct(integrand=each.integrand() * basis)
        degree = quadrature_degree(ufl.replace(ufl.Form([weighted]), {y: level, form.arguments()[0]: level}))
        integrals.append(weighted.reconstruct(metadata=each.metadata() | {"quadrature_degree": degree}))
    return ufl.Form(integrals)

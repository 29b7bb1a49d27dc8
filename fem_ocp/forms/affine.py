"""The two parts of a form that is affine in its trial function."""

import ufl
from ufl.algorithms import expand_derivatives

from .assemblers import is_empty


def _affine_parts(form: ufl.Form) -> tuple[ufl.Form, ufl.Form]:
    """Return a and L in a − L. UFL cannot split a form whose trial function is in a conditional, but can derive it."""
    try:
        return ufl.lhs(form), ufl.rhs(form)
    except (ValueError, AssertionError):
        trial = form.arguments()[1]
        zero = ufl.Coefficient(trial.ufl_function_space())
        at_zero = ufl.replace(form, {trial: zero})
        slope = expand_derivatives(ufl.derivative(at_zero, zero, trial))
        if zero in slope.coefficients():
            raise ValueError("form is not linear in the trial function; give that term as nonlinear_form.") from None
        return slope, -ufl.replace(form, {trial: ufl.zero(trial.ufl_shape)})


def bilinear_part(form: ufl.Form) -> ufl.Form:
    """Return the terms that have both the trial and the test function."""
    return ufl.Form([]) if is_empty(form, 2) else _affine_parts(form)[0]


def data_part(form: ufl.Form) -> ufl.Form:
    """Return the terms without the trial function, as a load."""
    return form if is_empty(form, 1) else -form if is_empty(form, 2) else _affine_parts(form)[1]

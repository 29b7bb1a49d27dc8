"""Constant coefficients that stand for an enthalpy, and for conduction that is all in `nonlinear_form`.

The multigrid coarsens by the constant matrices. So these go into them, and are taken off the caller's law again.
"""

from typing import Any

import numpy as np
import ufl
from firedrake import Function, FunctionSpace, SpatialCoordinate, TestFunction, assemble, derivative, dx
from mpi4py import MPI
from ufl.algorithms import expand_derivatives

from ...forms import kinks


def _by_cells(law: ufl.Form, y: Any, pairs: list[tuple[Any, Any]]) -> Function:
    """Return each cell's mean of the law's derivative, summed over pairs of a direction and a test function."""
    mesh = y.function_space().mesh()
    cells, law = FunctionSpace(mesh, "DG", 0), kinks.guarded(kinks.with_fixed_quadrature(law), y)
    q, trial, found = TestFunction(cells), ufl.TrialFunction(y.function_space()), Function(cells)
    slope = law if law.empty() else expand_derivatives(derivative(law, y, trial))
    if len(slope.arguments()) == 2:
        forms = [ufl.replace(slope, {slope.arguments()[0]: q * test, trial: direction}) for direction, test in pairs]
        found.dat.data_wo[:] = assemble(sum(forms, 0)).dat.data_ro / assemble(q * dx).dat.data_ro
    return found


def capacity(enthalpy: ufl.Form, y: Any) -> Function:
    """Return the capacity by cells, at the values that y has."""
    found = _by_cells(enthalpy, y, [(Function(y.function_space()).assign(1), 1)])
    values = found.dat.data_ro
    if not found.comm.allreduce(((values > 0) & (values < np.inf)).all(), op=MPI.LAND):
        raise ValueError("enthalpy does not rise with y everywhere at initial_state; give one whose slope is positive.")
    return found


def diffusivity(form: ufl.Form, y: Any) -> Function:
    """Return the conductivity by cells, at the values that y has, or zero where the form has none."""
    mesh = y.function_space().mesh()
    cells = FunctionSpace(mesh, "DG", 0)
    offsets = [x - Function(cells).interpolate(x) for x in SpatialCoordinate(mesh)]
    found = _by_cells(
        ufl.Form([each for each in form.integrals() if each.integral_type() == "cell"]), y, [(x, x) for x in offsets]
    )
    found.dat.data[:] = np.nan_to_num(found.dat.data_ro / len(offsets), posinf=0).clip(0)
    return found

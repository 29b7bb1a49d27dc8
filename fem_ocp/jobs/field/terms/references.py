"""Constant coefficients that stand for an enthalpy, and for conduction that is all in `nonlinear_form`.

The multigrid coarsens by the constant matrices. So these go into them, and are taken off the caller's law again.
"""

from typing import Any

import numpy as np
import ufl
from firedrake import Function, FunctionSpace, SpatialCoordinate, TestFunction, derivative, dx
from mpi4py import MPI
from ufl.algorithms import expand_derivatives

from ....data import arguments
from ....data.evaluators import nodal_evaluator
from ....data.snapshots import Snapshot
from ....data.statement import FALLING_ENTHALPY, Statement
from ....data.time_data import START, TimeData, When
from ....forms import kinks
from ....forms.assemblers import VectorAssembler


def with_references(statement: Statement, conducts: bool) -> dict[str, TimeData]:
    """Return the arguments, with a constant part of any enthalpy moved into the capacity.

    If all conduction is in `nonlinear_form`, which then `conducts`, a constant part of it becomes the diffusivity.
    """
    y = statement.y
    data = dict(statement.data)
    v = TestFunction(statement.V)
    volume = dx(domain=statement.mesh)
    if statement.has("enthalpy") or conducts:
        y.dat.data_wo[:] = nodal_evaluator(statement.V)(data["initial_state"].at(START))
    if statement.has("enthalpy"):
        slope = capacity(data["enthalpy"].at(START).source, y)
        data["capacity"] = statement.in_time("capacity", slope, When.ONCE, arguments.expression)
        data["enthalpy"] = data["enthalpy"].rewritten(lambda sample: Snapshot(sample.source - slope * y * v * volume))
    if conducts:
        a = diffusivity(data["nonlinear_form"].at(statement.first_instant()).source, y)
        data["diffusivity"] = data["diffusivity"].rewritten(lambda sample: Snapshot(_plus(sample.source, a)))
        conduction = a * ufl.inner(ufl.grad(y), ufl.grad(v)) * volume
        data["nonlinear_form"] = data["nonlinear_form"].rewritten(lambda sample: Snapshot(sample.source - conduction))
    return data


def _plus(diffusivity: Any, scalar: Function) -> Any:
    shape = diffusivity.ufl_shape
    return diffusivity + (scalar * ufl.Identity(shape[0]) if shape else scalar)


def _by_cells(law: ufl.Form, y: Any, pairs: list[tuple[Any, Any]]) -> Function:
    """Return each cell's mean of the law's derivative, summed over pairs of a direction and a test function."""
    mesh = y.function_space().mesh()
    cells = FunctionSpace(mesh, "DG", 0)
    law = kinks.guarded(kinks.with_fixed_quadrature(law), y)
    q = TestFunction(cells)
    trial = ufl.TrialFunction(y.function_space())
    found = Function(cells)
    slope = law if law.empty() else expand_derivatives(derivative(law, y, trial))
    if len(slope.arguments()) == 2:
        forms = [ufl.replace(slope, {slope.arguments()[0]: q * test, trial: direction}) for direction, test in pairs]
        found.dat.data_wo[:] = VectorAssembler(cells, sum(forms, 0))() / VectorAssembler(cells, q * dx)()
    return found


def capacity(enthalpy: ufl.Form, y: Any) -> Function:
    """Return the capacity by cells, at the values that y has."""
    found = _by_cells(enthalpy, y, [(Function(y.function_space()).assign(1), 1)])
    values = found.dat.data_ro
    if not found.comm.allreduce(((values > 0) & (values < np.inf)).all(), op=MPI.LAND):
        raise ValueError(FALLING_ENTHALPY)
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

"""What kind of function space a caller has given."""

from typing import Any

import numpy as np
import ufl
from firedrake import Constant, Function, FunctionSpace, SpatialCoordinate, assemble, dx
from mpi4py import MPI


def plain_space(space: Any) -> Any:
    """Return a space that stands by itself in the place of a component such as ``W.sub(1)``, with the same nodes."""
    if getattr(space, "component", None) is None and getattr(space, "index", None) is None:
        return space
    plain = FunctionSpace(space.mesh(), space.ufl_element())
    return plain.dual() if ufl.duals.is_dual(space) else plain


def has_point_values(space: Any) -> bool:
    """Return True for the common elements whose unknowns are values at points."""
    element = space.ufl_element()
    families = "Lagrange", "Q", "Discontinuous Lagrange", "DQ", "Real"
    return element.family() in families and element.variant() in (None, "spectral", "equispaced")


def can_interpolate(space: Any) -> bool:
    """Return whether Firedrake's interpolation is right. On an enriched element, it does not even give back 1."""
    if has_point_values(space):
        return True
    if space.value_shape:
        return can_interpolate(plain_space(space.sub(0)))
    try:
        one = Function(space).interpolate(Constant(1))
    except (NotImplementedError, AttributeError):
        return False
    return bool(assemble((one - 1) ** 2 * dx) <= 1e-20 * assemble(1 * dx(domain=space.mesh())))


def is_nodal(space: Any) -> bool:
    """Return whether every degree of freedom is a value at a point: then interpolating commutes with squaring."""
    if has_point_values(space):
        return True
    if space.value_shape:
        return is_nodal(plain_space(space.sub(0)))
    if not can_interpolate(space):
        return False
    mesh = space.mesh()
    size = np.max(mesh.comm.allgather(np.abs(mesh.coordinates.dat.data_ro).max(initial=0)))
    wave = ufl.sin(sum(Constant((7 + k) / size) * x for k, x in enumerate(SpatialCoordinate(mesh))))
    plain, squared = (Function(space).interpolate(each).dat.data_ro for each in (wave, wave**2))
    return bool(mesh.comm.allreduce(abs(plain**2 - squared).max(initial=0) <= 1e-12, op=MPI.LAND))

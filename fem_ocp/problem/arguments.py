"""Checks of a problem's Firedrake and UFL arguments. Each returns the argument in the form that is used later."""

import numbers
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, DirichletBC, Ensemble, Function, assemble, dx
from firedrake.functionspaceimpl import WithGeometry
from mpi4py import MPI
from ufl.algorithms import extract_arguments
from ufl.domain import extract_domains
from ufl.measure import MeasureSum

from ..meshes.tags import describe_tags
from ..system.layout import Members


def function_space(V: Any) -> WithGeometry:
    """Require a scalar continuous space."""
    if not isinstance(V, WithGeometry):
        raise TypeError(f'V must be a function space such as FunctionSpace(mesh, "CG", 1), not {type(V).__name__}.')
    element = V.ufl_element()
    if V.value_shape != ():
        raise ValueError('V is a vector or mixed space; give a scalar one, such as FunctionSpace(mesh, "CG", 1).')
    if element.family() == "Real" or element not in ufl.H1:
        raise ValueError(f'V has the discontinuous element {element.family()}; give a continuous one, such as "CG".')
    if V.boundary_set:
        raise ValueError("V is a restricted space; give the whole space, and its boundary conditions as bcs.")
    return V


def expression(V: WithGeometry, value: Any, name: str, tensor_allowed: bool = False) -> Any:
    """Require a number, Constant, Function or UFL expression on V's mesh."""
    if isinstance(value, np.ndarray | list | tuple) and (tensor_allowed or np.ndim(value) == 0):
        value = value.tolist() if isinstance(value, np.ndarray) else value
        value = ufl.as_tensor(value) if isinstance(value, list | tuple) else value
    if isinstance(value, numbers.Real):
        if not np.isfinite(float(value)):
            raise ValueError(f"{name} is {value}; give finite values, not NaN or infinity.")
        return ufl.as_ufl(float(value))
    if not isinstance(value, ufl.core.expr.Expr) or isinstance(value, ufl.classes.Condition):
        raise TypeError(
            f"{name} must be a real number, Constant, Function or UFL expression, not {type(value).__name__}."
        )
    dimension = V.mesh().geometric_dimension
    if value.ufl_free_indices or value.ufl_shape not in ((), (dimension, dimension) if tensor_allowed else ()):
        wanted = f"a scalar or a {dimension} x {dimension} tensor" if tensor_allowed else "a scalar"
        raise ValueError(f"{name} has shape {value.ufl_shape}; give {wanted}.")
    for terminal in ufl.corealg.traversal.traverse_unique_terminals(value):
        if isinstance(terminal, ufl.Argument):
            raise ValueError(f"{name} contains a test or trial function; give an expression without one.")
        if isinstance(terminal, ufl.Coefficient | ufl.classes.GeometricQuantity):
            _require_mesh(
                V,
                [terminal.function_space().mesh()] if isinstance(terminal, Function) else extract_domains(terminal),
                name,
            )
    return value


def _require_mesh(V: WithGeometry, meshes: Any, name: str) -> None:
    for mesh in meshes:
        if any(part is not V.mesh() for part in mesh.meshes):
            raise ValueError(f"{name} is defined on another mesh than V; interpolate it onto V's mesh first.")


def form(V: WithGeometry, rank: int, value: Any, name: str) -> ufl.Form:
    """Require a linear (rank 1) or bilinear (rank 2) form on V. None and zero give the empty form."""
    if value is None or isinstance(value, numbers.Real) and value == 0 or isinstance(value, ufl.ZeroBaseForm):
        return ufl.Form([])
    wanted = {1: "a linear form such as flux * v * ds(1)", 2: "a bilinear form such as h * u * v * ds(1)"}[rank]
    if not isinstance(value, ufl.Form):
        raise TypeError(f"{name} must be {wanted}, not {type(value).__name__}.")
    # A factor of zero makes UFL drop the test function.
    value = ufl.Form([i for i in value.integrals() if not isinstance(i.integrand(), ufl.classes.Zero)])
    _require_mesh(V, extract_domains(value), name)
    for integral in value.integrals():
        spaces = [argument.function_space() for argument in extract_arguments(integral.integrand())]
        if spaces != [V] * rank:
            raise ValueError(f"{name} must be {wanted}, with u = TrialFunction(V) and v = TestFunction(V).")
        _require_tags(V, integral.integral_type(), integral.subdomain_id(), name)
    return value


def bounds(V: WithGeometry, value: Any) -> list[Any]:
    """Require (lower, upper). Numbers come back as floats, and None as infinity."""
    if not isinstance(value, list | tuple | np.ndarray) or len(value) != 2:
        raise TypeError(f"control_bounds is {value!r}; give a pair (lower, upper), with None for no bound.")
    sides = [infinity if side is None else side for side, infinity in zip(value, (-np.inf, np.inf), strict=True)]
    return [float(side) if isinstance(side, numbers.Real) else expression(V, side, "control_bounds") for side in sides]


def measure(V: WithGeometry, value: Any, name: str) -> tuple[ufl.Measure, ...]:
    """Require a measure on V's mesh, and return the terms of a sum."""
    if not isinstance(value, ufl.Measure | MeasureSum):
        raise TypeError(f"{name} must be a measure such as dx, dx(3) or ds(1), not {type(value).__name__}.")
    if isinstance(value, MeasureSum):
        return tuple(term for part in value._measures for term in measure(V, part, name))
    if value.ufl_domain() is not None:
        _require_mesh(V, [value.ufl_domain()], name)
    _require_tags(V, value.integral_type(), value.subdomain_id(), name)
    return (value(domain=V.mesh()),)


def _require_tags(V: WithGeometry, integral_type: str, ids: Any, name: str) -> None:
    """Firedrake integrates over a tag that marks nothing as over an empty set."""
    if isinstance(ids, str):
        return
    label = "Cell Sets" if integral_type in ("cell", "exterior_facet_top", "exterior_facet_bottom") else "Face Sets"
    for tag in ids if isinstance(ids, tuple) else (ids,):
        count = V.mesh().topology_dm.getStratumSize(label, tag) if tag >= 0 else 1
        if not V.mesh().comm.allreduce(count):
            kind = "cell" if label == "Cell Sets" else "facet"
            raise ValueError(f"{name} uses the tag {tag}, which marks no {kind}. {describe_tags(V.mesh())}")


def boundary_conditions(V: WithGeometry, value: Any, name: str) -> list[DirichletBC]:
    """Require Dirichlet conditions on V that each hold some node."""
    conditions = list(value) if isinstance(value, list | tuple) else [value]
    for condition in conditions:
        if not isinstance(condition, DirichletBC):
            kind = type(condition).__name__
            raise TypeError(f"{name} must be a DirichletBC or a list of them, not {kind}; [] means insulated.")
        _require_mesh(V, [condition.function_space().mesh()], name)
        if condition.function_space() != V:
            raise ValueError(f"{name} is on another function space; make it with DirichletBC(V, ...).")
        for part in condition.sub_domain:
            try:
                count = len(V.boundary_nodes(part)) if not isinstance(part, tuple) else len(condition.nodes)
            except (LookupError, ValueError, TypeError, AssertionError):
                count = 0
            if not V.mesh().comm.allreduce(count):
                raise ValueError(
                    f"{name} has a DirichletBC on {part!r}, which holds no node. {describe_tags(V.mesh())}"
                )
    return conditions


def checked_ensemble(ensemble: Any) -> Any:
    """Require an ensemble or None."""
    if not isinstance(ensemble, Ensemble | None):
        raise TypeError(f"ensemble must be a firedrake.Ensemble, not {type(ensemble).__name__}.")
    return ensemble


def ensemble_members(mesh: Any, ensemble: Any) -> Members:
    """Require an ensemble whose members all have the same mesh, partitioned in the same way."""
    if checked_ensemble(ensemble) is None:
        return Members(MPI.COMM_SELF, mesh.comm)
    if MPI.Comm.Compare(mesh.comm, ensemble.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise ValueError("With an ensemble, V's mesh must be made with comm=ensemble.comm.")
    members = Members(ensemble.ensemble_comm, ensemble.global_comm)
    if not members.agree_on(mesh.coordinates.dat.data_ro):
        raise ValueError(
            "The members of ensemble have different meshes or partitions; make the same meshes on each, in the same "
            "order and after importing fem_ocp, with SCOTCH_PTHREAD_NUMBER unset or 1."
        )
    return members


def require_positive(V: WithGeometry, value: Any, name: str, zero_allowed: bool) -> None:
    """Require a scalar coefficient to be positive, or a tensor to be symmetric and positive semidefinite."""
    if isinstance(value, Constant | ufl.classes.ScalarValue | ufl.classes.Zero) and not value.ufl_shape:
        wrong, skew = float(value) < 0 or (float(value) == 0 and not zero_allowed), False
    elif not value.ufl_shape:
        # Rounding may leave a coefficient that vanishes on the boundary just below zero at nodes there.
        nodal = np.nan_to_num(Function(V).interpolate(value).dat.data_ro, posinf=0, neginf=-1)
        largest = V.mesh().comm.allreduce(abs(nodal).max(initial=0), op=MPI.MAX)
        wrong = V.mesh().comm.allreduce((nodal < -1e-12 * largest).any(), op=MPI.LOR)
        wrong, skew = wrong or _holds_somewhere(V, ufl.lt(value, 0) if zero_allowed else ufl.le(value, 0)), False
    else:
        size = ufl.sqrt(ufl.inner(value, value))
        skew = _holds_somewhere(V, ufl.gt(ufl.inner(ufl.skew(value), ufl.skew(value)), 1e-20 * size**2))
        # The eigenvalues are not negative if the characteristic polynomial's coefficients are not.
        dimension = value.ufl_shape[0]
        invariants = [ufl.tr(value), (ufl.tr(value) ** 2 - ufl.tr(value * value)) / 2, ufl.det(value)][:dimension]
        negative = [ufl.conditional(ufl.lt(c, -1e-14 * size ** (k + 1)), 1, 0) for k, c in enumerate(invariants)]
        wrong = _holds_somewhere(V, ufl.gt(sum(negative), 0))
    if skew:
        raise ValueError(f"{name} is a tensor that is not symmetric; give its symmetric part, and convection as form.")
    if wrong:
        what = "has a negative eigenvalue" if value.ufl_shape else "is negative" + " or zero" * (not zero_allowed)
        raise ValueError(f"{name} {what} somewhere; give one that is positive on the whole mesh.")


def _holds_somewhere(V: WithGeometry, condition: Any) -> bool:
    return bool(assemble(ufl.conditional(condition, 1, 0) * dx(domain=V.mesh(), degree=2)) > 0)

"""Checks of a problem's Firedrake and UFL arguments. Each returns a sample of the argument as it is now."""

import numbers
from collections.abc import Sequence
from copy import copy
from typing import Any

import numpy as np
import ufl
from firedrake import Cofunction, Constant, DirichletBC, Function, assemble
from ufl.algorithms import extract_arguments
from ufl.domain import extract_domains
from ufl.measure import MeasureSum

from ..common.scalars import refuse_units
from ..forms.components import Component
from ..forms.numbering import entries_of_nodes, is_real, mesh_of, stored_size
from ..forms.spaces import plain_space
from ..forms.supports import Support
from ..internals import WithGeometry, given_value, summands
from ..meshes.tags import describe_tags
from .measures import two_sided
from .snapshots import Snapshot, refresh_halos, terminals_of
from .tracing import Traced, traced_number


def function_space(V: Any) -> WithGeometry:
    """Require a continuous space of scalars or vectors, or a mixed one."""
    if not isinstance(V, WithGeometry):
        raise TypeError(f'V must be a function space such as FunctionSpace(mesh, "CG", 1), not {type(V).__name__}.')
    if any(part.boundary_set for part in V):
        raise ValueError("V is a restricted space; give the whole space, and its boundary conditions as bcs.")
    for number, part in enumerate(V):
        name = f"V's component {part.name or number!r}" if len(V) > 1 else "V"
        if part.value_shape and (part.value_shape != (part.block_size,) or is_real(part)):
            raise ValueError(
                f'{name} is neither scalar nor a VectorFunctionSpace of fields, as VectorFunctionSpace(mesh, "CG", 2) '
                "is; give one of those, or a product of them."
            )
        _require_mesh(V, [part.mesh()], name)
    if len(V) > 1:
        return V
    element = V.ufl_element()
    if element.family() == "Real" or element not in ufl.H1:
        raise ValueError(f'V has the discontinuous element {element.family()}; give a continuous one, such as "CG".')
    return plain_space(V)


def expression(
    V: WithGeometry,
    value: Any,
    name: str,
    tensor_allowed: bool = False,
    variables: Sequence[Any] = (),
    shape: tuple[int, ...] = (),
) -> Snapshot:
    """Require a number, Constant, Function or UFL expression on V's mesh. A vector may be given by its entries."""
    refuse_units(value, name)
    if shape:
        value = ufl.zero(*shape) if isinstance(value, numbers.Real) and value == 0 else as_vector(value, shape)
        value = ufl.as_ufl(value) if isinstance(value, numbers.Real) else value
    if isinstance(value, np.generic | np.ndarray | list | tuple) and (tensor_allowed or np.ndim(value) == 0):
        value = value if isinstance(value, list | tuple) else value.tolist()
        value = ufl.as_tensor(value) if isinstance(value, list | tuple) else value
    if isinstance(value, numbers.Real):
        if not np.isfinite(float(value)):
            raise ValueError(f"{name} is {value}; give finite values, not NaN or infinity.")
        return Snapshot(ufl.as_ufl(float(value)))
    if not isinstance(value, ufl.core.expr.Expr) or isinstance(value, ufl.classes.Condition):
        raise TypeError(
            f"{name} must be a real number, Constant, Function or UFL expression, not {type(value).__name__}."
        )
    dimension = mesh_of(V).geometric_dimension
    if value.ufl_free_indices or value.ufl_shape not in (shape, (dimension, dimension) if tensor_allowed else shape):
        wanted = f"a scalar or a {dimension} x {dimension} tensor" if tensor_allowed else "a scalar"
        wanted = f"a vector of {shape[0]} entries" if shape else wanted
        raise ValueError(f"{name} has shape {value.ufl_shape}; give {wanted}.")
    snapshot = _on_mesh(V, value, name, variables)
    if any(isinstance(terminal, ufl.Argument) for terminal in snapshot.terminals):
        raise ValueError(f"{name} contains a test or trial function; give an expression without one.")
    return snapshot


def as_vector(value: Any, shape: tuple[int, ...]) -> Any:
    """Return the entries of a vector with this shape as that vector, and anything else as it is."""
    if shape == (1,) and _is_scalar(value):
        return ufl.as_vector([value])
    entries = value.tolist() if isinstance(value, np.ndarray) else value
    if isinstance(entries, list | tuple) and (len(entries),) == shape and all(map(_is_scalar, entries)):
        return ufl.as_vector(entries)
    return value


def _is_scalar(value: Any) -> bool:
    return isinstance(value, numbers.Real) or isinstance(value, ufl.core.expr.Expr) and not value.ufl_shape


def _on_mesh(V: WithGeometry, value: Any, name: str, variables: Sequence[Any]) -> Snapshot:
    snapshot = Snapshot(value, variables)
    for terminal in snapshot.terminals:
        if isinstance(terminal, Function | Cofunction):
            _require_mesh(V, [terminal.function_space().mesh()], name)
        elif isinstance(terminal, ufl.classes.GeometricQuantity):
            _require_mesh(V, extract_domains(terminal), name)
    if isinstance(value, ufl.Form):
        _require_mesh(V, [integral.ufl_domain() for integral in value.integrals()], name)
    return snapshot


def _require_mesh(V: WithGeometry, meshes: Any, name: str) -> None:
    for mesh in meshes:
        if any(part is not mesh_of(V) for part in mesh.meshes):
            raise ValueError(f"{name} is defined on another mesh than V; interpolate it onto V's mesh first.")


def form(
    V: WithGeometry,
    value: Any,
    name: str,
    ranks: tuple[int, ...],
    wanted: str,
    varies: bool = False,
    variables: Sequence[Any] = (),
) -> Snapshot:
    """Require a form on V whose integrals have any of `ranks`, and some the first unless it `varies` in time.

    None and zero give an empty one.
    """
    refuse_units(value, name)
    if value is None or isinstance(value, numbers.Real) and value == 0 or isinstance(value, ufl.ZeroBaseForm):
        return Snapshot(ufl.Form([]))
    if ranks == (1,) and isinstance(value, ufl.form.BaseForm) and not isinstance(value, ufl.Form):
        # Such as the sum of a form and a Cofunction, or a point source that is not assembled yet.
        refresh_halos(value)
        value = value if isinstance(value, Cofunction) or len(value.arguments()) != 1 else assemble(value)
        if not isinstance(value, Cofunction) or plain_space(value.function_space().dual()) != V:
            raise ValueError(f"{name} must be {wanted}, or a Cofunction on V.dual().")
        return Snapshot(value)
    if not isinstance(value, ufl.Form):
        raise TypeError(f"{name} must be {wanted}, not {type(value).__name__}.")
    # A factor of zero makes UFL drop the test function.
    kept = [each for each in value.integrals() if not isinstance(each.integrand(), ufl.classes.Zero)]
    value, may_lack = ufl.Form(kept), varies or len(kept) < len(value.integrals()) or not kept
    snapshot = _on_mesh(V, value, name, variables)
    arguments = [extract_arguments(integral.integrand()) for integral in value.integrals()]
    is_on_V = all(plain_space(argument.function_space()) == V for some in arguments for argument in some)
    found = {tuple(argument.number() for argument in some) for some in arguments}
    if (
        not is_on_V
        or found - {tuple(range(rank)) for rank in ranks}
        or not (may_lack or tuple(range(ranks[0])) in found)
    ):
        raise ValueError(f"{name} must be {wanted}, with u = TrialFunction(V) and v = TestFunction(V).")
    return snapshot


def support(V: WithGeometry, component: Component, value: Any) -> Support:
    """Require the measure of some tagged cells, on which a component that is a field lives."""
    name = component.key("support")
    parts = summands(value) if isinstance(value, ufl.Measure | MeasureSum) else []
    if not parts or any(each.integral_type() != "cell" or isinstance(each.subdomain_id(), str) for each in parts):
        raise TypeError(f"{name} must be the measure of some tagged cells, such as dx(1) or dx((1, 2)).")
    if component.is_lumped:
        raise ValueError(f'{name} is for a field, and this component is "R"; leave it out.')
    require_tags(V, measure(V, value, name), name)
    tags = np.unique(np.hstack([each.subdomain_id() for each in parts]))
    return Support(component.space, tuple(tags.tolist()))


def measure(
    V: WithGeometry,
    value: Any,
    name: str,
    has_one_rule: bool = False,
    variables: Sequence[Any] = (),
    support: Support | None = None,
) -> Snapshot:
    """Require a measure on V's mesh, which may have a weight, and return it as the integral of its weight.

    With `has_one_rule` its quadrature is the same for every integrand. It leaves out what lies beyond a `support`.
    """
    if isinstance(value, ufl.Measure | MeasureSum):
        parts = summands(value)
        _require_mesh(V, [part.ufl_domain() for part in parts if part.ufl_domain() is not None], name)
        value = sum((1 * part(domain=mesh_of(V)) for part in parts), ufl.Form([]))
    elif not isinstance(value, ufl.Form):
        raise TypeError(f"{name} must be a measure such as dx, ds(1) or r * dx(3), not {type(value).__name__}.")
    if support:
        value = ufl.Form([_within(support, each) for each in value.integrals()])
    if has_one_rule:
        rule = {"quadrature_degree": 2 * max(int(np.max(part.ufl_element().degree())) for part in V) + 2}
        value = ufl.Form([each.reconstruct(metadata=rule | each.metadata()) for each in value.integrals()])
    return form(V, value, name, (0,), "a measure with a weight such as r * dx", variables=variables)


def _within(support: Support, integral: ufl.Integral) -> ufl.Integral:
    inside = support.indicator
    if "interior" in integral.integral_type():
        return integral.reconstruct(integrand=two_sided(integral.integrand(), integral) * ufl.sign(ufl.avg(inside)))
    return integral.reconstruct(integrand=integral.integrand() * inside)


def require_tags(V: WithGeometry, snapshot: Snapshot, name: str) -> None:
    """Require that the tags of a form's integrals mark something. Firedrake would integrate over an empty set."""
    for integral in snapshot.source.integrals() if isinstance(snapshot.source, ufl.Form) else ():
        _require_tags(V, integral.integral_type(), integral.subdomain_id(), name)


def _require_tags(V: WithGeometry, integral_type: str, ids: Any, name: str) -> None:
    if isinstance(ids, str):
        return
    label = "Cell Sets" if integral_type in ("cell", "exterior_facet_top", "exterior_facet_bottom") else "Face Sets"
    for tag in ids if isinstance(ids, tuple) else (ids,):
        count = mesh_of(V).topology_dm.getStratumSize(label, tag) if tag >= 0 else 1
        if not mesh_of(V).comm.allreduce(count):
            kind = "cell" if label == "Cell Sets" else "facet"
            raise ValueError(f"{name} uses the tag {tag}, which marks no {kind}. {describe_tags(mesh_of(V))}")


class BoundaryValues:
    """A sample of Dirichlet conditions, without the nodes that are `left_out`.

    Attributes
    ----------
    values
        Each one's value.
    nodes
        Each one's owned entries, by their places in the data of a Function on V.
    places
        Each one's own space, and the same entries in the data of a Function on that.
    """

    def __init__(self, V: WithGeometry, value: Any, name: str, left_out: Any = ()) -> None:
        self.conditions = list(value) if isinstance(value, list | tuple) else [value]
        self.places: list[tuple[Any, np.ndarray]] = []
        self.nodes: list[np.ndarray] = []
        self.values: list[Snapshot] = []
        self.counts: list[tuple[Any, int | None]] = []
        for condition in self.conditions:
            if not isinstance(condition, DirichletBC):
                kind = type(condition).__name__
                raise TypeError(f"{name} must be a DirichletBC or a list of them, not {kind}; [] means insulated.")
            space = condition.function_space()
            _require_mesh(V, [space.mesh()], name)
            is_entry = space.component is not None and V.value_size > 1
            whole = space.parent if is_entry else space
            if (whole.parent != V or whole.index is None) if len(V) > 1 else plain_space(whole) != V:
                example = "V.sub(0)" if len(V) > 1 else "V"
                raise ValueError(f"{name} is on another function space; make it with DirichletBC({example}, ...).")
            counts = [_node_count(space, condition, part) for part in condition.sub_domain]
            self.counts += zip(condition.sub_domain, counts, strict=True)
            nodes = condition.nodes if None not in counts else np.zeros(0, int)
            own = entries_of_nodes(nodes[nodes < space.node_set.size], space)
            entries = own if whole is space else own * whole.block_size + space.component
            entries = entries + sum(map(stored_size, list(V)[: whole.index if len(V) > 1 else 0]))
            is_kept = ~np.isin(entries, left_out)
            self.nodes.append(entries[is_kept])
            self.places.append((plain_space(space), own[is_kept]))
            refresh_halos(given_value(condition))
            self.values.append(_boundary_value(condition))
        self.all_nodes = np.unique(np.concatenate([np.zeros(0, int), *self.nodes]))

    def has_nodes_of(self, other: "BoundaryValues") -> bool:
        """Return whether another has the same conditions on this rank, whatever their values."""
        return self.counts == other.counts and all(map(np.array_equal, self.nodes, other.nodes))

    def equals(self, other: "BoundaryValues") -> bool:
        """Whether nodes and values are the same on this rank."""
        return all(map(Snapshot.equals, self.values, other.values)) and self.has_nodes_of(other)

    def resembles(self, other: "BoundaryValues") -> bool:
        """Whether another stands for the same on this rank."""
        return all(map(Snapshot.resembles, self.values, other.values)) and self.has_nodes_of(other)

    @property
    def traced(self) -> list[Traced]:
        """Those of its values' numbers that depend on a symbolic t."""
        return [number for each in self.values for number in each.traced]

    def replayed(self, replay: list[Any]) -> list[Any]:
        """Return its values' numbers in a replay of its trace."""
        return [number for each in self.values for number in each.replayed(replay)]

    def at(self, replay: list[Any]) -> "BoundaryValues":
        """Return it at the time of a replay of its trace."""
        other = copy(self)
        other.values = [each.at(replay) for each in self.values]
        return other

    @property
    def fingerprint(self) -> np.ndarray:
        """Those of its values."""
        return np.concatenate([np.zeros(0), *(each.fingerprint for each in self.values)])

    @property
    def shared(self) -> np.ndarray:
        """Those of its numbers that every rank has."""
        return np.concatenate([np.zeros(0), *(each.shared for each in self.values)])

    def require_nodes(self, name: str) -> None:
        """Require that each part of each condition holds some node."""
        for part, count in self.counts:
            mesh = self.conditions[0].function_space().mesh()
            if not mesh.comm.allreduce(count or 0):
                raise ValueError(f"{name} has a DirichletBC on {part!r}, which holds no node. {describe_tags(mesh)}")


def _boundary_value(condition: DirichletBC) -> Snapshot:
    """Return an expression in t as it was given, and anything else as Firedrake has it."""
    given = given_value(condition)
    is_number = isinstance(given, ufl.core.expr.Expr) and not extract_domains(given)
    has_time = any(isinstance(each, Constant) and traced_number(each) is not None for each in terminals_of(given))
    return Snapshot(given if is_number or has_time else ufl.as_ufl(condition.function_arg))


def _node_count(V: WithGeometry, condition: DirichletBC, part: Any) -> int | None:
    try:
        return len(V.boundary_nodes(part)) if not isinstance(part, tuple) else len(condition.nodes)
    except (LookupError, ValueError, TypeError, AssertionError, AttributeError):
        return None

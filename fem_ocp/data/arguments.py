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
from ..forms.numbering import mesh_of, stored_size
from ..forms.spaces import plain_space
from ..internals import WithGeometry, given_value, summands
from ..meshes.tags import describe_tags
from .snapshots import Snapshot, refresh_halos, terminals_of
from .tracing import Traced, traced_number


def function_space(V: Any) -> WithGeometry:
    """Require a scalar continuous space, or a mixed one of scalar components."""
    if not isinstance(V, WithGeometry):
        raise TypeError(f'V must be a function space such as FunctionSpace(mesh, "CG", 1), not {type(V).__name__}.')
    if any(part.boundary_set for part in V):
        raise ValueError("V is a restricted space; give the whole space, and its boundary conditions as bcs.")
    if len(V) > 1:
        for number, part in enumerate(V):
            if part.value_shape != ():
                raise ValueError(
                    f"V has the vector-valued component {part.name or number!r}; give a scalar space for each entry."
                )
            _require_mesh(V, [part.mesh()], f"V's component {part.name or number!r}")
        return V
    element = V.ufl_element()
    if V.value_shape != ():
        raise ValueError(
            'V is a vector space; give a scalar one such as FunctionSpace(mesh, "CG", 1), or their product.'
        )
    if element.family() == "Real" or element not in ufl.H1:
        raise ValueError(f'V has the discontinuous element {element.family()}; give a continuous one, such as "CG".')
    return plain_space(V)


def expression(
    V: WithGeometry, value: Any, name: str, tensor_allowed: bool = False, variables: Sequence[Any] = ()
) -> Snapshot:
    """Require a number, Constant, Function or UFL expression on V's mesh."""
    refuse_units(value, name)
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
    if value.ufl_free_indices or value.ufl_shape not in ((), (dimension, dimension) if tensor_allowed else ()):
        wanted = f"a scalar or a {dimension} x {dimension} tensor" if tensor_allowed else "a scalar"
        raise ValueError(f"{name} has shape {value.ufl_shape}; give {wanted}.")
    snapshot = _on_mesh(V, value, name, variables)
    if any(isinstance(terminal, ufl.Argument) for terminal in snapshot.terminals):
        raise ValueError(f"{name} contains a test or trial function; give an expression without one.")
    return snapshot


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


def measure(
    V: WithGeometry, value: Any, name: str, has_one_rule: bool = False, variables: Sequence[Any] = ()
) -> Snapshot:
    """Require a measure on V's mesh, which may have a weight, and return it as the integral of its weight.

    With `has_one_rule` its quadrature is the same for every integrand.
    """
    if isinstance(value, ufl.Measure | MeasureSum):
        parts = summands(value)
        _require_mesh(V, [part.ufl_domain() for part in parts if part.ufl_domain() is not None], name)
        value = sum((1 * part(domain=mesh_of(V)) for part in parts), ufl.Form([]))
    elif not isinstance(value, ufl.Form):
        raise TypeError(f"{name} must be a measure such as dx, ds(1) or r * dx(3), not {type(value).__name__}.")
    if has_one_rule:
        rule = {"quadrature_degree": 2 * max(int(np.max(part.ufl_element().degree())) for part in V) + 2}
        value = ufl.Form([each.reconstruct(metadata=rule | each.metadata()) for each in value.integrals()])
    return form(V, value, name, (0,), "a measure with a weight such as r * dx", variables=variables)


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
    components, values
        Each one's component of V, and its value there.
    nodes
        Each one's owned nodes, by their places in the data of a Function on V.
    """

    def __init__(self, V: WithGeometry, value: Any, name: str, left_out: Any = ()) -> None:
        self.conditions = list(value) if isinstance(value, list | tuple) else [value]
        self.components: list[int] = []
        self.nodes: list[np.ndarray] = []
        self.values: list[Snapshot] = []
        self.counts: list[tuple[Any, int | None]] = []
        for condition in self.conditions:
            if not isinstance(condition, DirichletBC):
                kind = type(condition).__name__
                raise TypeError(f"{name} must be a DirichletBC or a list of them, not {kind}; [] means insulated.")
            space = condition.function_space()
            _require_mesh(V, [space.mesh()], name)
            if (space.parent != V or space.index is None) if len(V) > 1 else plain_space(space) != V:
                example = "V.sub(0)" if len(V) > 1 else "V"
                raise ValueError(f"{name} is on another function space; make it with DirichletBC({example}, ...).")
            self.components.append(space.index if len(V) > 1 else 0)
            counts = [_node_count(space, condition, part) for part in condition.sub_domain]
            self.counts += zip(condition.sub_domain, counts, strict=True)
            nodes = condition.nodes if None not in counts else np.zeros(0, int)
            nodes = nodes[nodes < stored_size(space)] + sum(map(stored_size, list(V)[: self.components[-1]]))
            self.nodes.append(nodes[~np.isin(nodes, left_out)])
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

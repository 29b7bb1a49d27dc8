"""The refusal of convection that is typed into `form`, where the mesh is too coarse for it."""

from itertools import product
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, Function, FunctionSpace, TensorFunctionSpace, TestFunction, dx
from mpi4py import MPI
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_type
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.corealg.multifunction import MultiFunction

from ..data.evaluators import frozen
from ..data.snapshots import Snapshot
from ..forms import orders
from ..forms.affine import bilinear_part
from ..forms.assemblers import VectorAssembler
from ..forms.components import Component
from ..forms.convection import crossing_metric
from .posing import Posing

#: Beyond this cell Péclet number, plain Galerkin convection oscillates by tens of per cent.
MOST_PECLET = 2
#: A form that varies is tried at so many of its times.
MOST_SAMPLES = 8
CELL_SIZES = (
    classes.CellDiameter,
    classes.CellVolume,
    classes.Circumradius,
    classes.MinCellEdgeLength,
    classes.MaxCellEdgeLength,
    classes.Jacobian,
    classes.JacobianInverse,
)


def refuse_unstable_wind(posing: Posing, x: np.ndarray) -> None:
    """Raise if `form` convects a component too fast, for the variables' values x and without any stabilisation."""
    statement, samples = posing.statement, posing.assembled(x).samples
    forms = [each for each in samples.distinct("form") if each.has((classes.Grad, classes.Div, classes.NablaGrad))]
    if not forms:
        return
    amplitudes = x[posing.variables.amplitude_places]
    fastest = dict(zip(statement.actuators, amplitudes[abs(amplitudes).argmax(axis=0)].diagonal(), strict=True))
    dials = {dial: Constant(fastest[name]) for name, dial in statement.dials.items()}
    for place in np.unique(np.linspace(0, len(forms) - 1, min(MOST_SAMPLES, len(forms))).astype(int)):
        form = expand_derivatives(bilinear_part(frozen(forms[place])))
        form = ufl.replace(form, dials) if dials else form
        for component in (each for each in statement.components if each.diffuses):
            key = component.key("diffusivity")
            diffusivity = samples.distinct(key)[0].with_values() if key in samples else Snapshot(ufl.zero())
            peclet = max(_peclet(form, entry, diffusivity) for entry in component.entries)
            if peclet > MOST_PECLET * (1 + 1e-9):
                raise ValueError(
                    f"form convects {component.key('the state')} at a cell Péclet number of {peclet:.3g}. Above "
                    f"{MOST_PECLET} that oscillates, unless it is stabilised. Take the term out and give its wind as "
                    "velocity, which is; or refine the mesh."
                )


class _Probe(MultiFunction):
    """Gives one entry of the test and of the trial function a value of one, or a slope of one along an axis."""

    expr = MultiFunction.reuse_if_untouched

    def __init__(self, entry: int, axes: tuple[int | None, int | None]) -> None:
        super().__init__()
        self._entry = entry
        self._axes = axes

    def _unit(self, node: Any, argument: Any, axis: int | None) -> Any:
        values = np.zeros(node.ufl_shape)
        if self._axes[argument.number()] == axis:
            values[(self._entry,) * len(argument.ufl_shape) + (axis,) * (axis is not None)] = 1
        return ufl.as_tensor(values.tolist()) if node.ufl_shape else ufl.as_ufl(float(values))

    def argument(self, node: Any) -> Any:
        return self._unit(node, node, None)

    def grad(self, node: Any) -> Any:
        (operand,) = node.ufl_operands
        if not extract_type(operand, ufl.Argument):
            return node
        axis = self._axes[operand.number()] if isinstance(operand, ufl.Argument) else None
        return ufl.zero(*node.ufl_shape) if axis is None else self._unit(node, operand, axis)


def _own_terms(form: ufl.Form, entry: int) -> list[tuple[ufl.Integral, orders.Product]]:
    """Return the terms that join an entry to itself, each with its integral."""
    terms = ((each, factors) for each in form.integrals() for factors in orders.products(each, None))
    return [(each, factors) for each, factors in terms if all(one.entry in (None, entry) for one in factors)]


def _peclet(form: ufl.Form, component: Component, diffusivity: Snapshot) -> float:
    """Return the largest cell Péclet number of a scalar component, or zero if it has a stabilisation."""
    terms = _own_terms(form, component.first)
    slopes = [[orders.order_of(factors, role) for role in (orders.TEST, orders.TRIAL)] for _, factors in terms]
    if not any(sorted(each) == [0, 1] for each in slopes):
        return 0.0
    for each, factors in terms:
        is_mesh_dependent = "interior" in each.integral_type() or extract_type(each.integrand(), CELL_SIZES)
        if orders.conducts(factors) and is_mesh_dependent:
            return 0.0
    mesh = component.space.mesh()
    cells, axes = FunctionSpace(mesh, "DG", 0), range(mesh.geometric_dimension)
    rule = {"quadrature_degree": 2}
    in_cells = ufl.Form([each.reconstruct(metadata=rule) for each in form.integrals_by_type("cell")])

    def by_cells(weights: ufl.Form) -> np.ndarray:
        tested = [each.reconstruct(integrand=each.integrand() * TestFunction(cells)) for each in weights.integrals()]
        return VectorAssembler(cells, ufl.Form(tested))()

    def probed(*chosen: int | None) -> np.ndarray:
        return by_cells(map_integrand_dags(_Probe(component.first, chosen), in_cells))  # type: ignore[arg-type]

    volumes = by_cells(1 * dx(mesh))
    wind = np.array([probed(None, k) - probed(k, None) for k in axes]).T / volumes[:, None]
    in_form = np.array([probed(*pair) for pair in product(axes, axes)]).T / volumes[:, None]
    in_form = in_form.reshape(len(volumes), len(axes), len(axes))
    given = frozen(diffusivity) * ufl.Identity(len(axes))
    conduction, metric = (
        Function(TensorFunctionSpace(mesh, "DG", 0)).interpolate(each).dat.data_ro.reshape(in_form.shape)
        for each in (given, crossing_metric(mesh))
    )

    def along(tensors: np.ndarray) -> np.ndarray:
        return np.asarray(np.einsum("ci,cij,cj->c", wind, tensors, wind))

    squares = (wind**2).sum(axis=1)
    trace = in_form.trace(axis1=1, axis2=2)
    is_streamline_diffusion = (len(axes) > 1) & (trace > 0) & (along(in_form) > 0.9 * trace * squares)
    damping = 2 * along(conduction + in_form) * np.sqrt(along(metric)) * component.degree
    with np.errstate(all="ignore"):
        numbers = np.where((squares > 0) & ~is_streamline_diffusion, squares**2 / damping, 0)
    return float(mesh.comm.allreduce(np.nan_to_num(numbers).max(initial=0), op=MPI.MAX))

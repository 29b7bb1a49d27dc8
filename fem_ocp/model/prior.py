"""The prior of all variables: the unknowns' own, and a control field's bounds and metric."""

import numpy as np
import scipy.sparse as sparse
from firedrake import TestFunction, TrialFunction

from ..common.priors import Prior
from ..data.evaluators import frozen
from ..data.measures import integral
from ..forms.assemblers import whole_matrix
from ..forms.components import Component
from ..optimisers.metric import Field
from ..stepping.variables import Variable
from ..time.grid import Grid
from .library import ROUNDING
from .limits import nodal_bounds
from .posing import Posing


def prior_of_variables(posing: Posing) -> tuple[Prior, list[Field]]:
    """Return the prior of all variables, and the metrics of those that are fields."""
    given = posing.unknowns.prior
    extra = posing.variables.size - len(posing.unknowns.start)
    matrix = sparse.csr_array(sparse.block_diag([given.matrix, sparse.csr_array((extra, extra))]))
    lower = np.append(given.lower, np.full(extra, -np.inf))
    upper = np.append(given.upper, np.full(extra, np.inf))
    fields = list(posing.unknowns.fields)
    controls = [each for each in posing.variables if each.is_by_step and each.numbering]
    for variable, component in zip(controls, posing.statement.controlled, strict=False):
        mass = _mass_diagonal(posing, component)
        acts = mass > ROUNDING * mass.max()
        lower[variable.place], upper[variable.place] = _control_bounds(posing, variable, component, acts)
        metric = np.outer(np.diff(posing.samples.times), np.where(acts, mass, 1)).ravel()
        fields.append(Field(variable.place, sparse.diags_array(metric, format="csr"), is_part=False))
    mean = np.pad(given.mean, (0, extra))
    price = np.pad(given.price, (0, extra))
    return Prior(mean=mean, matrix=matrix, price=price, lower=lower, upper=upper), fields


def _mass_diagonal(posing: Posing, component: Component) -> np.ndarray:
    """Return the diagonal of the mass matrix on a component's control measure, for the nodes of all ranks."""
    space = component.space
    measure = frozen(posing.samples.first(component.key("control_measure")))
    return whole_matrix(space, integral(TrialFunction(space) * TestFunction(space), measure)).diagonal()


def _control_bounds(posing: Posing, variable: Variable, component: Component, acts: np.ndarray) -> np.ndarray:
    """Return a control field's bounds as (side, entry). They hold it at zero where J leaves it out."""
    assert variable.numbering is not None
    statement, numbering = posing.statement, variable.numbering
    bounds = np.empty((2, statement.steps, len(acts)))
    bounds[0], bounds[1] = -np.inf, np.inf
    if component in statement.by_components("control_bounds"):
        grid = Grid(statement.scheme, posing.samples.steps)
        my_nodes = np.flatnonzero(acts[numbering.numbers[numbering.owned]])
        my_bounds = nodal_bounds(
            posing.library, posing.samples, component.key("control_bounds"), component, my_nodes, grid, grid.standing
        )
        for side, values in zip(bounds, my_bounds, strict=True):
            side[:, acts] = np.hstack(numbering.comm.allgather(values))
    unpaid = slice(statement.steps - (not statement.pays_last_step(posing.samples)), None)
    bounds[:, unpaid] = np.clip(0, *bounds[:, unpaid])
    bounds[:, :, ~acts] = 0
    return bounds.reshape(2, -1)

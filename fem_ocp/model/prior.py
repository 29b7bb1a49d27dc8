"""The prior of all variables: the unknowns' own, and a control field's bounds and metric."""

import numpy as np
import scipy.sparse as sparse

from ..common.priors import Prior
from ..forms.components import Component
from ..optimisers.metric import ControlField, Field
from ..stepping.variables import Variable
from ..time.grid import Grid
from .field_costs import FieldCosts
from .library import ROUNDING
from .limits import nodal_bounds
from .posing import Posing


def prior_of_variables(posing: Posing) -> tuple[Prior, list[Field]]:
    """Return the prior of all variables, and the metrics of those that are fields."""
    given = posing.unknowns.prior
    extra = posing.variables.size - len(posing.unknowns.start)
    size = posing.variables.size
    squares = {name: _placed(each, 0, size) for name, each in given.squares.items()}
    lower = np.append(given.lower, np.full(extra, -np.inf))
    upper = np.append(given.upper, np.full(extra, np.inf))
    magnitudes = np.zeros(size)
    fields: list[Field] = list(posing.unknowns.fields)
    controls = [each for each in posing.variables if each.is_by_step and each.numbering]
    for variable, component in zip(controls, posing.statement.controlled, strict=False):
        costs = FieldCosts(posing.statement, posing.samples, component)
        mass = costs.mass.diagonal()
        acts = mass > ROUNDING * mass.max()
        lower[variable.place], upper[variable.place] = _control_bounds(posing, variable, component, acts)
        magnitudes[variable.place] = costs.magnitudes.ravel()
        for name, pair in costs.squares.items():
            squares[name] = squares.get(name, 0) + _placed(sparse.kron(*pair), variable.place.start, size)
        fields.append(ControlField(variable.place, costs.mass, costs.stiffness, *costs.modes()))
    mean = np.pad(given.mean, (0, extra))
    price = np.pad(given.price, (0, extra))
    return Prior(mean, squares, price, lower, upper, magnitudes if magnitudes.any() else None), fields


def _placed(block: sparse.sparray, first: int, size: int) -> sparse.csr_array:
    """Return the matrix of some size that has a block on its diagonal, from the `first` row on."""
    entries = block.tocoo()
    return sparse.csr_array((entries.data, (entries.row + first, entries.col + first)), (size, size))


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

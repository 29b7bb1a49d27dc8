"""The unknowns as one vector that every rank has, the Constants first, with their bounds and their terms of J."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sparse
import ufl
from firedrake import (
    Constant,
    Function,
    SpatialCoordinate,
    TestFunction,
    TrialFunction,
    VectorFunctionSpace,
    dS_h,
    dS_v,
    dx,
)

from ..common.collective import require_same
from ..common.priors import Prior
from ..common.scalars import positive_number, real_number
from ..data import arguments
from ..data.evaluators import nodal_evaluator
from ..data.statement import Statement
from ..data.unknowns import Unknown
from ..forms.assemblers import whole_matrix
from ..forms.spaces import is_nodal, plain_space
from ..optimisers.metric import FittedField


def _smoothing(space: Any) -> ufl.Form:
    """Return ∫∇m·∇n, with the jumps between cells in the gradient's place where the space has them."""
    mesh = space.mesh()
    m = TrialFunction(space)
    n = TestFunction(space)
    form = ufl.inner(ufl.grad(m), ufl.grad(n)) * dx(domain=mesh)
    if space.ufl_element() in ufl.H1:
        return form
    centres = Function(VectorFunctionSpace(mesh, "DG", 0)).interpolate(SpatialCoordinate(mesh))
    apart = centres("+") - centres("-")
    facets = dS_v + dS_h if mesh.extruded else ufl.dS
    return form + ufl.jump(m) * ufl.jump(n) / ufl.sqrt(ufl.inner(apart, apart)) * facets


class UnknownVector:
    """A problem's unknowns as they are now. The terms of those that are `counted_elsewhere` are left out of its J.

    Attributes
    ----------
    places
        By name, the entries in the vector.
    numbers
        How many Constants there are.
    fields
        The Functions' metrics.
    """

    def __init__(self, statement: Statement, counted_elsewhere: Collection[str] = ()) -> None:
        self._statement = statement
        self._comm = statement.mesh.comm
        self.unknowns = dict(sorted(statement.unknowns.items(), key=lambda item: isinstance(item[1].value, Function)))
        self.numbers = sum(isinstance(each.value, Constant) for each in self.unknowns.values())
        self.places: dict[str, slice] = {}
        self.fields: list[FittedField] = []
        self._mine: dict[str, slice] = {}
        columns = [np.zeros((5, 0))]
        blocks = [sparse.csr_array((0, 0))]
        first = 0
        for name, each in self.unknowns.items():
            own = self._columns(each, f"unknowns[{name!r}]")
            size = own.shape[1]
            self.places[name] = slice(first, first + size)
            first += size
            share = 0.0 if name in counted_elsewhere else 1.0
            own[-1] *= share  # the price
            columns.append(own)
            blocks.append(self._regularisation(name, each) * share)
        self.start, lower, upper, mean, price = np.hstack(columns)
        matrix = sparse.csr_array(sparse.block_diag(blocks))
        self.prior = Prior(mean=mean, squares={"priors": matrix}, price=price, lower=lower, upper=upper)

    def _columns(self, unknown: Unknown, key: str) -> np.ndarray:
        """Return an unknown's start, its two bounds, its prior and its price."""
        start = self._nodal(unknown.value, unknown.value, key, np.nan)
        lower = self._nodal(unknown.value, unknown.bounds[0], f"{key}.bounds[0]", -np.inf)
        upper = self._nodal(unknown.value, unknown.bounds[1], f"{key}.bounds[1]", np.inf)
        mean = self._nodal(unknown.value, unknown.prior, f"{key}.prior", start)
        price = np.full(len(start), real_number(unknown.price, f"{key}.price"))
        if not (np.isfinite([start, mean, price]).all() and (lower <= upper).all()):
            raise ValueError(f"{key} has a NaN, or a lower bound above the upper one; give finite numbers in order.")
        if price.any() and isinstance(unknown.value, Function):
            raise ValueError(
                f"{key}.price is for a Constant; leave it out, or give a state_cost that reads the Function."
            )
        columns = np.array([start, lower, upper, mean, price])
        weights = [real_number(getattr(unknown, part), f"{key}.{part}") for part in ("weight", "smoothing")]
        require_same(self._comm, key, columns.tobytes() + np.array(weights).tobytes())
        return columns

    def _regularisation(self, name: str, unknown: Unknown) -> sparse.csr_array:
        key = f"unknowns[{name!r}]"
        weight = positive_number(unknown.weight, f"{key}.weight", zero_allowed=True)
        smoothing = positive_number(unknown.smoothing, f"{key}.smoothing", zero_allowed=True)
        if isinstance(unknown.value, Constant):
            if smoothing:
                raise ValueError(f"{key}.smoothing is for a Function; leave it out, or give a weight.")
            return sparse.csr_array([[weight]])
        space = plain_space(unknown.value.function_space())
        if any(side is not None for side in unknown.bounds) and not is_nodal(space):
            raise ValueError(f'{key}.bounds hold at nodes, and its element has none; use "CG" or "DG".')
        mass = whole_matrix(space, TrialFunction(space) * TestFunction(space) * dx)
        matrix = weight * mass
        if smoothing:
            matrix = matrix + smoothing * whole_matrix(space, _smoothing(space))
        # Smoothing alone leaves the mean free, which then counts as the longest wave does.
        length = mass.sum() ** (1 / space.mesh().topological_dimension)
        mean_weight = 0.0 if weight else (smoothing / length**2 or 1)
        self.fields.append(FittedField(self.places[name], matrix + mean_weight * mass, is_part=weight > 0))
        counts = self._comm.allgather(space.dof_dset.size)
        self._mine[name] = slice(sum(counts[: self._comm.rank]), sum(counts[: self._comm.rank + 1]))
        return sparse.csr_array(matrix)

    def _nodal(self, like: Any, given: Any, name: str, absent: Any) -> np.ndarray:
        size = 1 if isinstance(like, Constant) else like.function_space().dim()
        if given is None:
            return np.asarray(np.broadcast_to(absent, size))
        if isinstance(like, Constant) or not isinstance(given, ufl.core.expr.Expr):
            return np.full(size, real_number(given, name))
        if given is like:
            return self._gathered(like.dat.data_ro)
        sample = arguments.expression(self._statement.V, given, name)
        return self._gathered(nodal_evaluator(plain_space(like.function_space()))(sample))

    def _gathered(self, owned: np.ndarray) -> np.ndarray:
        return np.concatenate(self._comm.allgather(owned))

    def assign(self, x: np.ndarray) -> None:
        """Give the caller's Constants and Functions these values."""
        for name, each in self.unknowns.items():
            if isinstance(each.value, Constant):
                each.value.assign(x[self.places[name]].item())
            else:
                each.value.dat.data_wo[:] = x[self.places[name]][self._mine[name]]

    @contextmanager
    def restored(self) -> Iterator[None]:
        """After the block, the unknowns have their starting values again."""
        try:
            yield
        finally:
            self.assign(self.start)

    def vector(self, estimates: dict[str, np.ndarray]) -> np.ndarray:
        """Return the vector from each unknown's number or owned entries."""
        return np.concatenate(
            [self._gathered(estimates[name]) if name in self._mine else estimates[name] for name in self.unknowns]
        )

    def estimates(self, x: np.ndarray) -> dict[str, Any]:
        """Return a vector's values by name, as floats and new Functions."""
        found: dict[str, Any] = {}
        for name, each in self.unknowns.items():
            if isinstance(each.value, Constant):
                found[name] = x[self.places[name]].item()
            else:
                found[name] = Function(plain_space(each.value.function_space()), name=name)
                found[name].dat.data_wo[:] = self.owned(name, x)
        return found

    def owned(self, name: str, x: np.ndarray) -> np.ndarray:
        """Return this rank's entries of a Function."""
        return np.asarray(x[self.places[name]][self._mine[name]])

    def present(self) -> np.ndarray:
        """Return the unknowns' present values as one vector."""
        return np.concatenate(
            [np.zeros(0), *(self._nodal(each.value, each.value, name, np.nan) for name, each in self.unknowns.items())]
        )

"""The unknowns as one vector that every rank has, with their bounds and their terms of J."""

from collections.abc import Iterator, Mapping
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
    assemble,
    dS_h,
    dS_v,
    dx,
)

from ...common.scalars import positive_number, real_number
from ...solvers.estimation import Space
from ..assembly.evaluators import nodal_evaluator
from ..data import arguments
from ..data.spaces import is_nodal
from ..data.unknowns import Unknown


def _whole(form: ufl.Form) -> sparse.csr_array:
    matrix = assemble(form, mat_type="aij").petscmat
    mine = sparse.csr_array(matrix.getValuesCSR()[::-1], (matrix.local_size[0], matrix.size[1]))
    return sparse.csr_array(sparse.vstack(matrix.comm.tompi4py().allgather(mine)))


def _smoothing(space: Any) -> ufl.Form:
    """Return ∫∇m·∇n, with the jumps between cells in the gradient's place where the space has them."""
    m, n, mesh = TrialFunction(space), TestFunction(space), space.mesh()
    form = ufl.inner(ufl.grad(m), ufl.grad(n)) * dx
    if space.ufl_element() in ufl.H1:
        return form
    centres = Function(VectorFunctionSpace(mesh, "DG", 0)).interpolate(SpatialCoordinate(mesh))
    apart = centres("+") - centres("-")
    facets = dS_v + dS_h if mesh.extruded else ufl.dS
    return form + ufl.jump(m) * ufl.jump(n) / ufl.sqrt(ufl.inner(apart, apart)) * facets


class Priors:
    """The unknowns as they are now, the Constants first.

    Attributes
    ----------
    places
        By name, the entries in the vector.
    """

    def __init__(self, unknowns: Mapping[str, Unknown], V: Any) -> None:
        self.unknowns = dict(sorted(unknowns.items(), key=lambda item: isinstance(item[1].value, Function)))
        self._V, self._comm, self.places, self._mine = V, V.mesh().comm, dict[str, slice](), dict[str, slice]()
        rows, blocks, metrics, first = [], [], [], 0
        for name, each in self.unknowns.items():
            key, is_number = f"unknowns[{name!r}]", isinstance(each.value, Constant)
            start = self._nodal(each.value, each.value, key, np.nan)
            others = zip(
                (*each.bounds, each.prior), ("bounds[0]", "bounds[1]", "prior"), (-np.inf, np.inf, start), strict=True
            )
            rows.append(
                [start, *(self._nodal(each.value, given, f"{key}.{part}", absent) for given, part, absent in others)]
            )
            if not (np.isfinite([start, rows[-1][3]]).all() and (rows[-1][1] <= rows[-1][2]).all()):
                raise ValueError(
                    f"{key} has a NaN, or a lower bound above the upper one; give finite numbers in order."
                )
            self.places[name], first = slice(first, first + len(start)), first + len(start)
            weight, smoothing = (
                positive_number(getattr(each, part), f"{key}.{part}", True) for part in ("weight", "smoothing")
            )
            if is_number and smoothing:
                raise ValueError(f"{key}.smoothing is for a Function; leave it out, or give a weight.")
            if is_number:
                blocks.append(sparse.csr_array([[weight]]))
                continue
            space = each.value.function_space()
            if any(side is not None for side in each.bounds) and not is_nodal(space):
                raise ValueError(f'{key}.bounds hold at nodes, and its element has none; use "CG" or "DG".')
            mass = _whole(TrialFunction(space) * TestFunction(space) * dx)
            blocks.append(weight * mass + smoothing * _whole(_smoothing(space)) if smoothing else weight * mass)
            # Smoothing alone leaves the mean free, which then counts as the longest wave does.
            length = mass.sum() ** (1 / V.mesh().topological_dimension)
            metrics.append(
                (self.places[name], blocks[-1] + (not weight) * (smoothing / length**2 or 1) * mass, weight > 0)
            )
            counts = self._comm.allgather(space.dof_dset.size)
            self._mine[name] = slice(sum(counts[: self._comm.rank]), sum(counts[: self._comm.rank + 1]))
        numbers, regularisation = len(blocks) - len(metrics), sparse.csr_array(sparse.block_diag(blocks))
        start, lower, upper, prior = map(np.concatenate, zip(*rows, strict=True))
        self.space = Space(numbers, start, lower, upper, prior, regularisation, metrics)

    def _nodal(self, like: Any, given: Any, name: str, absent: Any) -> np.ndarray:
        size = 1 if isinstance(like, Constant) else like.function_space().dim()
        if given is None:
            return np.asarray(np.broadcast_to(absent, size))
        if isinstance(like, Constant) or not isinstance(given, ufl.core.expr.Expr):
            return np.full(size, real_number(given, name))
        if given is like:
            return self.gathered(like.dat.data_ro)
        return self.gathered(nodal_evaluator(like.function_space())(arguments.expression(self._V, given, name)))

    def gathered(self, owned: np.ndarray) -> np.ndarray:
        """Return a Function's entries on all ranks."""
        return np.concatenate(self._comm.allgather(owned))

    def assign(self, values: np.ndarray) -> None:
        """Give the caller's Constants and Functions these values."""
        for name, each in self.unknowns.items():
            if isinstance(each.value, Constant):
                each.value.assign(values[self.places[name]].item())
            else:
                each.value.dat.data_wo[:] = values[self.places[name]][self._mine[name]]

    @contextmanager
    def restored(self) -> Iterator[None]:
        """After the block, they have their starting values again."""
        try:
            yield
        finally:
            self.assign(self.space.start)

    def present(self) -> np.ndarray:
        """Return their values."""
        return np.concatenate(
            [self._nodal(each.value, each.value, name, np.nan) for name, each in self.unknowns.items()]
        )

    def vector(self, estimates: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return the vector from each one's number or owned entries."""
        return np.concatenate(
            [self.gathered(estimates[name]) if name in self._mine else estimates[name] for name in self.unknowns]
        )

    def estimates(self) -> dict[str, Any]:
        """Return their values as floats and new Functions."""
        return {
            name: float(each.value) if isinstance(each.value, Constant) else Function(each.value, name=name)
            for name, each in self.unknowns.items()
        }

    def objective_parts(self) -> dict[str, float]:
        """Return their term of J, if they have one."""
        offset, matrix = self.present() - self.space.prior, self.space.regularisation
        return {"priors": float(offset @ (matrix @ offset) / 2)} if matrix.count_nonzero() else {}

"""Forms that read their Functions and Constants as those are at each call."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sparse
import ufl
from firedrake import Cofunction
from mpi4py import MPI

from ..internals import added_to_owners, constants_of
from .corners import BASIS_VALUES, AtCorner, Corners
from .generation import Input, kernels_of
from .loops import Loop
from .numbering import Numbering, entries_of_nodes, is_real
from .regions import Domain, Region


def is_empty(form: Any, rank: int) -> bool:
    """A factor of zero makes UFL drop the arguments."""
    return not isinstance(form, ufl.Form) or form.empty() or len(form.arguments()) < rank


def set_values(terminal: Any, values: np.ndarray) -> None:
    """Give a Constant, or the owned nodes of a Function, flat values."""
    first = 0
    for part in terminal.dat:
        data = part.data_wo
        data[...] = values[first : first + data.size].reshape(data.shape)
        first += data.size


class Assembler(ABC):
    """A form of some `rank` on a mesh. Its loops add to the rows of an array, which has `_size` of them."""

    _size: int

    def __init__(self, form: Any, rank: int, mesh: Any) -> None:
        self.comm: MPI.Comm = mesh.comm
        self._domain = Domain(mesh)
        self._terminals: list[Any] = []
        self._regions = []
        if not is_empty(form, rank):
            self._terminals = [*form.coefficients(), *constants_of(form)]
            kernels = kernels_of(form.signature(), lambda: form, self._terminals)
            self._regions = self._domain.regions_of(kernels, form)

    @abstractmethod
    def _places(self, number: int, region: Region) -> np.ndarray:
        """Return the rows (entity, entry) that one of the loops adds to."""

    def _summed(self, values: np.ndarray) -> np.ndarray:
        """Return the result from this rank's contributions."""
        return values

    def _read(self, wanted: Input) -> tuple[np.ndarray, Any]:
        part = self._terminals[wanted.number].subfunctions[wanted.component]
        space = part.function_space()
        return part.dat.data_ro if space is None or is_real(space) else part.dat.data_ro_with_halos, space

    def _exchange_halos(self) -> None:
        if self.comm.size > 1:
            self._domain.geometry("coordinates")
            for kernel, _ in self._regions:
                for wanted in kernel.inputs:
                    if wanted.kind == "terminal":
                        self._read(wanted)

    @cached_property
    def _loops(self) -> list[Loop]:
        return [
            Loop(kernel, region, self._places(number, region), self._domain, self._read)
            for number, (kernel, region) in enumerate(self._regions)
        ]

    @cached_property
    def _runs(self) -> tuple[np.ndarray, list[Any]]:
        out = np.zeros(self._size)
        return out, [loop.into(out) for loop in self._loops]

    def __call__(self) -> np.ndarray:
        """Return the result for the present values, which the next call may overwrite."""
        out, runs = self._runs
        self._exchange_halos()
        out.fill(0)
        for run in runs:
            run()
        return self._summed(out)


class NumberAssembler(Assembler):
    """Gives the value of a functional, as an array of one entry."""

    _size = 1

    def __init__(self, form: Any, mesh: Any) -> None:
        super().__init__(form, 0, mesh)

    def _places(self, number: int, region: Region) -> np.ndarray:
        return np.zeros((region.count, 1), np.int32)

    def _summed(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(self.comm.allreduce(values))

    def value(self) -> float:
        """Return it as a float."""
        return float(self()[0])


class VectorAssembler(Assembler):
    """Gives the owned entries of a linear form or a Cofunction."""

    def __init__(self, space: Any, form: Any) -> None:
        super().__init__(form, 1, space.mesh())
        self._space = space
        self._size = space.node_set.total_size * space.block_size
        self._cofunction = form if isinstance(form, Cofunction) else None

    def __call__(self) -> np.ndarray:
        """Return them, in an array that the next call overwrites."""
        return super().__call__() if self._cofunction is None else np.asarray(self._cofunction.dat.data_ro)

    def _places(self, number: int, region: Region) -> np.ndarray:
        return entries_of_nodes(region.nodes(self._space), self._space)

    def _summed(self, values: np.ndarray) -> np.ndarray:
        return added_to_owners(self._space.node_set, values.reshape(-1, self._space.block_size)).ravel()


class CornerAssembler(VectorAssembler):
    """Gives a linear form with the Function `lumped` at each corner's value, and `basis` as its basis function."""

    def __init__(self, space: Any, form: Any, lumped: Any, basis: Any) -> None:
        super().__init__(space, form)
        self._lumped = lumped
        self._basis = basis
        self._regions = [(kernel, Corners(region, space)) for kernel, region in self._regions]

    def _read(self, wanted: Input) -> tuple[np.ndarray, Any]:
        values, space = super()._read(wanted)
        terminal = self._terminals[wanted.number]
        if terminal is self._basis:
            return BASIS_VALUES, AtCorner(space, is_basis=True)
        return values, AtCorner(space) if terminal is self._lumped else space

    def _places(self, number: int, region: Region) -> np.ndarray:
        return region.nodes(AtCorner(self._space))


class EntryAssembler(Assembler):
    """Gives a bilinear form's value for each pair of nodes that this rank's cells or facets join.

    Looking the entries up in a PETSc matrix would take several times as long as computing them.

    Attributes
    ----------
    row, column
        The global node numbers of the entries. Several ranks may have a part of the same one.
    """

    def __init__(self, space: Any, form: ufl.Form) -> None:
        super().__init__(form, 2, space.mesh())
        numbering = Numbering(space)
        nodes = numbering.size
        tables = [numbering.places(region) for _, region in self._regions]
        keys = [(table.astype(np.int64)[:, :, None] * nodes + table[:, None]).ravel() for table in tables]
        pairs, places = np.unique(np.concatenate([np.zeros(0, np.int64), *keys]), return_inverse=True)
        self.row, self.column = numbering.numbers[np.array(np.divmod(pairs, nodes or 1))]
        self._size = len(pairs)
        parts = np.split(places.astype(np.int32), np.cumsum(list(map(len, keys)), dtype=int))
        self._tables = [part.reshape(-1, table.shape[1] ** 2) for part, table in zip(parts, tables, strict=False)]

    def _places(self, number: int, region: Region) -> np.ndarray:
        return self._tables[number]


def whole_matrix(space: Any, form: ufl.Form) -> sparse.csr_array:
    """Return a bilinear form's, which every rank gets whole."""
    assembler = EntryAssembler(space, form)
    values, row, column = (
        np.concatenate(assembler.comm.allgather(each)) for each in (assembler(), assembler.row, assembler.column)
    )
    return sparse.csr_array((values, (row, column)), (space.dim(),) * 2)

"""The ε-circulant time solver: transform, solve a shifted block per frequency, transform back."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from ....kernels import compiled
from ....time.levels import Levels
from .blocks import Pencil
from .fourier import LaneTransform, PaperTransform


class BlockSolver(Protocol):
    """Solves the blocks of a pencil, for the shifts that it was made with."""

    def solve(self, spectrum: np.ndarray, transposed: bool, mirrored: bool) -> None:
        """Replace each batch by its solution; transposed blocks have the conjugate shifts."""

    def view(self, viewer: PETSc.Viewer) -> None:
        """Describe the solver."""


class CirculantSolver:
    """A `TimeSolver`. The members of an ensemble share the batches of frequencies."""

    def __init__(
        self,
        pencil: Pencil,
        scheme: Levels,
        transform: LaneTransform | PaperTransform,
        blocks: Callable[[np.ndarray], BlockSolver],
    ) -> None:
        self.transform, self.kernels, self.width = transform, transform.kernels, transform.width
        self.members = pencil.operators.members
        self.blocks = blocks(scheme.symbol(transform.delays[self.members.share(len(transform.delays))]))
        self._my_batches = self.members.room(transform.spectrum, pencil.operators.matrices["capacity"].local_size[0])

    def solve(self, source: compiled.Source, out: np.ndarray, transposed: bool, mirrored: bool = False) -> None:
        """Set `out` to S, or Sᵀ, times `source`."""
        with PETSc.Log.Event("OCPTransform"):
            self.transform.to_frequencies(source, out, transposed)
        with PETSc.Log.Event("OCPTranspose"):
            self.members.to_items(self.transform.spectrum, self._my_batches)
        with PETSc.Log.Event("OCPBlocks"):
            self.blocks.solve(self._my_batches, transposed, mirrored)
        with PETSc.Log.Event("OCPTranspose"):
            self.members.to_rows(self._my_batches, self.transform.spectrum)
        with PETSc.Log.Event("OCPTransform"):
            self.transform.to_levels(out, transposed)

    def view(self, viewer: PETSc.Viewer) -> None:
        """Describe the solver."""
        viewer.printfASCII(f"circulant of length {self.width}, {self.transform.delays.size} frequencies\n")
        if self.members.index == 0:
            self.blocks.view(viewer)

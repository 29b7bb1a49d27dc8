"""One BoomerAMG coarsening, with the Galerkin matrices that all times and frequencies share."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import scipy.sparse
from petsc4py import PETSc

from ...common.options import amg_options, default_options, options_under
from .sparse import LocalRows, map_distinct

# Coarsening stops at this many rows.
FEWEST_ROWS = 3


@dataclass(eq=False)
class Grid:
    """One level: its matrices, and the interpolation from the next coarser one."""

    rows: LocalRows
    interpolation: LocalRows | None = None


class Hierarchy:
    """The levels, finest first, that coarsening `guide` under the options with `prefix` makes of `matrices`.

    The guide has a row for each node, and all components share its interpolations.

    Attributes
    ----------
    grids
        The levels as the kernels read them.
    matrices, steps
        Their matrices and interpolations as PETSc has them.
    """

    def __init__(self, matrices: Mapping[str, PETSc.Mat], rows: LocalRows, guide: PETSc.Mat, prefix: str) -> None:
        self.steps = [_for_each_component(each, rows.components) for each in interpolations(guide, prefix)]
        self._coarsening = _coarsening(prefix)
        self._read = [key for key in options_under(prefix) if PETSc.Options().used(prefix + key)]
        self.grids, self.matrices = [Grid(rows)], [matrices]
        for interpolation in self.steps:
            self.matrices.append(map_distinct(partial(_galerkin, interpolation), self.matrices[-1]))
            self.grids[-1].interpolation = LocalRows({"weights": interpolation})
            self.grids.append(Grid(LocalRows(self.matrices[-1], rows.components)))

    def __str__(self) -> str:
        return f"levels and interpolations from {self._coarsening}, with Galerkin matrices"

    def mark_options_used(self, prefix: str) -> None:
        """Read the options that shaped it again, lest a later solve warn that nothing used them."""
        for key in self._read:
            PETSc.Options(prefix).hasName(key)


def _coarsening(prefix: str) -> str:
    """Describe the AMG that makes the levels, with its options."""
    options = amg_options() | options_under(prefix + "hmg_inner_")
    kind = options.pop("pc_type")
    if kind != "hypre":
        return f"PETSc's {kind}"
    settings = ", ".join(f"{key.removeprefix('pc_hypre_boomeramg_')} {value}" for key, value in options.items())
    return f"Hypre's BoomerAMG ({settings}; change them by -{prefix}hmg_inner_pc_hypre_boomeramg_...)"


def _for_each_component(interpolation: PETSc.Mat, count: int) -> PETSc.Mat:
    if count == 1:
        return interpolation
    shape = interpolation.local_size[0], interpolation.size[1]
    by_nodes = scipy.sparse.csr_array(interpolation.getValuesCSR()[::-1], shape)
    by_rows = scipy.sparse.kron(by_nodes, scipy.sparse.eye_array(count), format="coo").tocsr()
    by_rows.eliminate_zeros()
    csr = by_rows.indptr.astype(PETSc.IntType), by_rows.indices.astype(PETSc.IntType), by_rows.data
    sizes = [(count * local, count * whole) for local, whole in interpolation.sizes]
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=interpolation.comm)


def _galerkin(interpolation: PETSc.Mat, matrix: PETSc.Mat) -> PETSc.Mat:
    return matrix.ptap(interpolation)


def interpolations(matrix: PETSc.Mat, prefix: str) -> list[PETSc.Mat]:
    """Return BoomerAMG's interpolations, finest first. PETSc's ``hmg``, under `prefix`, hands them over."""
    if matrix.getSize()[0] <= FEWEST_ROWS:
        return []
    # Only the interpolations are wanted, so PETSc's smoothers are the cheapest to set up.
    defaults = amg_options("hmg_inner_") | {
        "hmg_inner_pc_hypre_boomeramg_max_coarse_size": FEWEST_ROWS,
        "mg_levels_ksp_type": "preonly",
        "mg_levels_pc_type": "none",
        "mg_coarse_pc_type": "none",
    }
    pc = PETSc.PC().create(matrix.comm)
    pc.setOptionsPrefix(prefix)
    pc.setType("hmg")
    pc.setOperators(matrix)
    with default_options(prefix, defaults):
        pc.setFromOptions()
        pc.setUp()
    found = [pc.getMGInterpolation(level) for level in range(pc.getMGLevels() - 1, 0, -1)]
    pc.destroy()
    return [step for step in found if step.getSize()[1] > 0]

"""The paper's preconditioner."""

from petsc4py import PETSc

from .time_solves import TimeSolvePC, TimeSolves


class RBD(TimeSolves):
    """u = Sᵀa, v = Sb, and the result is (u − v, u + v)."""

    def precondition(self, x: PETSc.Vec, size: float, y: PETSc.Vec) -> None:
        """Precondition x into y, which may be x. The time solves work on x / size."""
        u, v = self.work
        self.solver.solve(self.source(x, bottom=1 / size), v, transposed=False)
        self.solver.solve(self.source(x, top=1 / size), u, transposed=True)
        self.combine((1, -1, 1, 1), size, y)

    def precondition_transposed(self, x: PETSc.Vec, size: float, y: PETSc.Vec) -> None:
        """The result is (S(a + b), Sᵀ(b − a))."""
        u, v = self.work
        self.solver.solve(self.source(x, top=1 / size, bottom=1 / size), u, transposed=False, mirrored=True)
        self.solver.solve(self.source(x, top=-1 / size, bottom=1 / size), v, transposed=True, mirrored=True)
        self.combine((1, 0, 0, 1), size, y)


class RBDPC(TimeSolvePC):
    """The ε-circulant rotated block diagonal preconditioner of Hon, Fung and Lin.

    With S = (𝒯_ε + αM)⁻¹ it maps a residual (a, b) to (u − v, u + v), where u = Sᵀa and v = Sb. It needs
    the same matrix at every time and Mt = Mc; on any other system, the cycle of `MultigridPC` serves in its place.

    Options
    -------
    ``-rbd_epsilon``
        ε, by default min(½, τ/2T).
    ``-rbd_time circulant|sequential``
        An FFT across time, or time stepping.
    ``-rbd_blocks batched|ksp``
        One compiled V-cycle for many frequencies, or a KSP (``-rbd_block_…``) on each block.
    ``-rbd_sweeps``, ``-rbd_precision auto|single|double``, ``-rbd_amg_…``
        The V-cycle's smoothing, precision and coarsening.
    """

    prefix = "rbd_"
    method_type = RBD

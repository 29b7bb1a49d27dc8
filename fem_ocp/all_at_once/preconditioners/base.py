"""What all our preconditioners share: a method that is made on first use, and the watch on the true residual."""

from abc import abstractmethod
from typing import Any

import numpy as np
import petsctools
from petsc4py import PETSc

from ...common.options import read_choice
from ..system.matrix import AllAtOnceMatrix
from .true_residual import TrueResidualGuard

# These KSPs do not rely on the preconditioner being a linear map.
FLEXIBLE = ("fgmres", "gcr", "richardson", "chebyshev")
# These let it be another map in each iteration.
ADAPTIVE = ("fgmres", "gcr")
# Single precision is used while the bound on its rounding error stays below this. The bound is pessimistic:
# iterations begin to grow at some hundreds.
LARGEST_ROUNDING = 30


def read_precision(prefix: str) -> str:
    """Return the option for `dtype_for`."""
    return read_choice(prefix + "precision", ("auto", "single", "double"))


def dtype_for(precision: str, linear: bool, amplification: float) -> type:
    """Return the precision asked for, or the least that a method's `amplification` allows."""
    suffices = not linear and np.finfo(np.float32).eps * amplification < LARGEST_ROUNDING
    single = precision == "single" or precision == "auto" and suffices
    return np.float32 if single else np.float64


class Method:
    """A preconditioner that is set up for one system."""

    #: How many cycles of the coupled multigrid it has run.
    cycles = 0

    def begin(self, ksp: PETSc.KSP) -> None:
        """Note that a solve starts."""

    def apply(self, x: PETSc.Vec, y: PETSc.Vec, ksp: PETSc.KSP | None = None) -> None:
        """Precondition x into y, which may be x. It may adapt to the progress of a `ksp`."""
        raise NotImplementedError

    def view(self, viewer: PETSc.Viewer) -> None:
        """Describe it."""
        raise NotImplementedError


class SystemPC(petsctools.PCBase):
    """A PETSc preconditioner for an `AllAtOnceMatrix`."""

    prefix: str

    def __init__(self) -> None:
        super().__init__()
        self.settings: Any = None
        self.made: Method | None = None
        self._linear = True
        self._solves: list[tuple[PETSc.KSP, TrueResidualGuard | None]] = []

    @abstractmethod
    def read_settings(self, prefix: str) -> Any:
        """Read and check the options."""

    @abstractmethod
    def make_method(self, linear: bool) -> Method:
        """Set the method up. With `linear`, it is a linear map to nearly double precision."""

    def setFromOptions(self, pc: PETSc.PC) -> None:
        """Read the options."""
        self.settings, self.made = self.read_settings((pc.getOptionsPrefix() or "") + self.prefix), None

    def initialize(self, pc: PETSc.PC) -> None:
        """Take the system from the PC's matrix."""
        self.update(pc)

    def update(self, pc: PETSc.PC) -> None:
        """Take the system again."""
        matrix = pc.getOperators()[1]
        system = matrix.getPythonContext() if matrix.getType() == "python" else None
        if not isinstance(system, AllAtOnceMatrix):
            raise TypeError(
                f"fem_ocp.{type(self).__name__} preconditions only the matrix of a fem_ocp.OptimalitySystem, not a "
                f"'{matrix.getType()}' matrix from elsewhere; call ksp.setOperators(system.matrix)."
            )
        if self.settings is None:
            self.setFromOptions(pc)
        self.system, self.made = system, None

    def prepare_for(self, ksp: PETSc.KSP) -> Method:
        """Return the method, in the form that suits the KSP."""
        linear = not (ksp.getType() in FLEXIBLE or ksp.getAttr("is_flexible"))
        if linear != self._linear:
            self._linear, self.made = linear, None
        return self.method

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Suit the method to the KSP, and start watching it."""
        self.prepare_for(ksp).begin(ksp)
        self._solves.append((ksp, TrueResidualGuard(self.system, ksp, b) if TrueResidualGuard.suits(ksp) else None))

    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Check the KSP's verdict."""
        if guard := self._solves.pop()[1]:
            guard.finish(ksp, x)

    @property
    def method(self) -> Method:
        """The method, made on first use since it depends on the KSP, and anew if Newton's terms rule it out."""
        if self.made is None or self._was_uniform and not self.system.is_uniform:
            with PETSc.Log.Event("OCPSetUp"):
                self.made, self._was_uniform = self.make_method(self._linear), self.system.is_uniform
        return self.made

    _was_uniform = False

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Precondition x into y."""
        ksp = self._solves[-1][0] if self._solves else None
        self.method.apply(x, y, ksp if ksp is not None and ksp.getType() in ADAPTIVE else None)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer | None = None) -> None:
        """Describe the method."""
        super().view(pc, viewer)
        if viewer is not None and viewer.getType() == PETSc.Viewer.Type.ASCII and self.made is not None:
            self.made.view(viewer)

"""What all our preconditioners share: PETSc's interface to a method that is made on first use."""

from abc import abstractmethod
from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar

import numpy as np
import petsctools
from petsc4py import PETSc

from ...common.options import print_help, read_choice
from ..system.assembled import AssembledSystem
from ..system.matrix import AllAtOnceMatrix
from ..system.ordering import require_same_order

# These KSPs do not rely on the preconditioner being a linear map.
FLEXIBLE = ("fgmres", "gcr", "richardson", "chebyshev")
# These let it be another map in each iteration.
ADAPTIVE = ("fgmres", "gcr")
# Single precision is used while the bound on its rounding error stays below this. The bound is pessimistic:
# iterations begin to grow at some hundreds.
LARGEST_ROUNDING = 30
#: What ``-help`` says of the options that every preconditioner has.
SHARED_HELP = {
    "precision <auto>": "of the cycles: auto, single or double",
    "amg_hmg_inner_...": "the options of the BoomerAMG that makes the coarse levels",
}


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

    def apply_transpose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply the transpose of the map that `apply` is without a KSP."""
        raise NotImplementedError

    def view(self, viewer: PETSc.Viewer) -> None:
        """Describe it."""
        raise NotImplementedError


class SystemPC(petsctools.PCBase):
    """A PETSc preconditioner for an `AllAtOnceMatrix`, or for the paper's system as a caller has assembled it.

    It reads its KSP's type and progress, and changes nothing there.

    Attributes
    ----------
    made
        The method, if it has been needed since the options or the matrix changed.
    """

    prefix: str
    #: What ``-help`` says of each option.
    help: ClassVar[Mapping[str, str]]

    def __init__(self) -> None:
        super().__init__()
        self.settings: Any = None
        self.made: Method | None = None
        self.system: AllAtOnceMatrix
        self._assembled: AssembledSystem | None = None
        self._linear = True
        self._was_uniform = False
        self._solving: list[PETSc.KSP] = []

    @abstractmethod
    def read_settings(self, prefix: str) -> Any:
        """Read and check the options."""

    @abstractmethod
    def make_method(self, linear: bool) -> Method:
        """Set the method up. With `linear`, it is a linear map to nearly double precision."""

    def setFromOptions(self, pc: PETSc.PC) -> None:
        """Read the options."""
        prefix = (pc.getOptionsPrefix() or "") + self.prefix
        print_help(f"fem_ocp.{type(self).__name__}", prefix, self.help, pc.comm)
        self.settings = self.read_settings(prefix)
        self.made = None

    def initialize(self, pc: PETSc.PC) -> None:
        """Take the system from the PC's matrix."""
        self.update(pc)

    def update(self, pc: PETSc.PC) -> None:
        """Take the system again."""
        operator, matrix = pc.getOperators()
        system = matrix.getPythonContext() if matrix.getType() == "python" else None
        self._assembled = None
        if isinstance(system, AllAtOnceMatrix):
            if operator != matrix:
                require_same_order(operator, system)
        elif matrix.getType() in ("python", "shell"):
            raise TypeError(
                f"fem_ocp.{type(self).__name__} reads the entries of its matrix, and this one has none; set mat_type "
                "or pmat_type to aij, or give it the matrix of a fem_ocp.OptimalitySystem."
            )
        else:
            self._assembled = AssembledSystem(matrix, pc.getDM())
            system = self._assembled.system
        if self.settings is None:
            self.setFromOptions(pc)
        self.system = system
        self.made = None

    def prepare_for(self, ksp: PETSc.KSP) -> Method:
        """Return the method, in the form that suits the KSP."""
        linear = not (ksp.getType() in FLEXIBLE or ksp.getAttr("is_flexible"))
        if linear != self._linear:
            self._linear = linear
            self.made = None
        return self.method

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Suit the method to the KSP."""
        self.prepare_for(ksp).begin(ksp)
        self._solving.append(ksp)

    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Let go of the KSP."""
        self._solving.pop()

    @property
    def method(self) -> Method:
        """The method, made on first use since it depends on the KSP, and anew if Newton's terms rule it out."""
        if self.made is None or self._was_uniform and not self.system.is_uniform:
            with PETSc.Log.Event("OCPSetUp"):
                self.made = self.make_method(self._linear)
            self._was_uniform = self.system.is_uniform
        return self.made

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Precondition x into y."""
        is_adaptive = bool(self._solving) and self._solving[-1].getType() in ADAPTIVE
        apply = partial(self.method.apply, ksp=self._solving[-1] if is_adaptive else None)
        if self._assembled is None:
            apply(x, y)
        else:
            self._assembled.precondition(apply, self.method.apply, x, y, transposed=False)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply the preconditioner's transpose to x, into y."""
        self.system.require_transposable()
        apply = self.method.apply_transpose
        if self._assembled is None:
            apply(x, y)
        else:
            self._assembled.precondition(apply, apply, x, y, transposed=True)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer | None = None) -> None:
        """Describe the method."""
        super().view(pc, viewer)
        if viewer is not None and viewer.getType() == PETSc.Viewer.Type.ASCII and self.made is not None:
            self.made.view(viewer)

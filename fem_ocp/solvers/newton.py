"""One Newton loop on the whole optimality system, to which nonlinear terms and bounds each contribute."""

import math
from enum import IntEnum

import numpy as np
from petsc4py import PETSc

from ..common.errors import ConvergenceError
from ..system.layout import CONTROL
from ..system.stopping import Stopping
from ..system.varying import Term
from .krylov import KrylovSolver

MOST_STEPS, MOST_ITERATIONS_PER_STEP, SHORTEST_STEP = 300, 30, 1 / 256
#: The solve is given up if the residual has not reached a new low in this many steps.
PATIENCE = 40
#: Below this relative residual, the second derivatives are taken as they are.
NEAR = 1e-2


class Curvature(IntEnum):
    """How much of the nonlinear terms' second derivative a step uses."""

    NONE, POSITIVE, ALL = range(3)


class Iterate:
    """An all-at-once system's right-hand side, and its vector and residual after some Newton steps."""

    b: PETSc.Vec
    x: PETSc.Vec
    residual: PETSc.Vec
    steps: int


class NewtonTerm:
    """What one feature adds to the residual and to its derivative. Vectors are the all-at-once system's."""

    #: The argument that it stands for.
    name: str
    #: Whether it is differentiable but not linear, so that a step may have to be shortened.
    is_curved = False
    #: Whether the residual that it gives is the problem's own, and no longer that of an easier one.
    is_settled = True

    def start(self, newton: "Newton", is_guess: bool) -> None:
        """Prepare for the first step. Without a guess, x is zero and may be changed."""

    def add_residual(self, x: PETSc.Vec, residual: PETSc.Vec, length: float) -> None:
        """Add the smooth part, after this fraction of the last step."""

    def project(self, newton: "Newton") -> None:
        """Decide which bounds hold at the accepted x, and complete the residual."""

    def derivative(self, curvature: Curvature) -> list[Term]:
        """Return the terms of the derivative at the accepted x."""
        return []

    def complete(self, residual: PETSc.Vec) -> None:
        """Turn the residual into the step's right-hand side."""

    def follow(self, step: PETSc.Vec) -> None:
        """Note the step that has been found."""

    def forcing(self, relative_residual: float) -> float:
        """Return the relative residual that a step should be solved to."""
        return 0.1

    def finish(self, newton: "Newton") -> None:
        """Have the last word on x."""

    def explain(self, newton: "Newton") -> str:
        """Return what it knows of why the solve has failed."""
        return ""


class Nonlinearity(NewtonTerm):
    """Smooth terms in the equation and in J. They ask no more of the loop that they are in than its `Iterate`."""

    is_curved = True

    def start(self, newton: Iterate, is_guess: bool) -> None:
        """Without a guess, choose a state at which the terms can be evaluated."""

    def project(self, newton: Iterate) -> None:
        """Refuse a start at which they cannot."""

    def explain(self, newton: Iterate) -> str:
        """Say whether the state blows up."""
        return ""

    def cost(self) -> float:
        """Return their part of J at the x of the last residual."""
        return 0.0


class Newton(Iterate):
    """One solve, into x."""

    def __init__(self, krylov: KrylovSolver, terms: list[NewtonTerm], b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.krylov, self.system, self.terms, self.b, self.x = krylov, krylov.system, terms, b, x
        self.residual, self.step = self.system.layout.vector(), self.system.layout.vector()
        self.steps, self._norms = 0, list[float]()
        #: The last step whose residual was an easier problem's, and so is no measure of progress.
        self._unsettled = 0
        self._is_curved = any(term.is_curved for term in terms)

    def solve(self, is_guess: bool) -> int:
        """Iterate until `Stopping` is content, and return the number of steps."""
        try:
            if not is_guess:
                self.x.zeroEntries()
            for term in self.terms:
                term.start(self, is_guess)
            self._evaluate(0.0)
            self._iterate()
            for term in self.terms:
                term.finish(self)
            return self.steps
        finally:
            self.system.linearise([])
            self.residual.destroy()
            self.step.destroy()

    def _iterate(self) -> None:
        krylov, norm = self.krylov, self._project()
        # Bounds and nonlinear terms drive a solution too, however small b is.
        size = Stopping(self.system, krylov.tolerance, 0).floor(self.x) / np.finfo(float).eps
        reference = max(self.b.norm(), norm, 1e-6 * size)
        stopping = Stopping(self.system, krylov.tolerance, reference)
        is_accurate = False
        while math.isfinite(norm):
            is_near = all(term.is_settled for term in self.terms) and stopping.residual_suffices(norm, self.x)
            if is_near and (is_accurate or norm == 0 or not krylov.tolerance.wants_digits and norm <= stopping.goal):
                return
            if self._is_hopeless() or krylov.iterations >= krylov.most_iterations:
                break
            forcing = max(
                *(term.forcing(norm / reference) for term in self.terms), min(0.1, stopping.goal / (3 * norm or 1))
            )
            for term in self.terms:
                term.complete(self.residual)
            forcing *= min(1, norm / (self.residual.norm() or 1))
            if not self._find_step(Curvature.ALL if norm <= NEAR * reference else Curvature.POSITIVE, forcing):
                break
            is_accurate = False
            is_whole = self.was_solved or krylov.iterations < krylov.most_iterations
            if is_near and is_whole and (norm <= stopping.goal or stopping.is_rounding(norm, self.x)):
                # The step is the best estimate of the error.
                self.step.copy(self.residual)
                is_accurate = not stopping.shortfall(norm, self.x, self.residual, krylov.respond)
            if not self._take_step() and not is_accurate:
                break
            self.steps += 1
            krylov.announce(f"Newton step {self.steps}")
            norm = self._project()
        raise self.failure(f"the relative residual is {norm / reference:.1e}")

    def _is_hopeless(self) -> bool:
        norms = self._norms[self._unsettled :]
        has_stalled = len(norms) > 2 * PATIENCE and min(norms[-PATIENCE:]) > min(norms[-2 * PATIENCE : -PATIENCE])
        return has_stalled or self.steps >= MOST_STEPS

    def _evaluate(self, length: float) -> None:
        self.system.residual(self.b, self.x, self.residual, linearised=False)
        for term in self.terms:
            term.add_residual(self.x, self.residual, length)

    def _project(self) -> float:
        for term in self.terms:
            term.project(self)
        self._norms.append(self.residual.norm())
        if not all(term.is_settled for term in self.terms):
            self._unsettled = self.steps
        self.krylov.record(self._norms[-1])
        return self._norms[-1]

    def restart(self) -> None:
        """Evaluate the smooth part again, since a term has changed x."""
        self._evaluate(0.0)

    def linearise(self, curvature: Curvature = Curvature.POSITIVE) -> None:
        """Make the system's matrix the derivative at x."""
        self.system.linearise([part for term in self.terms for part in term.derivative(curvature)])

    def aside(self, b: PETSc.Vec, rtol: float) -> bool:
        """Solve the linearised system into `step`, for a question that is no step. Return whether that succeeded."""
        reason = self.krylov.iterate(b, self.step, rtol, False, MOST_ITERATIONS_PER_STEP)
        self.krylov.record(self._norms[-1])
        return reason > 0

    def _find_step(self, most: Curvature, forcing: float) -> bool:
        """Solve for the step, with as much of the second derivatives as leaves J convex along it."""
        for curvature in map(Curvature, range(most, -1 if self._is_curved else most - 1, -1)):
            self.linearise(curvature)
            reason = self.krylov.iterate(self.residual, self.step, forcing, False, MOST_ITERATIONS_PER_STEP)
            self.was_solved = reason > 0
            is_finite = math.isfinite(self.step.norm()) and reason != PETSc.KSP.ConvergedReason.DIVERGED_NANORINF
            if not self._is_curved or is_finite and reason > 0 and self._is_convex():
                break
        return is_finite

    def _is_convex(self) -> bool:
        layout, product = self.system.layout, self.system.layout.vector()
        self.system.mult(None, self.step, product)
        step, image = (layout.read(vector) for vector in (self.step, product))
        # The time steps' blocks are skew, and cancel. With bounds, the control's price is on w and not on p.
        value = np.einsum("ifk,ifk", step[:, :CONTROL], image[:, :CONTROL])
        if layout.fields > CONTROL:
            mass = self.system.rows.multiply(
                self.system.kernels, self.system.rows.values["control_mass"], step, CONTROL
            )
            value += np.einsum("ik,ik,k", step[:, CONTROL] - step[:, CONTROL - 1], mass, self.system.weights.control)
        product.destroy()
        return bool(self.system.comm.allreduce(value) >= 0)

    def _take_step(self) -> bool:
        """Move x, by half as much each time that the smooth equations come out worse than in the last few steps."""
        most, length = max(self._norms[-3:]), 1.0
        for term in self.terms:
            term.follow(self.step)
        self.x.axpy(length, self.step)
        while True:
            self._evaluate(length)
            smooth = self.system.layout.read(self.residual)[:, :CONTROL]
            if not self._is_curved or self.system.comm.allreduce(np.einsum("ifk,ifk", smooth, smooth)) < most**2:
                return True
            if length <= SHORTEST_STEP:
                self.x.axpy(-length, self.step)
                self._evaluate(0.0)
                return False
            length /= 2
            self.x.axpy(-length, self.step)

    def failure(self, finding: str) -> ConvergenceError:
        """Return the error for a solve that is given up."""
        names = " and ".join(term.name for term in self.terms)
        reasons = " ".join(filter(None, [term.explain(self) for term in self.terms]))
        return ConvergenceError(
            f"The solve with {names} did not converge: after {self.steps} Newton steps and {self.krylov.iterations} "
            f"iterations {finding}. {reasons or 'Raise ksp_max_it or gamma, or loosen ksp_rtol.'}"
        )

"""A semismooth Newton method on the all-at-once system with a bounded control.

γu is the projection of p onto the bounds, so the state's equation has αMc · projection(p) for αMc p. Steps are
damped by a line search on the convex dual problem.

Near bang-bang that takes hundreds of short steps. The method then prices the control at γ/slope for straying from
its last value, which makes γu the projection of slope · p + (1 − slope) · γu_last, and raises the slope back to one.
"""

from collections.abc import Callable

import numpy as np
from firedrake import ConvergenceError
from mpi4py import MPI
from petsc4py import PETSc

from ..preconditioners.true_residual import SLACK
from ..system.elliptic import EllipticSolver, multiply
from ..system.matrix import AllAtOnceMatrix
from ..system.sparse import linear_combination
from .krylov import FIELD_TOLERANCE, KrylovSolver
from .projection import Projection
from .unmixing import LEAST_SHARE, Unmixing, control_shares

MOST_STEPS = 400
MOST_ITERATIONS_PER_STEP = 100
#: The relative residual to which a step is solved: at slope one, and on the way there.
FORCING, LOOSE_FORCING = 0.03, 0.1
#: Newton's method takes full steps while the tracking terms' curvature is at most this many times the price's.
EASY_GAIN = 10
SLOPE_RISE = 2


class NewtonMatrix(AllAtOnceMatrix):
    """The all-at-once matrix with the projection's derivative in it."""

    is_bounded = True
    projection: Projection
    unmixing: Unmixing | None = None
    slope = 1.0

    def mult(self, matrix: PETSc.Mat | None, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the derivative times x."""
        with PETSc.Log.Event("OCPProduct"):
            self.multiply_and_add(x, self.slope, self.projection.linearised_difference(self.layout.read(x)), y)

    def multiply_and_add(self, x: PETSc.Vec, weight: float, addition: np.ndarray, y: PETSc.Vec) -> None:
        """Set y to the left-hand side at x, with γu = slope · p + weight · addition."""
        self.multiply(x, y, self.alpha * self.slope)
        load = self.projection.space.load
        with self.layout.write(y) as fields:
            load.multiply(self.kernels, self.alpha * weight * load.values["entries"], addition, add_to=fields[:, 1])

    def linearise(self) -> None:
        """Tell the preconditioner where the control responds to the adjoint."""
        space, inactive = self.projection.space, self.projection.inactive.astype(np.float32)
        response = np.zeros((self.layout.rows, self.layout.levels), np.float32)
        controlled = np.diff(space.to_free.start) > 0
        response[controlled] = np.concatenate([inactive, space.to_free.halo.ghosts_of(inactive)])[space.to_free.column]
        shares = control_shares(self, self.slope)
        outweighs = self.comm.allreduce(shares.max(initial=0), op=MPI.MAX) > LEAST_SHARE
        self.projection.measure_derivative_against_result(outweighs)
        self.unmixing = Unmixing(self, self.projection, response.copy(), shares) if outweighs else None
        response[~controlled] = np.sqrt(self.comm.allreduce(inactive.sum(axis=0)) / space.mass.size)
        response *= np.float32(self.slope**0.5)
        self.response = response

    def precondition(self, following: Callable[[PETSc.Vec, PETSc.Vec], None], x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply it in the variables in which the response is all that it needs to know."""
        if self.unmixing is None:
            following(x, y)
            return
        x.copy(y)
        self.unmixing.apply_to_residual(y)
        following(y, y)
        self.unmixing.apply_to_result(y)


class Newton:
    """One solve, into x."""

    def __init__(self, krylov: KrylovSolver, system: NewtonMatrix, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.krylov, self.system, self.projection, self.b, self.x = krylov, system, system.projection, b, x
        self.residual, self.step = system.layout.vector(), system.layout.vector()
        system.slope = 1.0
        self._offset: np.ndarray | None = None

    def solve(self) -> None:
        """Iterate from x until it has converged, or raise."""
        krylov, system = self.krylov, self.system
        self.projection.move_to(self._argument(), 1e-12)
        norm = self._update_residual()
        reference = self.b.norm() or norm
        krylov.record(norm)
        may_drop = True
        for count in range(MOST_STEPS):
            if system.slope == 1 and self._has_converged(norm, reference):
                return
            if not self._find_step():
                break
            length = self._line_search(min(1e-3, 1e-2 * norm / reference))
            self.x.axpy(length, self.step)
            before, norm = norm, self._update_residual()
            # The first step cannot know of the bounds, and close to the answer the full slope is safe.
            struggles = length < 1 or count > 0 and norm > 0.75 * before
            if may_drop and struggles and norm > 1e-5 * reference:
                may_drop = False
                norm = self._change_slope(min(1.0, EASY_GAIN / self._gain()))
            elif length == 1 and system.slope < 1:
                norm = self._change_slope(min(1.0, system.slope * SLOPE_RISE))
            elif length == 1 and norm > 0.3 * before and not may_drop:
                # Where p dwarfs γu, a small error in the derivative is a large one in the control.
                self.projection.sharpen_derivative()
            krylov.record(norm)
        raise ConvergenceError(
            f"The solve with control_bounds did not converge: after {count + 1} Newton steps and {krylov.iterations} "
            f"iterations the relative residual is {norm / reference:.1e}. "
            "Raise ksp_max_it or gamma, or loosen ksp_rtol."
        )

    def _adjoint_at_controls(self, vector: PETSc.Vec) -> np.ndarray:
        """Return slope · p."""
        system, select = self.system, self.projection.space.from_free
        return select.multiply(system.kernels, system.slope * select.values["entries"], system.layout.read(vector), 1)

    def _argument(self) -> np.ndarray:
        """Return what is projected."""
        scaled_adjoint = self._adjoint_at_controls(self.x)
        return scaled_adjoint if self._offset is None else scaled_adjoint + self._offset

    def _update_residual(self) -> float:
        difference = self.projection.difference
        self.system.multiply_and_add(
            self.x, 1.0, difference if self._offset is None else difference + self._offset, self.residual
        )
        self.residual.aypx(-1, self.b)
        return float(self.residual.norm())

    def _find_step(self) -> bool:
        """Solve for Newton's step, and return whether that worked."""
        krylov = self.krylov
        if krylov.iterations >= krylov.most_iterations:
            return False
        self.system.linearise()
        forcing = FORCING if self.system.slope == 1 else LOOSE_FORCING
        krylov.iterate(self.residual, self.step, forcing, from_x=False, most=MOST_ITERATIONS_PER_STEP)
        return bool(np.isfinite(self.step.norm()))

    def _gain(self) -> float:
        """Estimate that ratio of curvatures, from the response to a uniform control."""
        system, operators = self.system, self.system.operators.whole
        matrices, total_time = operators.matrices, system.final_time
        steady = linear_combination(*operators.symmetric_stiffness, (1.5 / total_time, matrices["capacity"]))
        load = multiply(matrices["control_mass"], np.ones(system.layout.rows))
        state = EllipticSolver(steady, self.krylov.options.elliptic_prefix, 1e-2).solve(load)
        squares, measure = system.comm.allreduce(
            np.array([state @ multiply(matrices["target_mass"], state), load.sum()])
        )
        return (
            float((system.running.max() + system.terminal_weight / total_time) * squares / measure / system.gamma)
            or 1.0
        )

    def _change_slope(self, slope: float) -> float:
        """Go to another slope, and return the residual there."""
        is_rise, self.system.slope = slope >= self.system.slope, slope
        self._offset = (1 - slope) * self.projection.projected() if slope < 1 else None
        if is_rise:
            # Projecting at once would push nearly every node to a bound. A step with the old active set comes first.
            self.projection.move_linearly_to(self._argument())
            self._update_residual()
            if self._find_step():
                self.x.axpy(1, self.step)
        self.projection.move_to(self._argument(), 1e-3 if slope < 1 else 1e-12)
        return self._update_residual()

    def _has_converged(self, norm: float, reference: float) -> bool:
        """Apply the same tests as `KrylovSolver.solve`, to a projection that is exact."""
        krylov = self.krylov
        tolerance = max(krylov.rtol * reference, krylov.atol)
        floor = 0.0
        if not krylov.options.has_tolerance and norm <= 1e-4 * reference:
            floor = SLACK * self.system.rounding_error(self.x)
        if norm > max(tolerance, floor):
            return False
        self.projection.move_to(self.projection.v, min(1e-9, krylov.rtol / 10))
        norm = self._update_residual()
        if norm <= floor or krylov.options.has_tolerance or norm > tolerance:
            return norm <= max(tolerance, floor)
        self.residual.copy(self.step)
        self.system.linearise()
        return krylov.estimated_error(self.step, self.x, self.projection.size) <= FIELD_TOLERANCE

    def _line_search(self, accuracy: float) -> float:
        """Return the step's length, near where the dual objective is least, and move the projection there."""
        system, projection, mass = self.system, self.projection, self.projection.space.mass
        change = self._adjoint_at_controls(self.step)
        weighted = mass.multiply(system.kernels, mass.values["entries"], change)

        def paired(values: np.ndarray) -> float:
            return float(system.comm.allreduce(np.vdot(weighted, values))) / system.slope

        # The dual objective's derivative along the step, over α, is linear but for the projection's difference.
        curvature = system.state_energy(self.step) / system.alpha + paired(change)
        at_start = -curvature - system.slope * paired(projection.linearised_difference(system.layout.read(self.step)))
        start, difference_at_start = projection.v, paired(projection.difference)

        def derivative_at(length: float) -> float:
            projection.move_to(start + length * change, accuracy)
            return at_start + length * curvature + paired(projection.difference) - difference_at_start

        low, high = (0.0, at_start), (1.0, derivative_at(1.0))
        length, derivative = high
        for _ in range(12):
            if not at_start < 0 or derivative <= -at_start / 2 and (length == 1 or derivative >= at_start / 2):
                break
            low, high = (low, (length, derivative)) if derivative > 0 else ((length, derivative), high)
            length = low[0] + (high[0] - low[0]) * min(0.9, max(0.1, low[1] / (low[1] - high[1])))
            derivative = derivative_at(length)
        return length

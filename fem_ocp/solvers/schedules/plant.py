"""The state and the adjoint for given amplitudes, from the all-at-once solver."""

import numpy as np
from petsc4py import PETSc

from ...system.layout import ADJOINT, STATE
from ...system.readings import Readings
from ...system.stopping import FIELD_TOLERANCE, SLACK
from ...system.varying import Term
from ..descent import MOST_STEPS, Reason, RootFinding
from ..iterate import FEASIBLE, Curvature, Iterate
from ..krylov import KrylovSolver
from .ports import Inputs

#: The relative residual to which a nonlinear plant's corrections are solved.
FORCING = 1e-4


class Plant(RootFinding):
    """The equations of a system without a control field. The KSP has its time steps alone.

    So one solve corrects the state, and the adjoint for the state as it stood before. A caller who predicts the state
    well has both from one solve.

    Attributes
    ----------
    residual
        That of x, without the `forces`. On driven rows it has the derivative of J by their values.
    forces
        The multipliers of state bounds, after their rows and levels.
    """

    def __init__(self, point: Iterate, krylov: KrylovSolver, inputs: Inputs, outputs: Readings) -> None:
        self.point, self.system, self.krylov, self.inputs, self.outputs = point, point.system, krylov, inputs, outputs
        self.residual, self._load, self._step = (self.system.layout.vector() for _ in range(3))
        self._data = self.system.layout.read(point.b)[:, ADJOINT].copy()
        self.forces: tuple[np.ndarray, ...] = (np.zeros(0, int),) * 3

    def destroy(self) -> None:
        """Free the work vectors, and take the actuators' loads out of b."""
        if self.krylov.system.terms != self.krylov.system.own_terms:
            self.krylov.system.linearise([])
        with self.system.layout.write(self.point.b) as fields:
            fields[:, ADJOINT] = self._data
        for vector in (self.residual, self._load, self._step):
            vector.destroy()

    def set_amplitudes(self, amplitudes: np.ndarray) -> None:
        """Put the actuators' loads into b, and their values into x."""
        inputs, layout, point = self.inputs, self.system.layout, self.point
        impulses = (self.system.steps[:, None] * amplitudes).T
        plain = inputs.loads.keys() - inputs.bilinear
        steady = [number for number in sorted(plain) if inputs.shapes[number].shape[1] == 1]
        if point.nonlinearity:
            point.nonlinearity.drive(amplitudes[:, inputs.bilinear])
        with layout.write(point.b) as fields:
            fields[:, ADJOINT] = self._data
            if steady:
                fields[:, ADJOINT] -= np.hstack([inputs.shapes[number] for number in steady]) @ impulses[steady]
            for number in sorted(plain - set(steady)):
                fields[:, ADJOINT] -= inputs.shapes[number] * impulses[number]
        with layout.write(point.x) as fields:
            fields[inputs.is_driven, STATE] = (amplitudes[:, inputs.is_value] @ inputs.lifts[:, inputs.is_driven]).T
            fields[inputs.is_driven, STATE, 0] -= (1 - self.system.scheme.theta) * point.initial[inputs.is_driven]

    def update_shapes(self) -> None:
        """Bring the shapes that have the state in them up to date."""
        inputs, terms = self.inputs, self.point.nonlinearity
        for number, (shape, pull) in zip(inputs.bilinear, terms.shapes() if terms else [], strict=True):
            inputs.shapes[number], inputs.pulls[number] = shape * ~inputs.is_driven[:, None], pull

    def start(self, amplitudes: np.ndarray, subject: str) -> None:
        """Find the state for the first amplitudes. The adjoint may be left as it is."""
        point = self.point
        self.set_amplitudes(amplitudes)
        point.require_finite(norm := self._evaluate())
        if point.nonlinearity is None:
            if norm > 0:
                self._correct_linear()
        elif (reason := self.find()) is not Reason.CONVERGED:
            raise point.failure(subject, reason, 0, self.krylov.iterations)

    def find(self, tolerance: float = FEASIBLE) -> Reason:
        """Solve from x on, or where that fails step by step."""
        point, reason = self.point, self.settle(tolerance)
        if reason in (Reason.CONVERGED, Reason.ITERATIONS) or not point.nonlinearity:
            return reason
        return reason if point.nonlinearity.march(point.b, point.x) else self.settle(tolerance)

    def settle(self, tolerance: float = FEASIBLE) -> Reason:
        """Solve from x on, until a correction is below this fraction of the state's range."""
        self._tolerance, norm = tolerance, self._evaluate()
        if self.point.nonlinearity:
            return self.solve(norm, MOST_STEPS // 20)
        self._correct_linear()
        return Reason.CONVERGED

    def _correct_linear(self) -> None:
        self.correct(False)
        self.shift(1.0)

    def polish(self) -> None:
        """Bring the adjoint up to date with the state and with `forces`."""
        for _ in range(3):
            self._linearise(False)
            self.krylov.system.mult(None, self.point.x, self._step)
            allowed = max(FIELD_TOLERANCE / 2, SLACK * self.krylov.tolerance.rtol) * self._norms(self._step)[STATE]
            self._set_load()
            if self._norms(self._load)[STATE] <= allowed:
                return
            if (reason := self.settle()) is not Reason.CONVERGED:
                raise self.point.failure("the adjoint's equation", reason, self.steps, self.krylov.iterations)

    def _misfits(self) -> np.ndarray:
        return np.asarray(self.outputs.of(self.outputs.series(self.point.field(STATE))) - self.outputs.targets)

    def _evaluate(self) -> float:
        """Set the residual, and return the norm of the state's."""
        point = self.point
        self.system.residual(point.b, point.x, self.residual, linearised=False)
        if point.nonlinearity:
            point.nonlinearity.evaluate(point.x, self.residual)
        with self.system.layout.write(self.residual) as fields, np.errstate(all="ignore"):
            fields[self.inputs.is_driven, ADJOINT] = 0
            if len(self.outputs.vectors):
                self.outputs.add(-self.outputs.pulls(self._misfits()), fields[:, STATE])
        norms = self._norms(self.residual)
        return float(norms[ADJOINT]) if np.isfinite(norms).all() else np.inf

    def _norms(self, vector: PETSc.Vec) -> np.ndarray:
        fields = self.system.layout.read(vector)
        with np.errstate(all="ignore"):
            return np.asarray(np.sqrt(self.system.comm.allreduce(np.einsum("ifk,ifk->f", fields, fields))))

    def _set_load(self) -> None:
        self.residual.copy(self._load)
        with self.system.layout.write(self._load) as fields:
            np.subtract.at(fields[:, STATE], self.forces[:2], self.forces[2])
            fields[self.inputs.is_driven] = 0

    def _linearise(self, renew: bool) -> None:
        if self.point.nonlinearity:
            terms = self.point.nonlinearity.derivative(Curvature.NONE, self.point.spread(), renew)
            self.krylov.system.linearise([term.without(self.inputs.is_driven) for term in terms])

    def correct(self, is_retry: bool) -> float | Reason:
        """Each equation is scaled to size one, since they are in units of their own."""
        krylov, point = self.krylov, self.point
        self._linearise(is_retry)
        self._set_load()
        norms = self._norms(self._load)
        with self.system.layout.write(self._load) as fields:
            fields /= np.where(norms > 0, norms, 1)[:, None]
        if point.nonlinearity is None:
            krylov.solve(self._load, self._step, False)
        elif krylov.is_spent or krylov.iterate(self._load, self._step, FORCING, False, 100) < 0:
            return Reason.ITERATIONS if krylov.is_spent else Reason.LINEAR_SOLVE
        with self.system.layout.write(self._step) as fields:
            fields *= norms[::-1, None]
        if point.nonlinearity is None:
            return 0.0
        size = self.correction_size = point.largest(self.system.largest_by_row(self._step)[:, STATE])
        return size and size / (self._tolerance * (point.spread() or size + point.largest(abs(point.field(STATE)))))

    def shift(self, length: float) -> float:
        self.point.x.axpy(length, self._step)
        return self._evaluate()

    def cost(self) -> tuple[float, float]:
        """Return the state's part of J, which the adjoint corrects for the state's residual, and its likely error."""
        point, comm = self.point, self.system.comm
        total, noise = point.state_cost()
        adjoint, residual = point.field(ADJOINT), self.system.layout.read(self.residual)[:, ADJOINT]
        correction = comm.allreduce(np.einsum("ik,ik", adjoint, residual))
        rounding = comm.allreduce(self.system.rounding(point.x)[:, ADJOINT] @ np.linalg.norm(adjoint, axis=1))
        sensors = (self.outputs.weights * self._misfits() ** 2).sum() / 2
        return float(total + correction + sensors), float(noise + rounding + abs(correction) / 100)

    def lagrangian(self, amplitudes: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the `cost` of x as it is, the state equation's residual, and the readings' misfits."""
        self.set_amplitudes(amplitudes)
        self._evaluate()
        return self.cost()[0], self.system.layout.read(self.residual)[:, ADJOINT].copy(), self._misfits()

    def gauss_newton(self, slopes: list[list[np.ndarray]], curvature: list[Term]) -> np.ndarray:
        """Return J's Hessian by some numbers, from those last two's derivatives by each, and a cost's curvature."""
        layout, answers, pulls, readings = self.system.layout, [], [], []
        self._linearise(True)
        self.system.linearise(curvature)
        for residual, misfits in slopes:
            with layout.write(self._load) as fields:
                fields[:, STATE], fields[:, ADJOINT] = 0, residual
            if self.krylov.iterate(self._load, self._step, FORCING / 10, False) < 0:
                return np.full((len(slopes),) * 2, np.nan)
            answers.append(layout.read(self._step)[:, STATE].copy())
            readings.append(self.outputs.of(self.outputs.series(answers[-1])) + misfits)
            with layout.write(self._step) as fields:
                fields[:, ADJOINT] = 0
            self.system.mult(None, self._step, self._load)
            pulls.append(layout.read(self._load)[:, STATE].copy())
        self.system.linearise([])
        tracking = self.system.comm.allreduce(np.array([[np.vdot(a, b) for a in answers] for b in pulls]))
        return np.asarray(tracking + np.array(readings) * self.outputs.weights @ np.transpose(readings))

    def sensitivity(self) -> np.ndarray:
        """Return the derivative of J by the loads' amplitudes, if the adjoint's equation holds."""
        adjoint, pulls = self.point.field(ADJOINT), np.zeros((len(self.inputs.shapes), self.system.layout.levels))
        for number, shape in self.inputs.loads.items():
            pulls[number] = shape[:, 0] @ adjoint if shape.shape[1] == 1 else np.einsum("ik,ik->k", shape, adjoint)
        return np.asarray(-self.system.comm.allreduce(pulls).T * self.system.steps[:, None])

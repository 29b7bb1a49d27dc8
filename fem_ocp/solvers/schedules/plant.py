"""The state and the adjoint for given amplitudes, from the all-at-once solver."""

import math

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ...system.layout import ADJOINT, STATE
from ...system.matrix import AllAtOnceMatrix
from ...system.stopping import SLACK
from ..krylov import KrylovSolver
from ..newton import Curvature, Iterate, Nonlinearity
from .ports import Inputs, Outputs

#: A nonlinear state is settled by a correction of this relative size, which is solved for to as many digits again.
SETTLED = 1e-4
MOST_STEPS, SHORTEST_STEP = 30, 1 / 64
#: The adjoint is final when its equation holds this well, or after this many more solves.
ADJOINT_TOLERANCE, MOST_POLISHES = 1e-6, 3


class Plant(Iterate):
    """The equations of `system`, which has no control field. The KSP has its time steps alone.

    So one solve corrects the state, and the adjoint for the state as it stood before. A caller who predicts the state
    well has both from one solve.

    Attributes
    ----------
    residual
        That of x, without the multipliers of state bounds. On driven rows it has the derivative of J by their values.
    """

    def __init__(
        self,
        system: AllAtOnceMatrix,
        krylov: KrylovSolver,
        vectors: tuple[PETSc.Vec, PETSc.Vec],
        inputs: Inputs,
        outputs: Outputs,
        nonlinearity: Nonlinearity | None,
        start: np.ndarray,
        is_guess: bool,
    ) -> None:
        """`start` is the known part of the first step's state."""
        self.system, self.krylov, (self.b, self.x) = system, krylov, vectors
        self.inputs, self.outputs, self.nonlinearity, self._start = inputs, outputs, nonlinearity, start
        self.residual, self._load, self._step = (system.layout.vector() for _ in range(3))
        self._data = system.layout.read(self.b)[:, ADJOINT].copy()
        self.steps = 0
        if not is_guess:
            self.x.zeroEntries()
        if nonlinearity:
            nonlinearity.start(self, is_guess)
        with system.layout.write(self.x) as fields:
            fields[inputs.is_driven] = 0

    def destroy(self) -> None:
        """Free the work vectors."""
        self.krylov.system.linearise([])
        for vector in (self.residual, self._load, self._step):
            vector.destroy()

    def field(self, field: int) -> np.ndarray:
        """Return the state or the adjoint as (row, level)."""
        return self.system.layout.read(self.x)[:, field]

    def set_amplitudes(self, amplitudes: np.ndarray) -> None:
        """Put the actuators' loads into b, and their values into x."""
        inputs, layout = self.inputs, self.system.layout
        impulses = (self.system.steps[:, None] * amplitudes).T
        steady = [number for number, shape in inputs.loads.items() if shape.shape[1] == 1]
        with layout.write(self.b) as fields:
            fields[:, ADJOINT] = self._data
            if steady:
                fields[:, ADJOINT] -= np.hstack([inputs.shapes[number] for number in steady]) @ impulses[steady]
            for number in sorted(inputs.loads.keys() - steady):
                fields[:, ADJOINT] -= inputs.shapes[number] * impulses[number]
        with layout.write(self.x) as fields:
            fields[inputs.is_driven, STATE] = (amplitudes[:, inputs.is_value] @ inputs.lifts[:, inputs.is_driven]).T
            fields[inputs.is_driven, STATE, 0] -= self._start[inputs.is_driven]

    def settle(self, forces: tuple[np.ndarray, ...]) -> bool:
        """Solve from x on, and return whether that has worked. `forces` are rows, levels and multipliers."""
        self._forces, norm = forces, self._evaluate()
        if self.nonlinearity:
            self.nonlinearity.project(self)
        self.steps += 1
        if self.nonlinearity is None:
            # A first state that is right already needs no solve: the model's adjoint will do for one step.
            if self.steps > 1 or norm > self.krylov.tolerance.rtol * self._norms(self.b)[ADJOINT]:
                self._correct()
                self._evaluate()
            return True
        for _ in range(MOST_STEPS):
            if not math.isfinite(norm) or not self._correct():
                return False
            length, before, norm = 1.0, norm, self._evaluate()
            if self.largest(self._step) <= SETTLED * self.largest(self.x):
                return math.isfinite(norm)
            while not norm < before:
                if (length := length / 2) < SHORTEST_STEP:
                    return False
                self.x.axpy(-length, self._step)
                norm = self._evaluate()
        return False

    def polish(self, forces: tuple[np.ndarray, ...]) -> None:
        """Bring the adjoint up to date with the state and with `forces`."""
        self._forces = forces
        for _ in range(MOST_POLISHES):
            self._linearise()
            self.krylov.system.mult(None, self.x, self._step)
            allowed = max(ADJOINT_TOLERANCE, SLACK * self.krylov.tolerance.rtol) * self._norms(self._step)[STATE]
            self._set_load()
            if self._norms(self._load)[STATE] <= allowed:
                return
            self._correct()
            self._evaluate()

    def largest(self, vector: PETSc.Vec) -> float:
        """Return the largest magnitude in a vector's state."""
        return float(self.system.comm.allreduce(self.system.largest_by_row(vector)[:, STATE].max(initial=0), MPI.MAX))

    def _misfits(self) -> np.ndarray:
        return np.asarray(self.system.comm.allreduce(self.outputs.vectors @ self.field(STATE)) - self.outputs.targets)

    def _evaluate(self) -> float:
        """Set the residual, and return the norm of the state's."""
        self.system.residual(self.b, self.x, self.residual, linearised=False)
        if self.nonlinearity:
            self.nonlinearity.add_residual(self.x, self.residual, 0.0)
        with self.system.layout.write(self.residual) as fields:
            fields[self.inputs.is_driven, ADJOINT] = 0
            if len(self.outputs.vectors):
                fields[:, STATE] -= self.outputs.vectors.T @ (self.outputs.weights * self._misfits())
        return float(self._norms(self.residual)[ADJOINT])

    def _norms(self, vector: PETSc.Vec) -> np.ndarray:
        fields = self.system.layout.read(vector)
        with np.errstate(all="ignore"):
            return np.asarray(np.sqrt(self.system.comm.allreduce(np.einsum("ifk,ifk->f", fields, fields))))

    def _set_load(self) -> None:
        self.residual.copy(self._load)
        with self.system.layout.write(self._load) as fields:
            np.subtract.at(fields[:, STATE], self._forces[:2], self._forces[2])
            fields[self.inputs.is_driven] = 0

    def _linearise(self) -> None:
        if self.nonlinearity:
            terms = self.nonlinearity.derivative(Curvature.NONE)
            self.krylov.system.linearise([term.without(self.inputs.is_driven) for term in terms])

    def _correct(self) -> bool:
        """Take one Newton step. Each equation is scaled to size one, since they are in units of their own."""
        self._linearise()
        self._set_load()
        norms = self._norms(self._load)
        with self.system.layout.write(self._load) as fields:
            fields /= np.where(norms > 0, norms, 1)[:, None]
        if self.nonlinearity is None:
            self.krylov.solve(self._load, self._step, False)
        elif not np.isfinite(norms).all() or self.krylov.iterate(self._load, self._step, SETTLED, False, 100) < 0:
            return False
        with self.system.layout.write(self._step) as fields:
            fields *= norms[::-1, None]
        self.x.axpy(1, self._step)
        return True

    def cost(self) -> float:
        """Return the state's part of J but for a constant. The adjoint corrects it for the state's residual."""
        system, weights, state = self.system, self.system.weights, self.field(STATE)
        mass, fields = system.rows.values["target_mass"], system.layout.read(self.x)
        total = system.rows.squares(system.kernels, mass, fields, STATE) @ weights.target / 2
        if weights.terminal:
            final = (state @ weights.end).reshape(-1, 1, 1)
            total += weights.terminal / 2 * system.rows.squares(system.kernels, mass, final, 0)[0]
        total -= np.einsum("ik,ik", state, system.layout.read(self.b)[:, STATE])
        total += np.einsum("ik,ik", self.field(ADJOINT), system.layout.read(self.residual)[:, ADJOINT])
        total = system.comm.allreduce(total) + (self.outputs.weights * self._misfits() ** 2).sum() / 2
        return float(total + (self.nonlinearity.cost() if self.nonlinearity else 0))

    def sensitivity(self) -> np.ndarray:
        """Return the derivative of J by the loads' amplitudes, if the adjoint's equation holds."""
        adjoint, pulls = self.field(ADJOINT), np.zeros((len(self.inputs.shapes), self.system.layout.levels))
        for number, shape in self.inputs.loads.items():
            pulls[number] = shape[:, 0] @ adjoint if shape.shape[1] == 1 else np.einsum("ik,ik->k", shape, adjoint)
        return np.asarray(-self.system.comm.allreduce(pulls).T * self.system.steps[:, None])

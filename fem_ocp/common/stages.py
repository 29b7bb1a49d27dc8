"""A schedule's linearised equation and Hessian on a few dozen coordinates, as dense matrices for each time step."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

#: A singular value of the periodicity condition below this share of the largest counts as zero.
SINGULAR = 1e-14


class Change(NamedTuple):
    """A change of the Constants and of the amplitudes (step, actuator), or a derivative by them."""

    constants: np.ndarray
    amplitudes: np.ndarray

    def dot(self, other: "Change") -> float:
        """Return the inner product with another change."""
        return float(self.constants @ other.constants + np.vdot(self.amplitudes, other.amplitudes))

    def plus(self, other: "Change", factor: float = 1.0) -> "Change":
        """Return this change with a multiple of another added."""
        return Change(self.constants + factor * other.constants, self.amplitudes + factor * other.amplitudes)

    def times(self, factor: float) -> "Change":
        """Return a multiple of this change."""
        return Change(factor * self.constants, factor * self.amplitudes)


class Rows(NamedTuple):
    """Inequalities vector · sᵏ ≤ room, each in one `stage`."""

    stage: np.ndarray
    vectors: np.ndarray
    room: np.ndarray


@dataclass(frozen=True)
class StageLayout:
    """A stage's vector s has the state at the step's start, the last step's amplitudes, the Constants, and its own."""

    states: int
    constants: int
    actuators: int

    @property
    def state(self) -> slice:
        """Where the state is."""
        return slice(0, self.states)

    @property
    def previous(self) -> slice:
        """Where the last step's amplitudes are."""
        return slice(self.states, self.states + self.actuators)

    @property
    def constant(self) -> slice:
        """Where the Constants are."""
        return slice(self.previous.stop, self.previous.stop + self.constants)

    @property
    def amplitude(self) -> slice:
        """Where the step's own amplitudes are."""
        return slice(self.constant.stop, self.size)

    @property
    def size(self) -> int:
        """The length of a stage's vector."""
        return self.states + self.constants + 2 * self.actuators


@dataclass(eq=False)
class Stages:
    """The state at a step's end is dynamicsᵏ sᵏ. The first stage starts at zero, or if it `is_periodic` at the end.

    Attributes
    ----------
    groups
        For each coordinate of the state, the number of the field that it belongs to.
    """

    layout: StageLayout
    dynamics: np.ndarray
    groups: np.ndarray
    is_periodic: bool

    @property
    def count(self) -> int:
        """The number of steps."""
        return len(self.dynamics)

    @property
    def _carried(self) -> np.ndarray:
        return self.dynamics[:, :, self.layout.state]

    def transition(self, stage: int) -> np.ndarray:
        """Return the matrix from a stage's vector to all of the next one's but its own amplitudes."""
        layout = self.layout
        transition = np.zeros((layout.amplitude.start, layout.size))
        transition[layout.state] = self.dynamics[stage]
        transition[layout.previous, layout.amplitude] = np.eye(layout.actuators)
        transition[layout.constant, layout.constant] = np.eye(layout.constants)
        return transition

    @cached_property
    def _closing(self) -> np.ndarray:
        """(I − M)⁻¹, where M carries a state once round the period."""
        monodromy = np.eye(self.layout.states)
        for carried in self._carried:
            monodromy = carried @ monodromy
        return np.linalg.pinv(np.eye(self.layout.states) - monodromy, SINGULAR)

    def vectors(self, constants: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """Return the stages' vectors (stage, entry, column) for several changes, one to a column.

        The Constants are given as (entry, column), and the amplitudes as (step, entry, column).
        """
        layout = self.layout
        vectors = np.zeros((self.count, layout.size, amplitudes.shape[2]))
        vectors[:, layout.constant] = constants
        vectors[:, layout.amplitude] = amplitudes
        vectors[:, layout.previous] = np.roll(amplitudes, 1, axis=0)
        if not self.is_periodic:
            vectors[0, layout.previous] = 0
        driven = self.dynamics @ vectors

        def sweep(state: np.ndarray) -> np.ndarray:
            """Fill in the states from the first, and return the last."""
            for vector, carried, load in zip(vectors, self._carried, driven, strict=True):
                vector[layout.state] = state
                state = carried @ state + load
            return state

        end = sweep(np.zeros(driven.shape[1:]))
        if self.is_periodic:
            sweep(self._closing @ end)
        return vectors

    def response(self, change: Change) -> np.ndarray:
        """Return the stages' vectors (stage, entry) for one change."""
        return self.vectors(change.constants[:, None], change.amplitudes[..., None])[..., 0]

    def lasting_responses(self) -> np.ndarray:
        """Return the vectors (stage, entry, variable) for a lasting unit of each Constant, then of each actuator."""
        units = np.eye(self.layout.constants + self.layout.actuators)
        amplitudes = units[self.layout.constants :]
        return self.vectors(
            units[: self.layout.constants], np.broadcast_to(amplitudes, (self.count, *amplitudes.shape))
        )

    def gradient(self, loads: np.ndarray) -> Change:
        """Return the derivative of Σ loadsᵏ · sᵏ: the transpose of `response`."""
        layout = self.layout
        adjoints = np.empty((self.count, layout.states))
        carried = self._carried

        def sweep(adjoint: np.ndarray) -> np.ndarray:
            """Fill in the adjoints from the last, and return the one before the first stage."""
            for stage in reversed(range(self.count)):
                adjoints[stage] = adjoint
                adjoint = adjoint @ carried[stage] + loads[stage, layout.state]
            return adjoint

        start = sweep(np.zeros(layout.states))
        if self.is_periodic:
            sweep(start @ self._closing)
        total = loads + np.einsum("ki,kij->kj", adjoints, self.dynamics)
        if not self.is_periodic:
            total[0, layout.previous] = 0
        amplitudes = total[:, layout.amplitude] + np.roll(total[:, layout.previous], -1, axis=0)
        return Change(total[:, layout.constant].sum(axis=0), amplitudes)

    def gradient_of_rows(self, rows: Rows, multipliers: np.ndarray) -> Change:
        """Return the gradient of some rows times their multipliers."""
        loads = np.zeros((self.count, self.layout.size))
        np.add.at(loads, rows.stage, multipliers[:, None] * rows.vectors)
        return self.gradient(loads)

    def hessian_action(self, hessian: np.ndarray, change: Change) -> Change:
        """Return the derivative of ½ Σ sᵏ · hessianᵏ sᵏ."""
        return self.gradient(np.einsum("kij,kj->ki", hessian, self.response(change)))


def add_squares(hessian: np.ndarray, stages: np.ndarray, vectors: np.ndarray) -> None:
    """Add each vector times its transpose to its stage's matrix."""
    order = np.argsort(stages, kind="stable")
    present, firsts = np.unique(stages[order], return_index=True)
    for stage, rows in zip(present, np.split(vectors[order], firsts[1:]), strict=False):
        hessian[stage] += rows.T @ rows

"""A sum of numbers in each step, such as a cost, a sensor's readings or the Lagrangian."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..forms.derivatives import STATE
from .sums import Bound, Sum
from .terms import Term, mixed, mixed_in_all_steps
from .variables import Variable


class Functional(Sum):
    """Its methods take the `states` as (time, entry)."""

    @cached_property
    def _bound(self) -> list[Bound]:
        return self.bound()

    def scaled(self, weights: np.ndarray) -> "Functional":
        """Return it times a weight for each step."""
        return self.transformed(lambda total: [each.scaled(weights) for each in total.summands])

    def values(self, states: np.ndarray) -> np.ndarray:
        """Return its value in each step."""
        values = np.zeros(len(states))
        for each in self._bound:
            steps = np.flatnonzero(each.weights)
            values[steps] += each.weights[steps] * each.term.numbers(steps, states, each.fraction, each.inputs)
        return np.asarray(self.discretisation.numbering.sum(values))

    def _vectors(self, name: str, states: np.ndarray) -> Iterator[tuple[float, np.ndarray | slice, np.ndarray]]:
        """Yield each summand's fraction, the entries of a field that it reads, and (step, entry) its derivative."""
        for each in self._bound:
            slope = each.term.derivative(name) if each.term.reads(name) else None
            if slope is None:
                continue
            if (vector := slope.constant(each.inputs)) is not None:
                entries = np.flatnonzero(vector)
                yield each.fraction, entries, np.outer(each.weights, vector[entries])
                continue
            values = np.zeros((len(states), self.discretisation.fields[name].size))
            for step in np.flatnonzero(each.weights).tolist():
                state = mixed(states[step - 1], states[step], each.fraction)
                np.multiply(slope.at(step, state, each.inputs), each.weights[step], out=values[step])
            yield each.fraction, slice(None), values

    def add_state_gradient(self, states: np.ndarray, gradient: np.ndarray) -> None:
        """Add the additive derivative of its total by the states."""
        for fraction, entries, values in self._vectors(STATE, states):
            if fraction < 1:
                gradient[:, entries] += (1 - fraction) * np.roll(values, -1, axis=0)
                values *= fraction
            gradient[:, entries] += values

    def change(self, states: np.ndarray, tangent: np.ndarray) -> np.ndarray:
        """Return the change of its value in each step, for a change of the states."""
        total = np.zeros(len(states))
        for fraction, entries, values in self._vectors(STATE, states):
            total += np.einsum("ki,ki->k", values, mixed_in_all_steps(tangent[:, entries], fraction))
        return np.asarray(self.discretisation.numbering.sum(total))

    def gradient(self, variable: Variable, states: np.ndarray) -> np.ndarray:
        """Return the derivative of its total by one variable, while the states are held."""
        if variable.numbering is None:
            return variable.collect(self.derivative(variable.symbol).values(states)[:, None])
        total = np.zeros((len(states), variable.numbering.size))
        for _, entries, values in self._vectors(variable.symbol, states):
            total[:, entries] += values
        return variable.collect(total)

    def projected_gradient(self, states: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """Return each step's derivative by the coordinates of its start and then its end, in a basis (entry, vector)."""
        total = np.zeros((len(states), 2, basis.shape[1]))
        for fraction, entries, values in self._vectors(STATE, states):
            total += np.array([[1 - fraction], [fraction]]) * (values @ basis[entries])[:, None]
        return np.asarray(self.discretisation.numbering.sum(total)).reshape(len(states), -1)

    def hessians(self) -> list[Bound]:
        """Return its summands' second derivatives by the state."""
        found = []
        for each in self._bound:
            hessian = _second_derivative(each.term)
            if hessian is not None and not hessian.is_zero:
                found.append(each._replace(term=hessian))
        return found


def _second_derivative(term: Term) -> Term | None:
    slope = term.derivative(STATE) if term.reads(STATE) else None
    return slope and slope.derivative(STATE)

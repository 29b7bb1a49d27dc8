"""A sum of numbers at each node, such as a cost, a sensor's readings or the Lagrangian."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from ..forms.derivatives import STATE
from .sums import Bound, Sum
from .terms import Term, mixed
from .variables import Variable


class Functional(Sum):
    """A number at each node. The methods take the `states` as (node, entry)."""

    @cached_property
    def _bound(self) -> list[Bound]:
        return self.bound()

    def scaled(self, weights: np.ndarray) -> "Functional":
        """Return the functional times a weight for each node."""
        return self.transformed(lambda total: [each.scaled(weights) for each in total.summands])

    def values(self, states: np.ndarray) -> np.ndarray:
        """Return the functional's value at each node."""
        values = np.zeros(len(states))
        for each in self._bound:
            nodes = np.flatnonzero(each.weights)
            values[nodes] += each.weights[nodes] * each.term.numbers(nodes, states, each.fraction, each.inputs)
        return np.asarray(self.discretisation.numbering.sum(values))

    def _slopes(
        self, name: str, states: np.ndarray, chosen: range | None = None
    ) -> Iterator[tuple[float, Any, Any, np.ndarray]]:
        """Yield the summands' derivatives by a field, each as (fraction, one `chosen` node or all, entries, values)."""
        nodes = np.arange(len(states)) if chosen is None else np.arange(chosen.start, chosen.stop)
        for each in self._bound:
            slope = each.term.derivative(name) if each.term.reads(name) else None
            if slope is None:
                continue
            if (vector := slope.constant(each.inputs)) is not None:
                entries = np.flatnonzero(vector)
                yield each.fraction, nodes[:, None], entries, np.outer(each.weights[nodes], vector[entries])
                continue
            for node in nodes[each.weights[nodes] != 0].tolist():
                state = mixed(states[node - 1], states[node], each.fraction)
                yield each.fraction, node, slice(None), each.weights[node] * slope.at(node, state, each.inputs)

    def add_state_gradient(self, states: np.ndarray, gradient: np.ndarray) -> None:
        """Add the additive derivative of its total by the states."""
        for fraction, nodes, entries, values in self._slopes(STATE, states):
            if fraction < 1:
                gradient[nodes - 1, entries] += (1 - fraction) * values
                values *= fraction
            gradient[nodes, entries] += values

    def changes(self, states: np.ndarray, chosen: range, ring: np.ndarray) -> np.ndarray:
        """Return the changes (direction, node) of its value at the `chosen` nodes.

        The `ring` has the states' changes as (direction, node modulo its length, entry).
        """
        total = np.zeros((len(ring), len(chosen)))
        for fraction, nodes, entries, values in self._slopes(STATE, states, chosen):
            changes = ring[:, nodes % ring.shape[1], entries]
            if fraction < 1:
                changes = mixed(ring[:, (nodes - 1) % ring.shape[1], entries], changes, fraction)
            total[:, np.ravel(nodes) - chosen.start] += (changes * values).sum(axis=-1).reshape(len(total), -1)
        return np.asarray(self.discretisation.numbering.sum(total))

    def gradient(self, variable: Variable, states: np.ndarray) -> np.ndarray:
        """Return the derivative of its total by one variable, while the states are held."""
        if variable.numbering is None:
            return variable.collect(self.derivative(variable.symbol).values(states)[:, None], self.grid)
        total = np.zeros((len(states), variable.numbering.size))
        for _, nodes, entries, values in self._slopes(variable.symbol, states):
            total[nodes, entries] += values
        return variable.collect(total, self.grid)

    def projected_gradient(self, states: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """Return by node the derivative by the last node's coordinates and its own, in a basis (entry, field)."""
        total = np.zeros((len(states), 2, basis.shape[1]))
        for fraction, nodes, entries, values in self._slopes(STATE, states):
            total[np.ravel(nodes)] += np.array([[1 - fraction], [fraction]]) * (values @ basis[entries])[..., None, :]
        return np.asarray(self.discretisation.numbering.sum(total)).reshape(len(states), -1)

    def hessians(self) -> list[Bound]:
        """Return the summands' second derivatives by the state."""
        found = []
        for each in self._bound:
            hessian = _second_derivative(each.term)
            if hessian is not None and not hessian.is_zero:
                found.append(each._replace(term=hessian))
        return found


def _second_derivative(term: Term) -> Term | None:
    slope = term.derivative(STATE) if term.reads(STATE) else None
    return slope and slope.derivative(STATE)

"""The model's matrices that stay the same in time, as arrays on its own pattern.

The multigrid coarsens these. So a matrix that varies gives them its mean. A law gives them a *reference*: its capacity
and its conduction at the initial state, and any block of its Jacobian that is constant. The law then leaves that out.
"""

from dataclasses import dataclass, fields

import numpy as np

from ...all_at_once.system.balancing import balanced_units
from ...forms.derivatives import STATE
from ...time.levels import Levels
from .parts import Pair, Part, Parts


@dataclass(eq=False)
class Coefficients:
    """All that the matrices in space are made of.

    Attributes
    ----------
    pairs
        Marks the blocks (component, component) in which any matrix may have entries.
    is_fixed, is_needed
        Mark the entries that Dirichlet conditions give, and those that need a row.
    units
        Those of the state and of the adjoint, by component.
    guide, diffuses
        For a system: a matrix on the first component's entries to coarsen by, and the components that it stands for.
    """

    capacity: np.ndarray
    stiffness: np.ndarray
    target_mass: np.ndarray
    control_mass: np.ndarray
    pairs: np.ndarray
    is_fixed: np.ndarray
    is_needed: np.ndarray
    units: np.ndarray
    guide: np.ndarray
    diffuses: np.ndarray

    def equals(self, other: "Coefficients") -> bool:
        """Return whether another has the same numbers on this rank."""
        return all(np.array_equal(getattr(self, each.name), getattr(other, each.name)) for each in fields(self))


def varying_pairs(jacobian: Part) -> set[Pair]:
    """Return the blocks of a law's Jacobian that are not constant."""
    return {(each.row, each.column) for each in jacobian.blocks if each.reads_state or not jacobian.is_steady}


def jacobians_of(law: Part) -> list[Part]:
    """Return a law's Jacobian, and that with its kinks rounded."""
    both = [law, law.of(law.term.rounded())] if law.has_kinks else [law]
    return [each.derivative for each in both if each.derivative]


class CoefficientBuilder:
    """The builder of the coefficients, for the `initial` state and this member's `steps`.

    Attributes
    ----------
    departures
        Each Jacobian that varies in time alone, with its entries (entry, step) less their mean, times its weights.
    references
        By law, its part of the constant matrices.
    controlled
        Marks the entries that the control's measure touches.
    """

    def __init__(self, parts: Parts, initial: np.ndarray, steps: range) -> None:
        self._parts = parts
        self._initial = initial
        self._posing = parts.posing
        self._pattern = pattern = parts.model.discretisation.pattern
        self._numbering = pattern.numbering
        self._count = len(self._numbering.components)
        self.departures: list[tuple[Part, np.ndarray]] = []
        self.references = {law: found for law in parts.laws if (found := self._reference(law)) is not None}
        self._capacity, self._stiffness = np.zeros((2, pattern.size))
        for each in parts.affine:
            if each.fraction and each.derivative:
                (self._capacity if each.stores else self._stiffness)[:] += self._mean(each.derivative, steps)
        for law, reference in self.references.items():
            (self._capacity if law.stores else self._stiffness)[:] += reference
        self._fill_beyond_supports()
        self._target_mass, _ = self._mass("target_measure")
        self._control_mass, self.controlled = self._mass("control_measure")
        parts.require_finite(self._capacity, self._stiffness, self._target_mass, self._control_mass)

    def _fill_beyond_supports(self) -> None:
        """Give the nodes there a diagonal, which the smoother divides by. They keep their values all the same."""
        numbering, diagonal = self._numbering, self._pattern.diagonal
        for component, support in self._posing.statement.supports.items():
            entries = numbering.stored[component.stored]
            for matrix in (self._capacity, self._stiffness):
                total, count = numbering.sum(np.array([abs(matrix[diagonal[entries]]).sum(), len(entries)]))
                matrix[diagonal[entries[support.is_outside]]] += total / count

    def _pair_of_entries(self) -> np.ndarray:
        nodes = max(1, self._numbering.size // self._count)
        return np.asarray(self._pattern.row // nodes * self._count + self._pattern.column // nodes)

    def in_pairs(self, pairs: set[Pair]) -> np.ndarray:
        """Mark the pattern's entries in some blocks."""
        return np.asarray(self._marks(pairs).ravel()[self._pair_of_entries()])

    def _marks(self, pairs: set[Pair]) -> np.ndarray:
        marks = np.zeros((self._count, self._count), bool)
        for pair in pairs:
            marks[pair] = True
        return marks

    def _at_start(self, matrix: Part) -> np.ndarray:
        return np.asarray(np.nan_to_num(matrix.at(1, self._initial), posinf=0, neginf=0))

    def _mean(self, jacobian: Part, steps: range) -> np.ndarray:
        if jacobian.is_steady:
            values = jacobian.term.at_zero(jacobian.inputs)
            return values if values is not None else jacobian.at(1, self._initial)
        values = jacobian.over(steps, {})
        weights = jacobian.weights[steps.start : steps.stop]
        mean = jacobian.across.allreduce(values.sum(axis=1)) / jacobian.across.allreduce(weights.sum())
        values -= np.outer(mean, weights)
        self.departures.append((jacobian, values))
        return np.asarray(mean)

    def _reference(self, law: Part) -> np.ndarray | None:
        jacobian = law.derivative
        if jacobian is None:
            return None
        constant = jacobian.pairs - set().union(*map(varying_pairs, jacobians_of(law)))
        conducts = any(each.conducts for each in jacobian.blocks)
        if law.stores:
            return self._at_start(jacobian)
        if not (constant or conducts):
            return None
        reference = self._conduction(jacobian) if conducts else np.zeros(self._pattern.size)
        return np.where(self.in_pairs(constant), self._at_start(jacobian), reference) if constant else reference

    def _conduction(self, jacobian: Part) -> np.ndarray:
        return self._at_start(jacobian.of(jacobian.term.conduction()))

    def _mass(self, measure: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the sum of the components' mass matrices, and the marks of the entries that those touch."""
        library, samples, inputs = self._posing.library, self._posing.samples, self._parts.model.equation.inputs
        total = np.zeros(self._pattern.size)
        is_touched = np.zeros(self._numbering.size, bool)
        for each in (each for each in library.statement.components if each.key(measure) in samples):
            history = samples.history(each.key(measure))
            if matrix := library.mass(each, history).derivative(STATE):
                total += matrix.at_zero(inputs)
                is_touched |= library.touched(each, history, inputs)
        return total * (is_touched[self._pattern.row] & is_touched[self._pattern.column]), is_touched

    def coefficients(self, scheme: Levels, others: set[Pair]) -> Coefficients:
        """Return the coefficients. Newton's second derivatives have entries in some `others` of the blocks."""
        statement, is_fixed = self._posing.statement, self._posing.rows.fixed
        fluxes = [each.derivative for each in (*self._parts.affine, *self._parts.laws) if each.derivative]
        pairs = np.eye(self._count, dtype=bool)
        units, guide, diffuses = np.ones((2, 1)), np.zeros(0), np.ones(1, bool)
        if statement.is_system:
            rounded = [each for law in self._parts.laws for each in jacobians_of(law)]
            pairs |= self._marks(others.union(*(each.pairs for each in (*fluxes, *rounded))))
            conducting = [each for each in fluxes if not each.stores and any(b.conducts for b in each.blocks)]
            conduction = sum(map(self._conduction, conducting), np.zeros(self._pattern.size))
            units = self._units(scheme, conduction)
            guide, diffuses = self._guide(conduction)
        return Coefficients(
            capacity=self._capacity,
            stiffness=self._stiffness,
            target_mass=self._target_mass,
            control_mass=self._control_mass,
            pairs=pairs | pairs.T,
            is_fixed=is_fixed,
            is_needed=~is_fixed | self.controlled & statement.projects_control,
            units=units,
            guide=guide,
            diffuses=diffuses,
        )

    def _block_sums(self, values: np.ndarray) -> np.ndarray:
        sums = np.bincount(self._pair_of_entries(), values, self._count**2)
        return np.asarray(self._numbering.sum(sums)).reshape(self._count, self._count)

    def _units(self, scheme: Levels, conduction: np.ndarray) -> np.ndarray:
        """Return the units that balance what the blocks do to a smooth and slow state."""
        statement, numbering = self._posing.statement, self._numbering
        gamma, final_time, terminal = statement.numbers()
        tau = final_time / scheme.steps
        stiffness = self._stiffness.copy()
        for law in (law for law in self._parts.laws if law.derivative and not law.stores):
            stiffness += self._at_start(law.derivative) - self.references.get(law, 0)  # type: ignore[arg-type]
        nodes = numbering.global_size / self._count
        smoothest = nodes ** (-2 / numbering.mesh.topological_dimension)
        others = abs(stiffness - conduction) * (abs(stiffness - conduction) > 1e-12 * abs(conduction))
        flux = self._block_sums(others) + smoothest * self._block_sums(abs(conduction))
        steps = self._block_sums(abs(self._capacity)) / scheme.steps + tau * flux
        is_tracked = np.array([each in statement.by_components("target") for each in statement.components])
        target = (tau * is_tracked + np.array(terminal) / scheme.steps) * self._block_sums(self._target_mass).diagonal()
        control = tau * self._block_sums(self._control_mass).diagonal()
        return balanced_units(steps, target / gamma**0.5, control / gamma**0.5)

    def _guide(self, conduction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Components count as far as they diffuse over the whole time. The one that does so most sets the range."""
        blocks = [self.in_pairs({(k, k)}) for k in range(self._count)]
        storage = self._capacity / self._posing.samples.steps.final_time
        is_diagonal = self._pattern.row == self._pattern.column
        conducted, stored = (self._block_sums(each * is_diagonal).diagonal() for each in (conduction, storage))
        sizes = np.where(conducted + stored > 0, conducted + stored, 1)
        most = np.argmax(conducted / sizes)
        guide = sum(conduction[block] / size for block, size in zip(blocks, sizes, strict=True))
        return guide + storage[blocks[most]] / sizes[most], conducted > 0

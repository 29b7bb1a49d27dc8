"""How the plant answers its actuators, on a basis that is made for that."""

import numpy as np

from ...system.elliptic import EllipticSolver
from ...system.layout import ADJOINT, STATE
from ...system.matrix import AllAtOnceMatrix
from ...system.readings import Readings
from ...system.varying import Term
from .basis import INDEPENDENT, Basis, leading
from .model import Model
from .ports import Inputs

#: The basis holds the impulse responses this well, if they are the plant's and if they only resemble them.
EXACT, ROUGH = 1e-7, 1e-4
#: A model that varies in time keeps a matrix for each level. It has at most this many shapes.
MOST_VARYING_SHAPES = 400
#: A step that the model has not foreseen adds up to this many shapes for each field, of this relative weight.
SNAPSHOT_SHAPES, SNAPSHOT_WEIGHT = 20, 1e-3


class Responses:
    """A Galerkin model. The impulse responses lie in a Krylov space of one time step, of which they need little.

    Parameters
    ----------
    stepping
        The system's time steps alone.
    terms
        Newton's terms at the start.
    prefix
        That of the options for solves in space.
    """

    def __init__(
        self,
        system: AllAtOnceMatrix,
        stepping: AllAtOnceMatrix,
        inputs: Inputs,
        terms: list[Term] | None,
        prefix: str,
    ) -> None:
        self.system, self.inputs = system, inputs
        self.basis = Basis(system, inputs.lifts, inputs.is_driven)
        moves = any(shape.shape[1] > 1 for shape in inputs.shapes)
        is_exact = terms is None and not (system.own_terms or moves or np.ptp(system.steps))
        self._grow(stepping, [*system.own_terms, *(terms or [])], is_exact, prefix)
        self._first_shapes = len(self.basis.shapes)
        self._most = max(MOST_VARYING_SHAPES, self._first_shapes + 4 * SNAPSHOT_SHAPES)
        self._terms: list[Term] | None = None

    def serves(self, system: AllAtOnceMatrix, inputs: Inputs) -> bool:
        """Whether it was made for these."""
        return all(system.comm.allgather(system is self.system and inputs.equals(self.inputs)))

    def observe(self, outputs: Readings) -> None:
        """Take the sensors as they are now."""
        self.outputs, self._terms = outputs, None

    def _probes(self, least: float) -> tuple[np.ndarray, np.ndarray]:
        """Return loads as columns, and how much each matters. One that moves gives its leading modes."""
        columns, weights = [np.zeros((self.system.layout.rows, 0))], [np.zeros(0)]
        for shape in self.inputs.loads.values():
            gram = self.basis.inner(shape.T, shape)
            sizes, modes = leading(gram, least * gram.diagonal().max() ** 0.5, MOST_VARYING_SHAPES // 4)
            columns.append(shape @ modes)
            weights.append(sizes / sizes.max(initial=0))
        return np.hstack(columns), np.concatenate(weights)

    def _grow(self, stepping: AllAtOnceMatrix, terms: list[Term], is_exact: bool, prefix: str) -> None:
        """Add blocks of shapes, each from those combinations of the last that the responses still use."""
        system, basis, values, theta = self.system, self.basis, self.system.rows.values, self.system.scheme.theta
        tau, tolerance = float(np.sqrt(system.steps.min() * system.steps.max())), EXACT if is_exact else ROUGH
        capacity, stiffness = values["capacity"], values["stiffness"] - _mean(system, terms, STATE, ADJOINT)
        transposed = values["stiffness_transposed"] + _mean(system, terms, ADJOINT, STATE)
        matrix = system.rows.as_petsc(system.rows.apart(capacity / theta + tau * stiffness, self.inputs.is_driven))
        levels = hierarchy.coarsened(matrix) if (hierarchy := stepping.operators.last_hierarchy) else []
        (loads, weights), is_symmetric = self._probes(tolerance), system.operators.symmetric and not terms
        solver = EllipticSolver(matrix, prefix, tolerance, is_symmetric, levels=levels, solves=8 * (len(weights) + 1))
        lifted, weights = np.arange(basis.lifts), np.append(np.ones(basis.lifts), weights)
        block = np.hstack([loads, *(basis.times(each, basis.shapes) for each in (capacity, stiffness))])
        loads = np.hstack([np.zeros((len(loads), basis.lifts)), loads])
        small, impulse = [np.zeros((0, 0))] * 2, np.eye(1, system.layout.levels)[0]
        most, sizes = (
            system.rows.size if is_exact else MOST_VARYING_SHAPES - 4 * SNAPSHOT_SHAPES,
            np.ones(block.shape[1]),
        )
        answers = np.zeros(0)
        while len(sizes):
            # A shape that is used little may be found roughly.
            found = np.column_stack(
                [
                    solver.solve(load * ~self.inputs.is_driven, rtol=min(1e-2, tolerance / 10 / size))
                    for load, size in zip(block.T, sizes, strict=True)
                ]
            )
            norms = basis.norms(found)
            added = basis.extend(found / np.where(norms > 0, norms, 1), INDEPENDENT, most - len(basis.shapes))
            if not added:
                break
            small = [self._bordered(small[0], capacity, capacity), self._bordered(small[1], stiffness, transposed)]
            step = [(np.full(system.layout.levels, tau), small[1])]
            used = Model(small[0], step, basis.inner(basis.shapes, loads)[None], lifted, theta).each_alone(impulse)
            scales = np.linalg.norm(used[:, basis.lifts :], axis=(0, 1))
            answers = used[:, basis.lifts :] * weights / np.where(scales > 0, scales, 1)
            used = answers[:, -added:].transpose(1, 0, 2).reshape(added, -1)
            mixtures, sizes, _ = np.linalg.svd(used, full_matrices=False)
            mixtures, sizes = mixtures[:, sizes > tolerance], sizes[sizes > tolerance]
            block = basis.times(capacity, basis.shapes[-added:]) @ mixtures
        if not len(basis.shapes):  # no actuator has an effect yet
            basis.extend(np.ones((system.layout.rows, 1)), 0, 1)
        if is_exact and answers.size:
            # The program's cost grows with the cube of the shapes, and the answers to impulses and steps need few.
            lasting = answers.cumsum(axis=0)
            basis.compress(np.vstack([answers, lasting / np.linalg.norm(lasting, axis=(0, 1)).clip(1)]), EXACT / 3)

    def _bordered(self, known: np.ndarray, entries: np.ndarray, transposed: np.ndarray) -> np.ndarray:
        """Return a projected matrix with the rows and columns of the new shapes."""
        basis, count = self.basis, len(known)
        columns = basis.inner(basis.shapes, basis.times(entries, basis.shapes[count:]))
        is_symmetric = all(self.system.comm.allgather(np.array_equal(entries, transposed)))
        rows = columns if is_symmetric else basis.inner(basis.shapes, basis.times(transposed, basis.shapes[count:]))
        return np.block([[known, columns[:count]], [rows.T]])

    def enrich(self, changes: list[np.ndarray]) -> None:
        """Add shapes from changes (row, level) of the fields, if need be in the place of earlier such."""
        if len(self.basis.shapes) + len(changes) * SNAPSHOT_SHAPES > self._most:
            self.basis.truncate(self._first_shapes)
            self._terms = None
        for change in changes:
            least = SNAPSHOT_WEIGHT * self.basis.norms(change).max()
            if least and self.basis.extend(change, least, SNAPSHOT_SHAPES):
                self._terms = None

    def linearise(self, terms: list[Term]) -> None:
        """Set `model`, and J's second derivatives `running`, `terminal` and `on_starts`, for Newton's terms."""
        if terms == self._terms:
            return
        system, basis, outputs, weights = self.system, self.basis, self.outputs, self.system.weights
        capacity, stiffness = (basis.project(system.rows.values[name]) for name in ("capacity", "stiffness"))
        is_tracked = weights.target.any() or weights.terminal
        mass = basis.project(system.rows.values["target_mass"]) if is_tracked else 0 * capacity
        parts = {ADJOINT: [(-weights.step, stiffness)], STATE: [(weights.target, mass)]}
        more_capacity, on_ends = list[tuple[np.ndarray, np.ndarray]](), list[tuple[np.ndarray, np.ndarray]]()
        for term in (term for term in [*system.own_terms, *terms] if term.field == STATE):
            place = more_capacity if term.is_capacity else on_ends if term.is_at_ends else parts[term.equation]
            place.extend(basis.project_term(term))
        squares = [np.outer(vector, vector) for vector in basis.inner(outputs.vectors, basis.shapes.T)]
        on_means, *on_starts = (
            list(zip(outputs.by_level(product).T, squares, strict=True))
            for product in (outputs.on_mean**2, outputs.on_start**2, outputs.on_start * outputs.on_mean)
        )
        parts[STATE] += on_means
        on_starts[0] += [(np.append(0, by_level[:-1]), matrix) for by_level, matrix in on_ends]
        on_starts[1] += [(0 * weights.step, mass)]
        self.on_starts = on_starts * (outputs.joins_steps or bool(on_ends))
        self.terminal = weights.terminal * mass + sum(by_level[-1] * matrix for by_level, matrix in on_ends)
        is_steady = all(shape.shape[1] == 1 for shape in self.inputs.shapes) and not np.ptp(system.steps)
        loads = np.zeros((1 if is_steady else system.layout.levels, len(capacity), len(self.inputs.shapes)))
        for number, shape in self.inputs.loads.items():
            loads[:, :, number] = system.steps[: len(loads), None] * basis.inner(basis.shapes, shape).T
        self.mixed = np.zeros((system.layout.levels, *loads.shape[1:])) if self.inputs.bilinear else None
        for number, pull in self.inputs.pulls.items() if self.mixed is not None else ():
            self.mixed[:, :, number] = -basis.inner(basis.shapes, pull).T  # type: ignore[index]
        step, more = ([(-by_level, matrix) for by_level, matrix in each] for each in (parts[ADJOINT], more_capacity))
        self.model = Model(capacity, step, loads, np.flatnonzero(self.inputs.is_value), system.scheme.theta, more)
        self.running, self._terms = parts[STATE], terms

    def state(self, amplitudes: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the state's answer (row, level) to a change of the amplitudes."""
        return np.asarray(self.basis.shapes[:, rows].T @ self.model.respond(amplitudes).T)

    def pull(self, loads: np.ndarray) -> np.ndarray:
        """Return the derivative of the sum of loads (row, level) times the state, by the amplitudes."""
        return self.model.pull(self.basis.inner(self.basis.shapes, loads).T)


def _mean(system: AllAtOnceMatrix, terms: list[Term], field: int, equation: int) -> np.ndarray:
    """Return the entries of the terms in one block, per unit of time."""
    entries = np.zeros(len(system.rows.column))
    for term in (term for term in terms if term.is_in(field, equation)):
        entries[term.entries.places] += term.factor * term.values.sum(axis=1, dtype=float) / system.final_time
    return entries

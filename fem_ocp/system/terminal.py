"""The terminal target, as a border of the all-at-once system.

Its unknown is q = weight · (y(T) − terminal_target), on the nodes that Mt touches. It adds end ⊗ Mt q to the
adjoint's equation, and has the row Mt (√γ q / weight − √γ y(T)) = −√γ ∫ terminal_target v. Eliminating it instead
would leave eigenvalues up to weight/γ that no preconditioner built from time solves sees.
"""

from functools import cached_property

import numpy as np
from petsc4py import PETSc

from .coupling import densities
from .elliptic import EllipticSolver, diagonal, multiply, scaled
from .operators import Operators
from .schemes import Scheme
from .sparse import linear_combination


class TerminalBorder:
    """The border's matrices, on this rank's rows of the system."""

    def __init__(
        self, operators: Operators, scheme: Scheme, gamma: float, final_time: float, weight: float, prefix: str
    ) -> None:
        self.operators, self.scheme, self.prefix = operators.whole, scheme, prefix
        self.gamma, self.final_time, self.weight = gamma, final_time, weight
        self.target_mass = self.operators.matrices["target_mass"]
        self._touched = diagonal(self.target_mass) > 0
        # The other nodes get an equation of like size that says q = 0.
        filler = scaled(self.operators.matrices["capacity"], *[(~self._touched).astype(float)] * 2)
        self._mass = linear_combination((1.0, self.target_mass), (1.0, filler))

    def load(self, q: np.ndarray) -> np.ndarray:
        """Return Mt q."""
        return multiply(self.target_mass, q)

    def diagonal_block(self, q: np.ndarray) -> np.ndarray:
        """Return the border row's term in q."""
        return self.gamma**0.5 / self.weight * multiply(self._mass, q)

    def solve_diagonal_block(self, load: np.ndarray) -> np.ndarray:
        """Invert `diagonal_block`."""
        return self.weight / self.gamma**0.5 * self._mass_solver.solve(load)

    @cached_property
    def _mass_solver(self) -> EllipticSolver:
        return EllipticSolver(self._mass, self.prefix, 1e-10, is_mass=True)

    @cached_property
    def _factors(self) -> list[tuple[PETSc.Mat, EllipticSolver]]:
        """Return pairs (A, B) whose product of A B⁻¹ approximates the Schur complement's inverse.

        In a mode that decays at the rate λ, the control answers q with the gain (weight/γ) / (2λ (1 + damping · λ)).
        One plus that gain is the ratio of two quadratics in λ, and each is split into two elliptic factors.
        """
        matrices, tau = self.operators.matrices, self.final_time / self.scheme.steps
        capacity = matrices["capacity"]

        def combination(stiffness: float, *others: tuple[float, PETSc.Mat]) -> PETSc.Mat:
            return linear_combination(*((stiffness * w, k) for w, k in self.operators.symmetric_stiffness), *others)

        found = densities(
            self.operators,
            lambda product: min(1 / tau, product * self.weight / self.gamma),
            self.final_time,
            self.prefix,
        )
        reach = scaled(self.target_mass, *[np.sqrt(found.control)] * 2)
        largest = self.weight / self.gamma * found.largest_control * found.largest_target
        comm = self.operators.comm.tompi4py()
        tracking = (
            comm.allreduce((diagonal(matrices["coupling"]) / diagonal(capacity)).max(initial=0), op=max)
            / self.gamma**0.5
        )
        # Backward Euler shortens a fast mode's memory by a step's worth; Crank–Nicolson hardly does.
        damping = (tau / 2 if self.scheme.theta == 1 else tau / (2 * self.scheme.steps)) / (1 + tau * tracking)
        stretch = (1 + damping * largest / 2) ** 0.5
        tracking_weight = self.gamma**-0.5 * (1 + (self.scheme.theta == 1) * tau * tracking)
        coupling = [(tracking_weight / 2, matrices[name]) for name in ("coupling", "coupling_transposed")]
        decay = [(1 / self.final_time, capacity), *coupling]
        pairs = [
            (combination(2, *decay), combination(2 * stretch, *decay, (self.weight / self.gamma, reach))),
            (combination(damping, (1.0, capacity)), combination(damping / stretch, (1.0, capacity))),
        ]
        return [(above, EllipticSolver(below, self.prefix, 1e-8)) for above, below in pairs]

    def solve_schur(self, load: np.ndarray) -> np.ndarray:
        """Return q from the border's residual, allowing for how the control answers q."""
        reduced = load * self._touched
        for above, below in self._factors:
            reduced = multiply(above, below.solve(reduced))
        return self.solve_diagonal_block(np.where(self._touched, reduced, load))

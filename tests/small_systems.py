"""Random all-at-once systems, with the dense matrices that the formulas give."""

import numpy as np
import petsctools
import scipy.sparse
from firedrake.petsc import PETSc
from hypothesis import strategies as st
from paper_examples import as_petsc, five_point_stiffness

import fem_ocp


class SmallSystem:
    def __init__(self, M, K, gamma, steps, seed=0):
        self.M, self.K, self.levels, self.tau, self.alpha = M, K, steps - 1, 1 / steps, 1 / steps / gamma**0.5
        self.system = fem_ocp.OptimalitySystem(as_petsc(M), as_petsc(K), gamma, 1.0, steps)
        self.rhs = np.random.default_rng(seed).normal(size=(2, self.levels, M.shape[0]))

    def blocks(self, epsilon=0.0):
        """Return αM and 𝒯_ε over all levels."""
        difference, identity = np.eye(self.levels) - np.eye(self.levels, k=-1), np.eye(self.levels)
        difference[0, -1] -= epsilon
        return self.alpha * np.kron(identity, self.M), np.kron(difference, self.M) + self.tau * np.kron(
            identity, self.K
        )

    def dense(self):
        mass, heat = self.blocks()
        return np.block([[mass, heat.T], [-heat, mass]])

    def ksp(self, parameters):
        ksp = PETSc.KSP().create(PETSc.COMM_SELF)
        ksp.setOperators(self.system.matrix)
        petsctools.set_from_options(
            ksp, {"pc_type": "python", "pc_python_type": "fem_ocp.RBDPC"} | parameters, "small_"
        )
        return ksp

    def solve(self, ksp):
        """Return the true relative residual."""
        b = self.system.pack(*self.rhs)
        x = b.duplicate()
        with petsctools.inserted_options(ksp):
            ksp.solve(b, x)
        return (self.system.matrix @ x - b).norm() / b.norm()


@st.composite
def small_systems(draw, gammas=None, most_steps=9, symmetric=True):
    """`gammas` draws the exponent of ten."""
    rows, seed = draw(st.integers(1, 4)), draw(st.integers(0, 1000))
    first, second, third = np.random.default_rng(seed).normal(size=(3, rows, rows))
    K = second @ second.T + (0 if symmetric else third - third.T)
    gamma = 10.0 ** draw(st.integers(-8, 2) if gammas is None else gammas)
    return SmallSystem(first @ first.T + rows * np.eye(rows), K, gamma, draw(st.integers(2, most_steps)), seed)


def on_a_grid(cells=20, steps=40, gamma=1e-4):
    stiffness = five_point_stiffness(lambda x, y: 1 + x * y, cells)
    return SmallSystem(scipy.sparse.eye(stiffness.shape[0]), stiffness, gamma, steps)

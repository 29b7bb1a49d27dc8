"""Solve the optimality system with your own matrices and your own KSP; no mesh is needed.

    [ αM   𝒯ᵀ ] [ √γ y ]   [   τ G   ]       𝒯 = B⊗M + τ I⊗K,   α = τ/√γ,
    [ −𝒯   αM ] [  p   ] = [ −√γ τ F ]       B the backward difference.

Here K is minus the second difference on (0, 1), M = I, f = 0 and g = t sin(πx).
Any KSP option works on the command line: try -ksp_view or -pc_python_type fem_ocp.RBDPC.
"""

import numpy as np
from firedrake.petsc import PETSc

import fem_ocp

points, steps, gamma = 255, 64, 1e-4
h, tau = 1 / (points + 1), 1 / steps

K = PETSc.Mat().createAIJ((points, points), nnz=(3, 2))
rows = range(*K.getOwnershipRange())
for i in rows:
    for j in range(max(0, i - 1), min(points, i + 2)):
        K[i, j] = (2 if i == j else -1) / h**2
K.assemble()
M = K.duplicate()
M.shift(1)

system = fem_ocp.OptimalitySystem(M, K, gamma=gamma, final_time=1, steps=steps)
target = np.outer(tau * np.arange(1, steps), np.sin(np.pi * h * (np.array(rows) + 1)))
b = system.pack(tau * target, 0 * target)

options = PETSc.Options()
defaults = {"ksp_type": "fgmres", "ksp_rtol": 1e-8, "pc_type": "python", "pc_python_type": "fem_ocp.PRESBPC"}
for name, value in defaults.items():
    if name not in options:
        options[name] = value
ksp = PETSc.KSP().create()
ksp.setOperators(system.matrix)
ksp.setFromOptions()
ksp.setErrorIfNotConverged(True)

x = b.duplicate()
ksp.solve(b, x)
scaled_state, adjoint = system.unpack(x)
state, control = scaled_state / gamma**0.5, adjoint / gamma
PETSc.Sys.Print(f"{ksp.getIterationNumber()} iterations; the residual is {ksp.getResidualNorm() / b.norm():.1e} of b")

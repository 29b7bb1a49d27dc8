"""Whether a caller's own matrix has its unknowns in the order of the system that preconditions it."""

from itertools import permutations

import numpy as np
from petsc4py import PETSc

from .matrix import AllAtOnceMatrix

#: The axes of a vector on each rank, the slowest first.
AXES = ("node", "field", "time")


def require_same_order(operator: PETSc.Mat, system: AllAtOnceMatrix) -> None:
    """Refuse an operator that is far more like the system with its axes in another order.

    An operator may differ from the system in any other way, as one that is only preconditioned by it does.
    """
    probe = system.layout.vector()
    expected = system.layout.vector()
    with system.layout.write(probe) as fields:
        fields[:] = np.random.default_rng(system.comm.rank).normal(size=fields.shape)
    system.mult(None, probe, expected)
    ours, *others = permutations(range(len(AXES)))
    our_mismatch = _mismatch(operator, system.layout.read(probe), system.layout.read(expected), ours)
    for axes in others:
        if our_mismatch < 1e-6:
            return
        if _mismatch(operator, system.layout.read(probe), system.layout.read(expected), axes) < our_mismatch / 4:
            raise ValueError(
                f"The KSP's matrix has its unknowns in the order ({', '.join(AXES[axis] for axis in axes)}), and "
                f"system.matrix in the order ({', '.join(AXES)}), with the last the fastest. Permute an AIJ matrix, "
                "or give a Nest the index sets of the two fields."
            )


def _mismatch(operator: PETSc.Mat, probe: np.ndarray, expected: np.ndarray, axes: tuple[int, ...]) -> float:
    """Return the squared sine of the angle between the operator's product and the expected one, in one order."""
    x, product = operator.createVecs()
    x.array[:] = probe.transpose(axes).ravel()
    operator.mult(x, product)
    x.array[:] = expected.transpose(axes).ravel()
    cosine = x.dot(product) / (x.norm() * product.norm() or 1)
    return float(1 - cosine**2)

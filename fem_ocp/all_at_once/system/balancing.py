"""Units for a system's components, in which residuals and errors can be compared whatever the caller's units are."""

import numpy as np
from scipy.optimize import minimize


def balanced_units(steps: np.ndarray, target: np.ndarray, control: np.ndarray) -> np.ndarray:
    """Return the state's and the adjoint's units, as powers of two, from the sizes of the blocks of 𝒯, Mt and Mc.

    They make the diagonal of 𝒯 one. What freedom is left balances the graph that leads from the control through the
    components to the target, as in Osborne's method. An edge that is on no cycle comes out as one.
    """
    count = len(target)
    own = np.where(steps.diagonal() > 0, steps.diagonal(), 1)
    # The last vertex stands for both the control and the target. An edge leads from a column to a row.
    squares = np.zeros((count + 1, count + 1))
    squares[:count, :count] = steps**2 / np.outer(own, own) * (1 - np.eye(count))
    squares[count, :count] = target / own
    squares[:count, count] = control / own
    rows, columns = np.nonzero(squares)
    slopes = (np.eye(count + 1)[columns] - np.eye(count + 1)[rows])[:, :count]
    logarithms = np.log(squares[rows, columns])

    def imbalance(shifts: np.ndarray) -> tuple[float, np.ndarray]:
        edges = logarithms + slopes @ shifts
        total = (np.exp(edges) - edges).sum()
        return np.log(1 + total), slopes.T @ (np.exp(edges) - 1) / (1 + total)

    shifts = minimize(imbalance, -np.linalg.lstsq(slopes, logarithms)[0], jac=True, method="L-BFGS-B").x
    units = np.exp(np.array([shifts, -shifts]) / 2) / np.sqrt(own)
    return np.asarray(2.0 ** np.round(np.log2(units)))

"""Whether a periodic state attracts its neighbours: Arnoldi's method finds the largest Floquet multiplier."""

import numpy as np

from .linearisation import ROUGH, Linearisation
from .scales import Scales

MOST_SWEEPS, FEWEST_SWEEPS = 30, 3
#: A multiplier is known once its residual is below this share of its distance from the unit circle.
SURE = 0.1


def growth(linearisation: Linearisation, scales: Scales) -> float:
    """Return the factor by which a small change of a periodic state grows in each period."""
    numbering, units = linearisation.model.discretisation.numbering, scales.units

    def whole(consistent: np.ndarray) -> np.ndarray:
        return numbering.gathered(consistent / units * numbering.is_owned)

    # The modes that decay most slowly, or grow, dominate the answer to a steady load.
    uneven = units * (1 + np.sin(1 + numbering.numbers**2.0))
    first = whole(linearisation.closure.precondition(uneven))
    basis = [first / np.linalg.norm(first)]
    hessenberg = np.zeros((MOST_SWEEPS + 1, MOST_SWEEPS))
    for count in range(1, MOST_SWEEPS + 1):
        image = whole(linearisation.carried(basis[-1][numbering.numbers] * units, ROUGH)[-1])
        for _ in range(2):
            shares = np.array(basis) @ image
            hessenberg[:count, count - 1] += shares
            image = image - shares @ basis
        hessenberg[count, count - 1] = length = np.linalg.norm(image)
        values, vectors = np.linalg.eig(hessenberg[:count, :count])
        largest = abs(values).argmax()
        size, residual = abs(values[largest]), length * abs(vectors[-1, largest])
        if length <= ROUGH * size or (count >= FEWEST_SWEEPS and residual <= SURE * abs(size - 1)):
            break
        basis.append(image / length)
    return float(size - residual)

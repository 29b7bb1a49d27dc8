"""What is known of the unknowns before the data: their bounds, and their own terms of J."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sparse


@dataclass(eq=False)
class Prior:
    """½ (x − mean) · matrix (x − mean) + price · x, for lower ≤ x ≤ upper. Each array has every variable's entries."""

    mean: np.ndarray
    matrix: sparse.csr_array
    price: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def parts(self, x: np.ndarray) -> dict[str, float]:
        """Return the terms of J that the problem has."""
        parts = {}
        if self.matrix.count_nonzero():
            offset = x - self.mean
            parts["priors"] = float(offset @ (self.matrix @ offset) / 2)
        if self.price.any():
            parts["unknowns' price"] = float(self.price @ x)
        return parts

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """Return the gradient of the prior's terms of J."""
        return np.asarray(self.matrix @ (x - self.mean) + self.price)

"""What is known of the variables before the data: their bounds, and their own terms of J."""

from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sparse

#: J's name for the term in the variables' magnitudes.
SPARSITY = "control's magnitude"


@dataclass(eq=False)
class Prior:
    """½ (x − mean) · matrix (x − mean) + price · x + magnitudes · |x|, for lower ≤ x ≤ upper.

    Each array has every variable's entries. `squares` has the terms that make up the matrix, by J's names for them.
    """

    mean: np.ndarray
    squares: dict[str, sparse.csr_array]
    price: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    magnitudes: np.ndarray | None = None
    matrix: sparse.csr_array = field(init=False)

    def __post_init__(self) -> None:
        self.matrix = sum(self.squares.values(), sparse.csr_array((len(self.mean),) * 2))

    def leading(self, count: int) -> "Prior":
        """Return the prior of the first `count` variables."""
        squares = {name: each[:count][:, :count] for name, each in self.squares.items()}
        arrays = {name: getattr(self, name)[:count] for name in ("mean", "price", "lower", "upper")}
        return replace(self, squares=squares, **arrays)

    def parts(self, x: np.ndarray) -> dict[str, float]:
        """Return the terms of J that the problem has."""
        offset = x - self.mean
        parts = {name: float(offset @ (each @ offset) / 2) for name, each in self.squares.items() if each.data.any()}
        if self.price.any():
            parts["unknowns' price"] = float(self.price @ x)
        if self.magnitudes is not None:
            parts[SPARSITY] = float(self.magnitudes @ abs(x))
        return parts

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """Return the gradient of the prior's terms of J, but for the magnitudes'."""
        return np.asarray(self.matrix @ (x - self.mean) + self.price)

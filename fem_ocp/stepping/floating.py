"""A component that its equation leaves free by a constant, as it does an enclosed flow's pressure. Its mean is zero.

One diagonal entry grounds the matrix. A load first loses its sum, evenly over the mesh, and an answer then its mean.
"""

from dataclasses import dataclass

import numpy as np

from ..forms.numbering import Numbering

#: What goes into such a component and what comes out may differ by this share, as interpolated wall values do.
IMBALANCE = 1e-2


@dataclass(frozen=True, eq=False)
class Floating:
    """A component's `label` and `entries`, and the additive `shares` of the mesh that its basis functions have."""

    label: str | int | None
    entries: slice
    shares: np.ndarray
    numbering: Numbering

    def balanced(self, load: np.ndarray) -> np.ndarray:
        """Return a load whose sum over the component is zero."""
        return np.asarray(load - self.numbering.sum(load[self.entries].sum()) * self.shares)

    def centre(self, answer: np.ndarray) -> None:
        """Take the component's mean out of an answer."""
        answer[self.entries] -= self.numbering.sum(self.shares @ answer)

    def ground(self) -> np.ndarray:
        """Return the entry that is grounded, on the one rank that owns it."""
        numbering = self.numbering
        owned = self.entries.start + np.flatnonzero(numbering.is_owned[self.entries])
        first_rank = numbering.comm.allgather(len(owned) > 0).index(True)
        return owned[: int(numbering.comm.rank == first_rank)]

    def require_balance(self, residual: np.ndarray, terms: np.ndarray, time: float) -> None:
        """Raise if the component's rows of a residual add up to more than a share of their `terms`."""
        net, gross = self.numbering.sum(np.array([residual[self.entries].sum(), terms[self.entries].sum()]))
        if abs(net) > IMBALANCE * gross:
            raise ValueError(
                f"The component {self.label!r} has no ground, and at t = {time:.4g} what goes into its equation "
                f"and what comes out differ by {abs(net) / gross:.0%}. Balance them, or give it bcs somewhere."
            )

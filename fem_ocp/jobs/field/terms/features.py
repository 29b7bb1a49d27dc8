"""What a part of the problem beyond the linear one contributes."""

from ..assembly.ends import EndSolves


class Feature:
    """One solve's nonlinear terms, or its bounds of one kind."""

    def complete_ends(self, ends: EndSolves) -> None:
        """Add to the equations at the two ends of time."""

    def objective_parts(self) -> dict[str, float]:
        """Return its terms of J."""
        return {}

"""The outer solver's options: a caller's, laid over defaults that suit the problem."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from ...common.options import GivenOptions
from ..system.stopping import DEFAULT_RTOL

#: These options mean the same for every KSP.
KSP_NEUTRAL = ("ksp_rtol", "ksp_atol", "ksp_max_it", "ksp_monitor", "ksp_view", "ksp_converged_reason")
#: FGMRES keeps two vectors for each iteration until it restarts, and these.
FGMRES_WORK_VECTORS = 4
#: The paper's problem loses little by restarting often, and that saves memory and time.
SHORT_RESTARTS = {"RBDPC": 4, "PRESBPC": 4}
#: A slow solve restarts as late as memory allows, within these limits.
PLAIN_RESTARTS, RESTARTS = (1, 20), (8, 100)


@dataclass(frozen=True)
class Needs:
    """What the defaults depend on.

    Attributes
    ----------
    plain
        Whether the problem is the paper's: the same at all times, with no regions, bounds, wind or terminal target.
    most_vectors
        How many the KSP has memory for.
    may_give_up
        Whether another method takes over if this one does not converge.
    """

    plain: bool
    linear: bool
    most_vectors: int
    may_give_up: bool = False

    @property
    def long_restart(self) -> int:
        """The restart for a slow solve."""
        affordable = (self.most_vectors - FGMRES_WORK_VECTORS) // 2
        return int(np.clip(affordable, *(PLAIN_RESTARTS if self.plain else RESTARTS)))


def default_parameters(needs: Needs, chosen: Mapping[str, Any]) -> dict[str, Any]:
    """Return the defaults that go with the `chosen` options."""
    # RBD's eigenvalues lie up to 1 ± i, where a stationary method does not converge.
    suits_rbd = needs.plain and chosen.get("ksp_type") not in ("richardson", "chebyshev")
    preconditioner = str(chosen.get("pc_python_type", "fem_ocp.RBDPC" if suits_rbd else "fem_ocp.MultigridPC"))
    name = preconditioner.rpartition(".")[2]
    short_restart = needs.long_restart if name == "MultigridPC" else SHORT_RESTARTS.get(name, 5)
    return {
        "ksp_gmres_restart": short_restart if needs.plain else needs.long_restart,
        # Long runs to full accuracy lose orthogonality, and then stall until they restart.
        "ksp_orthogonalization_cgs_refinement_type": "refine_ifneeded"
        if needs.linear and not needs.plain
        else "refine_never",
        "ksp_type": "fgmres",
        "ksp_rtol": DEFAULT_RTOL,
        "ksp_atol": 0,
        "ksp_divtol": 1e12,
        "ksp_max_it": 500 if needs.plain or needs.may_give_up else 5000,
        "pc_type": "python",
        "pc_python_type": preconditioner,
    }


class SolverOptions(GivenOptions):
    """A caller's parameters between the defaults and PETSc's options database, which has the last word."""

    def __init__(self, parameters: Mapping[str, Any] | None, prefix: str | None, needs: Needs) -> None:
        super().__init__(parameters, prefix)
        self.needs = needs
        self.elliptic_prefix = self.prefix + "elliptic_"
        for key, value in default_parameters(needs, self.manager.parameters).items():
            self.manager.set_default_parameter(key, value)
        if "ocp_monitor" in self.given:
            self.manager.set_default_parameter("ksp_monitor", None)
        # A value that the caller gives means more than the same one by default.
        self.key = (self.prefix, dict(self.manager.parameters), sorted(self.given))

    @property
    def starts_with_refinement(self) -> bool:
        """Whether the multigrid is likely to converge fast by itself, and the caller has left the KSP to us."""
        chosen = self.manager.parameters
        is_multigrid = (chosen["pc_type"], chosen["pc_python_type"]) == ("python", "fem_ocp.MultigridPC")
        is_left = all(key in KSP_NEUTRAL for key in self.given if key.startswith("ksp_"))
        return is_multigrid and is_left and self.needs.plain

    def warn_of_unused(self) -> None:
        # Which solves in space a problem needs is our affair.
        for key in self.given:
            is_for_space = key.startswith("elliptic_") and not self.needs.plain
            if key == "ocp_monitor" or is_for_space or key.startswith("step_") and self.needs.may_give_up:
                PETSc.Options(self.prefix).hasName(key)  # marks it as used
        super().warn_of_unused()

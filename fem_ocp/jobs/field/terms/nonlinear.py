"""All that makes a problem nonlinear, as one term of Newton's method."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ....all_at_once.newton.iterate import Curvature, Nonlinearity
from ....all_at_once.system.layout import ADJOINT, STATE
from ....all_at_once.system.varying import Term
from ....common.errors import ConvergenceError
from ....common.tolerances import FIELD_TOLERANCE
from ....data.samples import Samples
from ..assembly.ends import EndSolves
from ..assembly.loads import Loads
from .features import Feature
from .laws import NonlinearKernels
from .parts import Enthalpy, StepTerms

NAMES = ("nonlinear_form", "state_cost", "enthalpy")


def joins_across_facets(samples: Samples) -> bool:
    """Return whether matrices that vary in time need entries beyond those of the cells."""
    names = [name for name in NAMES if name in samples] + ["form"] * ("form" in samples.varying)
    integrals = [each for name in names for sample in samples[name].values() for each in sample.source.integrals()]
    return samples.anywhere(any(each.integral_type().startswith("interior") for each in integrals))


class NonlinearTerms(Feature, Nonlinearity):
    """The sum of the parts that some `kernels` assemble.

    Given the control's load (step, owned node), `simulate` returns the states (time, owned node) or raises.
    """

    def __init__(
        self, kernels: list[NonlinearKernels], loads: Loads, simulate: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        self._loads, self._system, self._samples, self._simulate = loads, loads.system, loads.samples, simulate
        self._parts = [(Enthalpy if each.names[0] == "enthalpy" else StepTerms)(each, loads) for each in kernels]
        self._names = [name for each in kernels for name in each.names if name in loads.samples]
        self.name = " and ".join(self._names)
        self._derived: dict[StepTerms, tuple[list[Term], list[Term]]] = {}
        self._positive: list[Term] | None = None
        self._cost: float | None = None

    @cached_property
    def has_kinks(self) -> bool:  # type: ignore[override]
        """Whether they have any that can be rounded."""
        return any([part.has_kinks for part in self._parts])

    def evaluate(self, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        """Assemble both equations' terms at every step."""
        layout, self._cost = self._system.layout, None
        for part in self._parts:
            part.width = self.width / self._system.gamma**0.5
        with layout.write(residual) as result, np.errstate(all="ignore"):
            found = zip(*(part.evaluate(layout.read(x)) for part in self._parts), strict=True)
            self.gradient, self.values = (sum(others, first) for first, *others in found)
            result[:, STATE] -= self.gradient
            result[:, ADJOINT] += self.values

    def derivative(self, curvature: Curvature, spread: float, renew: bool = False) -> list[Term]:
        """Return the Jacobian and its transpose, and the Lagrangian's second derivative."""
        for part in (part for part in self._parts if part.has_moved(spread, renew)):
            # The old ones go first, since the new ones take as much memory again.
            self._derived[part], self._positive = ([], []), None
            self._system.linearise([])
            part.kernels.blur.assign(FIELD_TOLERANCE * spread / self._system.gamma**0.5)
            self._derived[part] = part.derivatives()
        jacobian, hessian = ([term for pair in self._derived.values() for term in pair[k]] for k in (0, 1))
        if curvature is Curvature.POSITIVE and self._positive is None:
            self._positive = [term.where_diagonal_is_positive() for term in hessian]
        return jacobian + [[], self._positive or [], hessian][curvature]

    def concave_part(self, spread: float) -> list[Term]:
        """Compare the diagonals."""
        if not any(hessian for _, hessian in self._derived.values()):
            self.derivative(Curvature.NONE, spread)
        system, found = self._system, []
        for term in (term for _, hessian in self._derived.values() for term in hessian):
            has_diagonal = term.entries.diagonal >= 0
            tracking = np.outer(system.diagonal_of("target_mass")[has_diagonal], system.weights.target)
            if system.comm.allreduce((term.at(term.entries.diagonal[has_diagonal]) < -tracking).any(), op=MPI.LOR):
                found.append(replace(term, values=term.values - term.where_diagonal_is_positive().values))
        return found

    def simulate(self, x: PETSc.Vec) -> str:
        """A cost alone leaves the equation linear, so it has a state."""
        if self._names == ["state_cost"]:
            return ""
        system = self._system
        rows = self._loads.rows
        root = self._system.gamma**0.5
        fields = system.layout.read(x)
        control = system.rows.multiply(system.kernels, system.rows.values["control_mass"], fields, fields.shape[1] - 1)
        forcing = np.nan_to_num(system.weights.control * np.nan_to_num(control)) / root
        forcing = np.concatenate(self._loads.members.across.allgather(forcing))
        try:
            states = self._simulate(np.array([rows.on_nodes(each) for each in forcing.T]))
        except ConvergenceError as error:
            return str(error)
        states[0] = 0  # it is no part of the unknown
        with system.layout.write(x) as fields:
            fields[:, STATE] = root * (system.scheme.to_levels(states)[:, rows.mine] * ~rows.is_fixed).T
        return ""

    def verify(self, resample: Callable[..., Samples]) -> None:
        """Call the terms again with the final state. What they read behind UFL's back would now show."""
        part = self._parts[0]

        def prepare(step: int) -> None:
            part.kernels.y.dat.data_wo[:] = part.fields[0][:, step - part.steps[0]]

        again = resample(NAMES, part.steps, prepare)
        for each in self._parts:
            for name in (name for name in each.kernels.names if name in again):
                if not self._system.comm.allreduce(each.agrees(name, again), op=MPI.LAND):
                    raise ValueError(
                        f"{name} gives another form when it is called again, with the final state. Let it depend on y "
                        "only through UFL, and on nothing that changes between calls."
                    )

    def complete_ends(self, ends: EndSolves) -> None:
        for part in self._parts:
            part.complete_ends(ends)

    def cost(self) -> float:
        """Return the state's cost."""
        if self._cost is None:
            self._cost = self._parts[0].cost()
        return self._cost

    def objective_parts(self) -> dict[str, float]:
        """Return the state's cost as the caller gave it, if there is one."""
        self._parts[0].width, self._cost = 0.0, None if self.width else self._cost
        return {"state cost": self.cost()} if "state_cost" in self._samples else {}

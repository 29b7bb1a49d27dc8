"""All that makes a problem nonlinear, as one term of Newton's method."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ...all_at_once.newton.iterate import Curvature, Nonlinearity
from ...all_at_once.system.layout import ADJOINT, CONTROL, STATE
from ...all_at_once.system.matrix import with_least_share
from ...all_at_once.system.readings import Addition
from ...all_at_once.system.varying import Term, is_semidefinite
from ...common.errors import ConvergenceError
from ...common.tolerances import FIELD_TOLERANCE
from ...forms.derivatives import BLUR, WIDTH
from .laws import Evaluation, Law
from .sensors import Sensors
from .setting import Setting

#: Smooth terms keep their derivatives while state and adjoint have changed by less than this fraction of their range.
UNCHANGED = 2e-2
#: Given the control's load (step, stored entry), returns the states (time, entry) by plain time steps, or raises.
Simulate = Callable[[np.ndarray], np.ndarray]


class NonlinearTerms(Nonlinearity):
    """The sum of some `laws`."""

    def __init__(self, setting: Setting, laws: list[Law], simulate: Simulate) -> None:
        self._setting = setting
        self._system = setting.system
        self._laws = laws
        self._simulate = simulate
        self.name = " and ".join(dict.fromkeys(each.name for each in laws))
        self.has_kinks = any(each.has_kinks for each in laws)
        self.width = np.zeros(setting.rows.components)
        self._unit = setting.space.state_units / setting.root
        self._blur = np.zeros(setting.rows.components)
        self._derived: dict[Law, tuple[list[Addition], list[Term]]] = {}
        self._convex: list[Term] | None = None
        self._cost: float | None = None
        #: The vector at which all derivatives were last taken, and the laws whose derivatives are at the present one.
        self._derived_at = self._system.layout.vector()
        self._are_current: set[Law] = set()

    def evaluate(self, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        """Assemble both equations' terms at every step."""
        layout = self._system.layout
        self._x, self._cost, self._are_current = x, None, set()
        smoothing = {WIDTH: self._unit * self.width, BLUR: self._blur}
        at = Evaluation(layout.read(x), self._setting.states(layout.read(x)), smoothing)
        with layout.write(residual) as result, np.errstate(all="ignore"):
            gradients, values = zip(*(each.evaluate(at) for each in self._laws), strict=True)
            first, *others = [each for each in values if each is not None] or [np.zeros(gradients[0].shape)]
            self.gradient, self.values = sum(gradients[1:], gradients[0]), sum(others, first)
            result[:, STATE] -= self.gradient
            result[:, ADJOINT] += self.values

    def _has_moved(self, spread: np.ndarray) -> bool:
        system, change = self._system, self._derived_at.copy()
        change.axpy(-1, self._x)
        sizes = [spread, with_least_share(system.field_sizes(self._x)[ADJOINT])]
        has_moved = (system.field_sizes(change)[:CONTROL] > UNCHANGED * np.array(sizes)).any()
        change.destroy()
        return bool(has_moved)

    def derivative(self, curvature: Curvature, spread: np.ndarray, renew: bool = False) -> list[Addition]:
        """Return the Jacobian and its transpose, and the Lagrangian's second derivative."""
        stale = [each for each in self._laws if each not in self._are_current]
        if stale and (renew or not self._derived or self._has_moved(spread)):
            self._x.copy(self._derived_at)
        else:
            stale = [each for each in stale if each.has_kinks or isinstance(each, Sensors)]
        self._blur[:] = FIELD_TOLERANCE * spread * self._unit
        for law in stale:
            # The old ones go first, since the new ones take as much memory again.
            self._derived[law], self._convex = ([], []), None
            self._system.linearise([])
            self._derived[law] = law.derivatives()
            self._are_current.add(law)
        if curvature is Curvature.POSITIVE and self._convex is None:
            self._convex = [term.where_convex() for term in self._hessian]
        always = [each for some, _ in self._derived.values() for each in some]
        return [*always, *[[], self._convex or [], self._hessian][curvature]]

    @property
    def _hessian(self) -> list[Term]:
        return [term for _, some in self._derived.values() for term in some]

    def concave_part(self, spread: np.ndarray) -> list[Term]:
        """Compare the nodes' own blocks."""
        if not self._hessian:
            self.derivative(Curvature.NONE, spread)
        system, rows = self._system, self._system.rows
        if not self._hessian:
            return []
        blocks = sum(term.node_blocks() for term in self._hessian)
        tracking = rows.by_nodes(system.diagonal_of("target_mass"))[:, :, None] * system.weights.target
        blocks[:, range(rows.components), range(rows.components)] += tracking  # type: ignore[index]
        if system.comm.allreduce(is_semidefinite(blocks).all(), op=MPI.LAND):  # type: ignore[arg-type]
            return []
        return [replace(term, values=term.values - term.where_convex().values) for term in self._hessian]

    def simulate(self, x: PETSc.Vec) -> str:
        """A cost alone leaves the equation linear, so it has a state."""
        setting, system, rows = self._setting, self._system, self._setting.rows
        if not setting.parts.laws:
            return ""
        fields = system.layout.read(x)
        control = system.rows.multiply(system.kernels, system.rows.values["control_mass"], fields, fields.shape[1] - 1)
        units = system.rows.by_rows(setting.root * setting.space.adjoint_units)[:, None]
        forcing = np.zeros((rows.numbering.size, rows.last))
        loads = np.nan_to_num(system.weights.control * np.nan_to_num(control)) / units
        forcing[rows.kept] = np.concatenate(rows.members.across.allgather(loads))
        try:
            states = self._simulate(forcing[rows.numbering.stored].T)
        except ConvergenceError as error:
            return str(error)
        states[0] = 0  # it is no part of the unknown
        with system.layout.write(x) as fields:
            fields[:, STATE] = system.scheme.to_levels(setting.on_rows(states.T))
        return ""

    def costs(self) -> dict[str, float]:
        """Return the laws' terms of J by name, at the last evaluation."""
        return {name: value for law in self._laws for name, value in law.costs().items()}

    def cost(self) -> float:
        """Return their sum."""
        if self._cost is None:
            self._cost = sum(self.costs().values())
        return self._cost

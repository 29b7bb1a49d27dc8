"""What is kept from one solve to the next, and rebuilt only when what it depends on has changed."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..solvers.krylov import KrylovSolver
from ..solvers.memory import Footprint, TooLarge, available_bytes
from ..solvers.options import Needs, SolverOptions
from ..solvers.schedules.responses import Responses
from ..system.matrix import AllAtOnceMatrix, step_lengths
from ..system.schemes import Scheme
from .assembly.ends import EndSolvers
from .assembly.gradients import Gradients
from .assembly.loads import LoadKernels
from .assembly.matrices import SpatialMatrices
from .assembly.objective import Misfit
from .data.samples import Samples
from .statement import Statement, is_zero
from .terms.laws import NonlinearKernels
from .terms.nonlinear import joins_across_facets
from .terms.sensors import Probes, Sensors

# Bytes for each unknown: for a kind of bounds, and for each entry in a row of a matrix that varies in time.
BOUND_BYTES, ENTRY_BYTES = 48, 10
# Bytes for each step and pair of the model's shapes, and for each shape and node.
PROGRAM_BYTES, SHAPE_BYTES = 500, 60
NEWTON_ARGUMENTS = ("control_bounds", "state_bounds", "nonlinear_form", "state_cost", "enthalpy")


class Workspace:
    """The compiled kernels, matrices and solvers of one problem, or with `simulates` of its equation alone."""

    def __init__(self, statement: Statement, simulates: bool = False) -> None:
        self.statement, self._has_field = statement, not (simulates or statement.actuators or statement.unknowns)
        self._is_bounded = self._has_field and statement.has("control_bounds")
        self.load_kernels, self.misfit = LoadKernels(statement.V), Misfit(statement.V)
        self.nonlinear_kernels = [NonlinearKernels(statement.y, names) for names in statement.laws]
        self.gradients: Gradients | None = None
        self.responses: Responses | None = None
        self.amplitudes: np.ndarray | None = None
        self._matrices: SpatialMatrices | None = None
        self._probes: Probes | None = None
        self._system: tuple[tuple[Any, ...], AllAtOnceMatrix] | None = None
        self._solved: tuple[AllAtOnceMatrix, AllAtOnceMatrix] | None = None
        self._krylov: KrylovSolver | None = None
        self._ends: tuple[KrylovSolver, EndSolvers] | None = None
        self._affordable: dict[Footprint, int] = {}

    def scheme(self, samples: Samples | None = None) -> Scheme:
        """Return the scheme. The paper's has a level for t_N only if yᴺ counts, or needs more than a linear solve."""
        statement = self.statement
        has_log = any(each.times is not None and not is_zero(each.weight) for each in statement.sensors.values())
        pays = statement.has_terminal or statement.has("state_bounds") or has_log
        varies = samples is not None and any(name.startswith(("diffusivity", "form")) for name in samples.varying)
        with_last = varies or bool(statement.laws) or not self._has_field
        return statement.scheme_type(statement.steps, pays, with_last)

    def footprint(self, is_plain: bool = False, varying: int = 0) -> Footprint:
        """Return the problem's size, with `varying` parts of K."""
        statement = self.statement
        varying = (
            2 * varying
            + 2 * (statement.has("nonlinear_form") or bool(statement.bilinear))
            + len(statement.laws)
            + 2 * statement.has("enthalpy")
        )
        entries = 0.0
        if varying and self._matrices is not None:
            entries = self._matrices.full["capacity"].getInfo()["nz_used"] / statement.V.dim()
        extra = (
            BOUND_BYTES * (statement.has("control_bounds") + statement.has("state_bounds"))
            + ENTRY_BYTES * entries * varying
        )
        unknowns = (2 + self._is_bounded) * statement.V.dim() * self.scheme().levels
        if count := len(statement.actuators):
            shapes = min(statement.V.dim(), 12 + 5 * count)
            extra += BOUND_BYTES + (self._program_bytes(shapes) + SHAPE_BYTES * shapes * statement.V.dim()) / unknowns
        return Footprint(statement.members.whole, unknowns, extra, is_plain)

    def _program_bytes(self, shapes: int) -> int:
        return PROGRAM_BYTES * self.statement.steps * (shapes + len(self.statement.actuators)) ** 2

    def require_program(self, shapes: int) -> None:
        """Refuse a schedule's quadratic program that does not fit, once the model's size is known."""
        if (needed := self._program_bytes(shapes)) > (available := available_bytes(self.statement.members.whole)):
            raise TooLarge(
                f"These actuators and steps make a quadratic program that needs {needed / 1e9:.1f} GB of memory, and "
                f"{available / 1e9:.1f} GB is available. Use fewer of either."
            )

    def matrices(self, samples: Samples, wide: bool = False) -> SpatialMatrices:
        """Return the matrices for the samples."""
        statement, fixed = self.statement, samples["bcs"][1].all_nodes
        if self._matrices is None or not self._matrices.is_current(samples, fixed, wide):
            self._matrices = None
            self._matrices = SpatialMatrices(
                statement.V, samples, statement.members, fixed, statement.driven, self._is_bounded, wide
            )
        return self._matrices

    def probes(self, matrices: SpatialMatrices, samples: Samples) -> Probes:
        """Return the sensors' places."""
        if self._probes is None or not (self._probes.is_in_place(samples) and self._probes.matrices is matrices):
            self._probes = Probes(self.statement.sensors, samples, matrices, self.load_kernels, self._probes)
        return self._probes

    def in_space(self, samples: Samples) -> tuple[SpatialMatrices, Sensors]:
        """Return the matrices and the sensors of a whole solve."""
        shapes = [key for names in self.statement.laws for key in names[2:]]
        matrices = self.matrices(samples, joins_across_facets(samples, shapes))
        return matrices, Sensors(self.probes(matrices, samples), samples, self.scheme(samples))

    def options(
        self,
        matrices: SpatialMatrices,
        sensors: Sensors,
        times: np.ndarray,
        parameters: Mapping[str, Any] | None,
        prefix: str | None,
    ) -> SolverOptions:
        """Return the caller's options over the defaults that suit the problem."""
        statement = self.statement
        is_linear = not any(map(statement.has, NEWTON_ARGUMENTS))
        is_steady = not matrices.varying and np.ptp(step_lengths(times)) == 0
        has_devices = not self._has_field or len(sensors.term.weights) > 0
        is_plain = is_linear and is_steady and matrices.is_distributed and not (statement.has_terminal or has_devices)
        footprint = self.footprint(is_plain, len(matrices.varying))
        # Asked once, since the memory that the last solve holds would count against the next.
        if footprint not in self._affordable:
            self._affordable[footprint] = footprint.require()
        self._footprint = footprint
        needs = Needs(is_plain, is_linear, self._has_field, self._affordable[footprint])
        return SolverOptions(parameters, prefix, needs)

    def take_krylov(self, options: SolverOptions) -> tuple[KrylovSolver, bool]:
        """Return the KSP, and whether it is new. One that is not given back, since an error came, is not used again."""
        krylov, self._krylov = self._krylov, None
        if krylov is not None and krylov.options.key == options.key:
            return krylov, False
        self._system = self._solved = self._ends = krylov = None
        krylov = KrylovSolver(options, self.statement.members.whole)
        self._footprint.require(krylov.vectors)
        return krylov, True

    def give_back(self, krylov: KrylovSolver) -> None:
        """Keep the KSP for the next solve."""
        self._krylov = krylov

    def system(self, matrices: SpatialMatrices, samples: Samples, sensors: Sensors) -> AllAtOnceMatrix:
        """Return the all-at-once matrix. Only with a control field does it depend on γ and sensors."""
        statement, (gamma, _, weight), scheme = self.statement, self.statement.numbers(), self.scheme(samples)
        has_field = self._has_field
        gamma, tracked = (gamma, (self._probes, sensors.term.key)) if has_field else (1.0, None)
        key = (matrices, gamma, weight, samples.times.tolist(), tracked)
        if self._system is None or key != self._system[0]:
            steps = step_lengths(samples.times)
            terms = matrices.stiffness_terms(steps, scheme.levels)
            terms += sensors.matrix_terms(gamma**-0.5) if has_field else []
            is_fixed = matrices.rows.is_fixed if self._is_bounded else None
            arguments = gamma, samples.times, statement.has_target, weight, terms, is_fixed, has_field
            system = AllAtOnceMatrix(matrices.operators, scheme, *arguments)
            system.readings = sensors.term if has_field and sensors.term.joins_steps else None
            self._system = key, system
        return self._system[1]

    def solved(self, system: AllAtOnceMatrix, is_driven: np.ndarray) -> AllAtOnceMatrix:
        """Return the KSP's matrix."""
        if self._solved is None or self._solved[0] is not system:
            self._solved = system, system if system.has_field else system.time_steps(is_driven)
        return self._solved[1]

    def end_solvers(self, krylov: KrylovSolver) -> EndSolvers:
        """Return the solvers for the ends of time."""
        operators = krylov.system.operators
        if self._ends is None or self._ends[0] is not krylov or self._ends[1].operators is not operators:
            self._ends = krylov, EndSolvers(operators, krylov.options.elliptic_prefix, krylov.tolerance.rtol)
        return self._ends[1]

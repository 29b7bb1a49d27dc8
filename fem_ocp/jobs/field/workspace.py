"""What is kept from one solve to the next, and rebuilt only when what it depends on has changed."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ...all_at_once.linear.krylov import KrylovSolver
from ...all_at_once.linear.memory import Footprint
from ...all_at_once.linear.options import Needs, SolverOptions
from ...all_at_once.system.matrix import AllAtOnceMatrix
from ...common.collective import on_all_ranks, raised_everywhere
from ...data.samples import Samples
from ...data.statement import Statement
from ...time.levels import LEVELS, Levels
from ...time.steps import Steps, step_lengths
from .assembly.ends import EndSolvers
from .assembly.loads import LoadKernels
from .assembly.matrices import SpatialMatrices
from .assembly.objective import Misfit
from .terms.bounds import require_ordered
from .terms.laws import NonlinearKernels
from .terms.nonlinear import joins_across_facets
from .terms.references import with_references
from .terms.sensors import Probes, Sensors

# Bytes for each unknown: for a kind of bounds, and for each entry in a row of a matrix that varies in time.
BOUND_BYTES, ENTRY_BYTES = 48, 10
NEWTON_ARGUMENTS = ("control_bounds", "state_bounds", "nonlinear_form", "state_cost", "enthalpy")


class Workspace:
    """The compiled kernels, matrices and solvers of a control field's problem.

    Attributes
    ----------
    data
        The arguments as the all-at-once system takes them.
    """

    def __init__(self, statement: Statement) -> None:
        self.statement = statement
        self._is_bounded = statement.has("control_bounds")
        self.load_kernels = LoadKernels(statement.V)
        self.misfit = Misfit(statement.V)
        groups = [["nonlinear_form", "state_cost"], ["enthalpy", ""]]
        self.nonlinear_kernels = [
            NonlinearKernels(statement.y, names) for names in groups if any(name in statement.data for name in names)
        ]
        self._conducts = self._has_no_diffusivity()
        self.data = with_references(statement, self._conducts)
        self._matrices: SpatialMatrices | None = None
        self._probes: Probes | None = None
        self._system: tuple[tuple[Any, ...], AllAtOnceMatrix] | None = None
        self._krylov: KrylovSolver | None = None
        self._ends: tuple[KrylovSolver, EndSolvers] | None = None
        self._affordable: dict[Footprint, int] = {}

    def _has_no_diffusivity(self) -> bool:
        """Return whether any conduction is all in `nonlinear_form`."""
        statement = self.statement
        if not statement.has("nonlinear_form"):
            return False
        with raised_everywhere(statement.members.across):
            statement.data["diffusivity"].refresh()
            first = statement.data["diffusivity"].at(statement.first_instant())
        return on_all_ranks(statement.members.whole, first.vanishes)

    def check(self) -> None:
        """Show what is wrong with the coefficients now, and not in the first solve."""
        self.footprint().require()
        samples = self.statement.sample_coefficients(self.data)
        matrices = self.matrices(samples)
        require_ordered(samples, matrices, self.load_kernels)
        self.probes(matrices, samples)

    def sample(self) -> Samples:
        """Return the arguments as they are now, at the steps that this member needs."""
        if not self._conducts and self._has_no_diffusivity():
            self._conducts = True
            self.data = with_references(self.statement, True)
        return self.statement.sample(list(self.data.values()), self.statement.members)

    def resample(self, names: Sequence[str], steps: Sequence[int], prepare: Callable[[int], None]) -> Samples:
        """Return some arguments again, with `prepare` called before each step."""
        statement = self.statement
        data = [each for each in self.data.values() if each.name in names or each.is_setter]
        return Samples(data, Steps(statement.times()), statement.scheme, statement.members, steps, prepare)

    def scheme(self, samples: Samples | None = None) -> Levels:
        """Return the scheme. The paper's has a level for t_N only if yᴺ counts, or needs more than a linear solve."""
        varies = samples is not None and any(name.startswith(("diffusivity", "form")) for name in samples.varying)
        statement = self.statement
        return LEVELS[statement.scheme.name](
            statement.steps, statement.ends_count(samples), varies or bool(self.nonlinear_kernels)
        )

    def footprint(self, is_plain: bool = False, varying: int = 0) -> Footprint:
        """Return the problem's size, with `varying` parts of K."""
        statement = self.statement
        varying += statement.has("nonlinear_form") + statement.has("enthalpy")
        matrices = 2 * varying + len(self.nonlinear_kernels)
        entries = 0.0
        if matrices and self._matrices is not None:
            entries = self._matrices.full["capacity"].getInfo()["nz_used"] / statement.V.dim()
        kinds_of_bounds = statement.has("control_bounds") + statement.has("state_bounds")
        extra = BOUND_BYTES * kinds_of_bounds + ENTRY_BYTES * entries * matrices
        unknowns = (2 + self._is_bounded) * statement.V.dim() * self.scheme().levels
        return Footprint(statement.members.whole, unknowns, extra, is_plain)

    def matrices(self, samples: Samples, wide: bool = False) -> SpatialMatrices:
        """Return the matrices for the samples."""
        statement, fixed = self.statement, samples["bcs"][1].all_nodes
        if self._matrices is None or not self._matrices.is_current(samples, fixed, wide):
            self._matrices = None
            self._matrices = SpatialMatrices(statement.V, samples, statement.members, fixed, self._is_bounded, wide)
        return self._matrices

    def probes(self, matrices: SpatialMatrices, samples: Samples) -> Probes:
        """Return the sensors' places."""
        if self._probes is None or not (self._probes.is_in_place(samples) and self._probes.matrices is matrices):
            self._probes = Probes(self.statement, samples, matrices, self.load_kernels)
        return self._probes

    def in_space(self, samples: Samples) -> tuple[SpatialMatrices, Sensors]:
        """Return the matrices and the sensors of a whole solve."""
        matrices = self.matrices(samples, joins_across_facets(samples))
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
        has_devices = len(sensors.term.weights) > 0
        is_papers = matrices.is_distributed and matrices.operators.symmetric and not statement.has_terminal
        is_plain = is_linear and is_steady and is_papers and not has_devices
        footprint = self.footprint(is_plain, len(matrices.varying))
        # Asked once, since the memory that the last solve holds would count against the next.
        if footprint not in self._affordable:
            self._affordable[footprint] = footprint.require()
        self._footprint = footprint
        needs = Needs(is_plain, is_linear, self._affordable[footprint])
        return SolverOptions(parameters, prefix, needs)

    def take_krylov(self, options: SolverOptions) -> tuple[KrylovSolver, bool]:
        """Return the KSP, and whether it is new. One that is not given back, since an error came, is not used again."""
        krylov, self._krylov = self._krylov, None
        if krylov is not None and krylov.options.key == options.key:
            return krylov, False
        self._system = self._ends = krylov = None
        krylov = KrylovSolver(options, self.statement.members.whole)
        self._footprint.require(krylov.vectors)
        return krylov, True

    def give_back(self, krylov: KrylovSolver) -> None:
        """Keep the KSP for the next solve."""
        self._krylov = krylov

    def system(self, matrices: SpatialMatrices, samples: Samples, sensors: Sensors) -> AllAtOnceMatrix:
        """Return the all-at-once matrix."""
        statement = self.statement
        scheme = self.scheme(samples)
        gamma, _, (weight,) = statement.numbers()
        key = matrices, gamma, weight, samples.times.tolist(), scheme.levels, self._probes, sensors.term.key
        if self._system is None or key != self._system[0]:
            terms = matrices.stiffness_terms(step_lengths(samples.times), scheme.levels)
            terms += sensors.matrix_terms(gamma**-0.5)
            is_fixed = matrices.rows.is_fixed if self._is_bounded else None
            arguments = gamma, samples.times, statement.has_target, weight, terms, is_fixed
            system = AllAtOnceMatrix(matrices.operators, scheme, *arguments)
            system.readings = sensors.term if sensors.term.joins_steps else None
            self._system = key, system
        return self._system[1]

    def end_solvers(self, krylov: KrylovSolver) -> EndSolvers:
        """Return the solvers for the ends of time."""
        operators = krylov.system.operators
        if self._ends is None or self._ends[0] is not krylov or self._ends[1].operators is not operators:
            self._ends = krylov, EndSolvers(operators, krylov.options.elliptic_prefix, krylov.tolerance.rtol)
        return self._ends[1]

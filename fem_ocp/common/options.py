"""Reading PETSc options, with errors that name the option."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import petsctools
from petsc4py import PETSc

from .errors import warn

DEFAULT_PREFIX = "fem_ocp_"
OUR_OPTIONS = ("ksp_", "pc_", "rbd_", "presb_", "multigrid_", "elliptic_", "ocp_", "step_")
#: What ``-help`` says beside the KSP's and the preconditioner's own options.
HELP = {
    "pc_python_type <fem_ocp.RBDPC>": "or fem_ocp.PRESBPC or fem_ocp.MultigridPC; -help lists the chosen one's options",
    "ocp_monitor": "print each iteration of a fit, a schedule or the KSP",
    "step_...": "the options of the KSP for one time step, in fits, schedules and systems",
    "elliptic_...": "the options of the KSP for the single solves in space at the ends of time",
}


def check_types(parameters: Any, prefix: Any) -> None:
    """Require what `solve` takes."""
    if not isinstance(parameters, Mapping | None):
        raise TypeError(f"solver_parameters must be a dict of PETSc options, not {type(parameters).__name__}.")
    if not isinstance(prefix, str | None):
        raise TypeError(f"options_prefix must be a string, not {type(prefix).__name__}.")


class GivenOptions:
    """A caller's parameters under PETSc's options database, which has the last word. `given` has the keys of both."""

    def __init__(self, parameters: Mapping[str, Any] | None, prefix: str | None) -> None:
        check_types(parameters, prefix)
        given = petsctools.flatten_parameters(dict(parameters or {}))
        self.manager = petsctools.OptionsManager(given, DEFAULT_PREFIX if prefix is None else prefix)
        self.prefix = self.manager.options_prefix
        print_help("fem_ocp.ControlProblem.solve", self.prefix, HELP, PETSc.COMM_WORLD)
        # Without a prefix, the database also holds options that are meant for others.
        self.given = [k for k in self.manager.parameters if k in given or self.prefix or k.startswith(OUR_OPTIONS)]

    @contextmanager
    def inserted(self) -> Iterator[None]:
        """Put the options into PETSc's database for the block."""
        with self.manager.inserted_options(), plain_errors(self.prefix):
            yield

    def warn_of_unused(self) -> None:
        """Warn of options that nothing has read. Call it while they are inserted."""
        if unused := [self.prefix + key for key in self.given if not PETSc.Options().used(self.prefix + key)]:
            warn(f"Nothing used the option {', '.join(unused)}; check its spelling and prefix.")


def read_choice(name: str, choices: Sequence[str], default: str | None = None) -> str:
    """Return option `name`, which must be one of `choices`; without a `default`, the first is."""
    value = str(PETSc.Options().getString(name, default or choices[0]))
    if value not in choices:
        raise ValueError(f"Option {name} is '{value}'; choose one of {', '.join(choices)}.")
    return value


def read_number(name: str, is_valid: Callable[[float], bool], wanted: str) -> float | None:
    """Return option `name` if it is set. `wanted` describes the numbers that are valid."""
    if name not in PETSc.Options():
        return None
    text = PETSc.Options().getString(name, "")
    try:
        if is_valid(float(text)):
            return float(text)
    except ValueError:
        pass
    raise ValueError(f"Option {name} is '{text}'; give {wanted}.")


def read_count(name: str) -> int | None:
    """Return option `name` if it is set, which must be a whole number of at least 1."""
    number = read_number(name, lambda value: value >= 1 and value.is_integer(), "a whole number of at least 1")
    return None if number is None else int(number)


def print_help(title: str, prefix: str, options: Mapping[str, str], comm: PETSc.Comm) -> None:
    """Under ``-help``, list some options as PETSc does its own, once. petsc4py has no way to register them."""
    if "help" not in PETSc.Options() or (title, prefix) in _listed:
        return
    _listed.add((title, prefix))
    lines = [f"  -{prefix}{name}: {meaning}" for name, meaning in options.items()]
    PETSc.Sys.Print("-" * 40, f"{title} options:", *lines, sep="\n", comm=comm)


_listed: set[tuple[str, str]] = set()


def options_under(prefix: str) -> dict[str, str]:
    """Return the options that start with `prefix`, without it."""
    return {key[len(prefix) :]: value for key, value in PETSc.Options().getAll().items() if key.startswith(prefix)}


@contextmanager
def default_options(prefix: str, defaults: dict[str, Any]) -> Iterator[None]:
    """Within the block, fill in the options under `prefix` that the user has not set."""
    database = PETSc.Options(prefix)
    missing = [key for key in defaults if key not in database]
    for key in missing:
        database[key] = defaults[key]
    try:
        yield
    finally:
        for key in missing:
            del database[key]


def amg_options(prefix: str = "") -> dict[str, Any]:
    """Return the options of BoomerAMG as it is used throughout, or of PETSc's own AMG where Hypre is missing."""
    options: dict[str, Any] = {"pc_type": "gamg"}
    if "hypre" in petsctools.get_external_packages():
        options = {
            "pc_type": "hypre",
            "pc_hypre_boomeramg_coarsen_type": "HMIS",
            "pc_hypre_boomeramg_interp_type": "ext+i",
            "pc_hypre_boomeramg_P_max": 4,
            "pc_hypre_boomeramg_truncfactor": 0.2,
        }
    return {prefix + key: value for key, value in options.items()}


def configured_ksp(matrix: PETSc.Mat, prefix: str) -> PETSc.KSP:
    """Return a KSP on `matrix`, set up from the options under `prefix`."""
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(matrix)
    ksp.setFromOptions()
    ksp.setUp()
    return ksp


@contextmanager
def plain_errors(prefix: str) -> Iterator[None]:
    """Raise our own errors that passed through PETSc as they are, and PETSc's on a bad option as ValueError."""
    try:
        yield
    except PETSc.Error as error:
        cause: BaseException = error
        while isinstance(cause, PETSc.Error) and cause.__cause__ is not None:
            cause = cause.__cause__
        if not isinstance(cause, PETSc.Error):
            raise cause from None
        if cause.ierr not in _OPTION_ERRORS:
            raise
        message = " ".join(line.split("] ", 1)[-1] for line in str(cause).splitlines()[1:] if "() at " not in line)
        given = options_under(prefix)
        named = [
            f"{key} '{value}'" for key, value in given.items() if value and value in message.replace(":", " ").split()
        ]
        raise ValueError(f"PETSc refused the solver option {', '.join(named) or 'values'}: {message}") from error


# Unsupported, wrong argument, out of range, incompatible, unknown type, no such solver, bad input.
_OPTION_ERRORS = (56, 62, 63, 75, 86, 92, 95)

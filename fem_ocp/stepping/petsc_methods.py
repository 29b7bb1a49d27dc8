"""The choice of PETSc's methods for a time step's matrix, as dictionaries of options."""

from typing import Any

import petsctools

from ..common.options import amg_options
from ..forms.numbering import is_real
from .layout import Layout

#: The size of the mesh's largest separator up to which PETSc's own LU is the fastest.
SMALL_SEPARATOR = 200
#: Below this size, a factorisation costs less than asking whether the matrix is symmetric, or sharing it among ranks.
TINY_SEPARATOR = 25
#: A Krylov method has failed after this many iterations.
MOST_ITERATIONS = 200
#: CHOLMOD factorises fastest by supernodes, and solves fastest without.
CHOLMOD_OPTIONS: dict[str, Any] = {
    "mat_cholmod_final_asis": False,
    "mat_cholmod_final_super": False,
    "mat_cholmod_final_resymbol": True,
}
#: Pivoting can need far more room than MUMPS expects. This is the margin in per cent that Firedrake gives it.
MUMPS_OPTIONS: dict[str, Any] = {"mat_mumps_icntl_14": 200}
#: One sweep on the way down and its mirror image on the way up take a third less time than BoomerAMG's default.
SMOOTHER_OPTIONS = {
    "pc_hypre_boomeramg_relax_type_down": "l1-Gauss-Seidel",
    "pc_hypre_boomeramg_relax_type_up": "backward-l1-Gauss-Seidel",
    "pc_hypre_boomeramg_no_CF": True,
}
#: Successive steps have similar solutions, so each solve starts from the best mixture of up to 40 (Fischer, 1998).
#: A system takes no guess, since one that meets the tolerance could leave a small component without any correction.
GUESS_OPTIONS = {"ksp_guess_type": "fischer", "ksp_guess_fischer_model": "2,40"}


def choose_methods(layout: Layout, is_symmetric: bool) -> list[dict[str, Any]]:
    """Return the options of each way to solve, the fastest first. The caller's options are laid over the first."""
    tuned, *others = _tuned_methods(layout, is_symmetric)
    if not layout.options:
        return [tuned, *others]
    first = {"ksp_atol": 0} | ({} if "pc_type" in layout.options else tuned) | layout.options
    return [first, *(others or [tuned])]


def _tuned_methods(layout: Layout, is_symmetric: bool) -> list[dict[str, Any]]:
    """Only the last pivots."""
    packages = petsctools.get_external_packages()
    has_suitesparse = "cholmod" in packages
    is_parallel = layout.pattern.numbering.comm.size > 1

    def direct(kind: str, package: str) -> dict[str, Any]:
        options: dict[str, Any] = {"pc_type": kind, "pc_factor_mat_solver_type": package}
        if package == "petsc":
            options["pc_factor_mat_ordering_type"] = _ordering(layout, has_suitesparse)
        options |= {"cholmod": CHOLMOD_OPTIONS, "mumps": MUMPS_OPTIONS}.get(package, {})
        if is_parallel and package != "mumps":
            options = {"pc_type": "redundant"} | {f"redundant_{key}": value for key, value in options.items()}
        return {"ksp_type": "preonly"} | options

    kind = "cholesky" if is_symmetric else "lu"
    pivoting = direct("lu", "mumps" if "mumps" in packages else "petsc")
    if not layout.is_direct and layout.is_large:
        return [_multigrid(layout, is_symmetric), pivoting]
    if is_symmetric and has_suitesparse and not is_parallel:
        return [direct(kind, "cholmod"), pivoting]
    if layout.separator < (TINY_SEPARATOR if is_parallel else SMALL_SEPARATOR):
        return [direct(kind, "petsc"), pivoting]
    return [pivoting]


def _ordering(layout: Layout, has_suitesparse: bool) -> str:
    """Return the fill-reducing ordering for PETSc's own factorisations: nested dissection or minimum degree."""
    # Nested dissection goes by distances, which an "R" component makes all short.
    has_real_component = any(map(is_real, layout.pattern.numbering.space))
    if layout.separator >= TINY_SEPARATOR and not has_real_component:
        return "nd"
    return "amd" if has_suitesparse else "qmd"


def _multigrid(layout: Layout, is_symmetric: bool) -> dict[str, Any]:
    """Return the options of a Krylov method that BoomerAMG preconditions, one component at a time."""
    spaces = list(layout.pattern.numbering.space)
    is_cg = is_symmetric and len(spaces) == 1
    options: dict[str, Any] = {"ksp_type": "cg" if is_cg else "gmres", "ksp_atol": 0, "ksp_max_it": MOST_ITERATIONS}
    amg = amg_options() | SMOOTHER_OPTIONS
    if len(spaces) == 1:
        return options | GUESS_OPTIONS | amg
    options["pc_type"] = "fieldsplit"
    for number, space in enumerate(spaces):
        prefix = f"fieldsplit_{number}_"
        if is_real(space):
            options[prefix + "pc_type"] = "jacobi"
        else:
            options |= {prefix + key: value for key, value in amg.items()}
    return options

"""Recompute the tables of Hon, Fung and Lin, and draw their residual ratios and the preconditioned spectra.

paper-tables.csv holds the figures printed in "An optimal diagonalization-based preconditioner for parabolic optimal
control problems". Its seconds are from the authors' machine. The exit status says whether all rows agree.
"""

import argparse
import csv
import sys
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import paper_examples
import paper_spectra
import scipy.sparse
from meshing import RESULTS

import fem_ocp

GAMMAS = (1e-10, 1e-8, 1e-6, 1e-4, 1e-2, 1.0)
#: Without --all, the rows with at most this many grid cells times steps.
DEFAULT_SIZE = 2**19


class Case(NamedTuple):
    """What a row solves."""

    example: int
    preconditioner: str
    gamma: float
    cells: int
    steps: int


def printed_rows() -> dict[Case, tuple[int, float, float]]:
    """Return iterations, seconds and error, as printed."""
    with open(Path(__file__).with_name("paper-tables.csv")) as file:
        rows = list(csv.reader(file))[1:]
    return {
        Case(int(r[0]), r[1], float(r[2]), int(r[3]), int(r[4])): (int(r[5]), float(r[6]), float(r[7])) for r in rows
    }


def expected(case: Case) -> tuple[int, float, str]:
    """Return the iterations and the error that exact blocks should give, and why they differ from the printed ones."""
    rows, notes = printed_rows(), []
    iterations, _, error = rows[case]
    if (
        case.example == 1
        and case.cells == 64
        and (case.gamma, case.steps) in ((1e-2, 128), (1e-2, 256), (1, 64), (1, 128))
    ):
        error /= 10
        notes.append("printed ten times too large")
    if case.example == 2 and case.preconditioner == "sequential":
        if case.gamma <= 1e-6:
            error = rows[case._replace(preconditioner="circulant")][2]
            notes.append("error judged by the circulant table, which solves the same system")
        if case.gamma == 1 and case.steps >= 128:
            iterations = 8
            notes.append("the paper's count is for one V-cycle; exact blocks take 8")
    return iterations, error, "; ".join(notes)


def table(largest: float, batched: bool) -> int:
    """Print our rows beside theirs, and return how many disagree."""
    print("example  preconditioner  gamma  1/h 1/tau | iterations  |       error       |   seconds")
    print("                                          | ours theirs |   ours    theirs  |  ours theirs")
    disagreeing = count = 0
    for case, (iterations, seconds, error) in printed_rows().items():
        if case.cells**2 * case.steps > largest or batched and case.preconditioner == "sequential":
            continue
        ours, (right_iterations, right_error, note) = paper_examples.solve(*case, batched), expected(case)
        agrees = abs(ours.error / right_error - 1) <= 0.01 and (batched or abs(ours.iterations - right_iterations) <= 1)
        disagreeing, count = disagreeing + (not agrees), count + 1
        print(
            f"{case.example:7}  {case.preconditioner:14}  {case.gamma:5.0e} {case.cells:4} {case.steps:5} | "
            f"{ours.iterations:4} {iterations:6} | {ours.error:.2e} {error:.2e} | {ours.seconds:5.2f} {seconds:6.2f}  "
            f"{'' if agrees else 'DISAGREES '}{note}",
            flush=True,
        )
    print(f"{count - disagreeing} of {count} rows agree.")
    return disagreeing


def draw_residual_ratios() -> plt.Figure:
    """Draw each iteration's reduction against the limit of the paper's bound."""
    figure, panels = plt.subplots(1, 2, figsize=(10, 3.8), sharey=True, layout="constrained")
    for example, axes in enumerate(panels, 1):
        for gamma in GAMMAS:
            residuals = paper_examples.solve(example, "circulant", gamma, 32, 64).residuals
            axes.plot(range(1, len(residuals)), residuals[1:] / residuals[:-1], marker=".", label=f"γ = {gamma:g}")
        axes.axhline(0.5**0.5, color="black", linestyle="--", label="bound, √2/2")
        axes.set(title=f"Example {example}, h = 1/32, τ = 1/64", xlabel="iteration j", ylim=(0, 1))
        axes.locator_params(axis="x", integer=True)
    panels[0].set_ylabel("‖rⱼ‖ / ‖rⱼ₋₁‖")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")
    return figure


def draw_spectra(cells: int = 6, steps: int = 16, gamma: float = 1e-2) -> plt.Figure:
    """Draw the eigenvalues of the second example's preconditioned matrices."""
    stiffness = paper_examples.five_point_stiffness(paper_examples.exact(2, gamma)["a"], cells)
    matrices = map(paper_examples.as_petsc, (scipy.sparse.eye(stiffness.shape[0]), stiffness))
    system = fem_ocp.OptimalitySystem(*matrices, gamma, 1.0, steps)
    figure, panels = plt.subplots(1, 3, figsize=(10, 3.8), sharex=True, sharey=True, layout="constrained")
    choices = {"ideal P": None, "ε = τ/2": 0.5 / steps, "ε = 1/2": 0.5}
    for axes, (title, epsilon) in zip(panels, choices.items(), strict=True):
        eigenvalues = np.linalg.eigvals(paper_spectra.preconditioned(system, epsilon))
        axes.plot([1, 1], [-1, 1], color="lightgrey", linewidth=4)
        axes.plot(eigenvalues.real, eigenvalues.imag, ".")
        axes.set(title=title, xlabel="real part")
    panels[0].set_ylabel("imaginary part")
    figure.suptitle(f"Example 2, h = 1/{cells}, τ = 1/{steps}, γ = {gamma:g}; the grey segment is 1 + i[−1, 1]")
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--all", action="store_true", help="every size, up to 33 million unknowns")
    parser.add_argument("--batched", action="store_true", help="the batched V-cycle in place of exact blocks")
    chosen = parser.parse_args()
    RESULTS.mkdir(exist_ok=True)
    for name, draw in (("residual-ratios", draw_residual_ratios), ("spectra", draw_spectra)):
        draw().savefig(RESULTS / f"{name}.png", dpi=110)
        print(f"Wrote {RESULTS / name}.png")
    sys.exit(table(np.inf if chosen.all else DEFAULT_SIZE, chosen.batched) > 0)

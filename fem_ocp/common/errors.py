"""The error of a solve that has not converged is Firedrake's, as its users expect."""

from firedrake import ConvergenceError

__all__ = ["ConvergenceError"]

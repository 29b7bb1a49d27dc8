import firedrake
from .preconditioners import PRESBPC, RBDPC
from .system import OptimalitySystem

import os
import subprocess
import sys

import matplotlib
import pytest
from hypothesis import HealthCheck, settings
from mpi4py import MPI

# PETSc would read pytest's arguments as its own.
del sys.argv[1:]
# Ranks that wait must not hold a core that another test needs.
os.environ["OMPI_MCA_mpi_yield_when_idle"] = "1"
matplotlib.use("Agg")
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_xdist_auto_num_workers():
    """The ranks of a parallel test run it themselves."""
    return 0 if MPI.COMM_WORLD.size > 1 else None


def pytest_configure():
    """Open MPI adds variables behind Python's back when it starts, and mpiexec refuses to run under them."""
    for entry in subprocess.check_output(["env", "-0"], text=True).split("\0"):
        name = entry.partition("=")[0]
        if name.startswith(("OMPI_", "PMIX_", "ORTE_", "PRTE_")) and name not in os.environ:
            os.unsetenv(name)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")

import os
import subprocess
import sys
import uuid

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


#: The quick tier, which `pytest -m quick` runs: the serial tests of these files.
QUICK = """
awkward_fits awkward_schedules bad_problems devices extensions fit_statistics gradients hostile_files lab_data
limits_and_time logs memory methods multigrid outlines paper petsc reuse right_or_refused signals simulate
state_bounds stepper stopping system systems tags_and_pieces time_data
""".split()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.stem.removeprefix("test_") in QUICK and not item.get_closest_marker("parallel"):
            item.add_marker(pytest.mark.quick)


@pytest.fixture(autouse=True)
def own_mpi_session(request, monkeypatch):
    """Open MPI removes its temporary folder at the end of a run, under any other that is just starting."""
    folder = os.environ.get("OMPI_MCA_orte_top_session_dir")
    if folder and MPI.COMM_WORLD.size == 1 and request.node.get_closest_marker("parallel"):
        monkeypatch.setenv("OMPI_MCA_orte_top_session_dir", f"{folder}.{uuid.uuid4().hex[:8]}")


@pytest.fixture(autouse=True)
def cycles_on_small_meshes(request, monkeypatch):
    """The tests' meshes are smaller than the coarsest level, which would make the multigrid a direct solve."""
    from fem_ocp.all_at_once.preconditioners.multigrid import Multigrid

    def at_most_half(method, effort):
        return min(default(method, effort), max(20, method.system.rows.size // 2))

    if not request.node.get_closest_marker("default_levels"):
        default = Multigrid._coarsest_rows
        monkeypatch.setattr(Multigrid, "_coarsest_rows", at_most_half)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")

"""The check of memory and of PETSc's integers."""

import re
import resource

import psutil
import pytest
from firedrake import COMM_SELF
from firedrake.petsc import PETSc
from problems import general, solved
from reference import assert_matches_direct_solve

import fem_ocp
from fem_ocp.all_at_once.linear import memory
from fem_ocp.common import memory as machine


@pytest.mark.parametrize(
    "own, folder, limit, held",
    [
        ("0::/slurm/job/step", "", "memory.max", "anon"),
        ("4:cpu,memory:/slurm/job/step", "memory", "memory.limit_in_bytes", "total_rss"),
    ],
    ids=["version 2", "version 1"],
)
def test_the_limit_of_a_group_above_ours(tmp_path, monkeypatch, own, folder, limit, held):
    job = tmp_path / folder / "slurm" / "job"
    (job / "step").mkdir(parents=True)
    for path, text in {
        tmp_path / "own": own,
        job / limit: "900000000",
        job / "memory.stat": f"file 7\n{held} 400000000",
        job / "step" / limit: "max",
    }.items():
        path.write_text(text + "\n")
    monkeypatch.setattr(machine, "CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "OWN_CGROUPS", tmp_path / "own")
    assert machine.available_bytes(COMM_SELF) == 5e8


def test_ulimit_d():
    before = resource.getrlimit(resource.RLIMIT_DATA)
    resource.setrlimit(resource.RLIMIT_DATA, (psutil.Process().memory_info().data + 10**8, before[1]))
    try:
        assert machine.available_bytes(COMM_SELF) == pytest.approx(1e8, rel=0.1)
    finally:
        resource.setrlimit(resource.RLIMIT_DATA, before)


@pytest.mark.parametrize("changes, bytes_each", [({}, 100), ({"terminal_target": 1}, 220)], ids=["plain", "terminal"])
def test_a_long_restart_is_counted_and_the_advice_converges(monkeypatch, changes, bytes_each):
    arguments = general(**changes)
    unknowns = 2 * arguments["V"].dim() * (5 + bool(changes))
    monkeypatch.setattr(memory, "available_bytes", lambda comm: 3000 * unknowns)
    with pytest.raises(MemoryError):
        solved(arguments, {"ksp_gmres_restart": 200})
    monkeypatch.setattr(memory, "available_bytes", lambda comm: bytes_each * unknowns)
    with pytest.raises(MemoryError) as caught:
        solved(arguments, {"ksp_gmres_restart": 30})
    advice = dict(re.findall(r"(pc_\w+|ksp_\w+) ([\w.]+)", str(caught.value)))
    assert len(advice) == 2
    assert_matches_direct_solve(solved(arguments, advice), arguments)


def test_more_unknowns_than_petsc_can_count(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda comm: 1e30)
    with pytest.raises(ValueError, match="64-bit-indices"):
        fem_ocp.ControlProblem(**general(steps=2 ** (8 * PETSc.IntType().itemsize - 7)))

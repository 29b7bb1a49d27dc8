"""Install what pyproject.toml needs beside Firedrake: install_packages.py LOG [FOLDER].

With FOLDER, the running environment is left alone, and what it lacks becomes importable from FOLDER/packages.
"""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import tomllib
from pathlib import Path

# These are built against the PETSc and the MPI at hand, and must never be replaced.
STACK = ("firedrake", "petsc4py", "mpi4py", "h5py")


def pip_install(log: str, *arguments: str) -> None:
    """Run pip, with its output added to `log`."""
    with open(log, "a") as output:
        command = [sys.executable, "-m", "pip", "install", *arguments]
        if subprocess.run(command, stdout=output, stderr=subprocess.STDOUT).returncode:
            sys.exit(f"fem_ocp: step 'packages' failed; its log is {log}. Call ./run again to resume from this step.")


def install_beside(log: str, wanted: list[str], folder: str) -> None:
    """Fill `folder` with what the environment lacks, or has in too old a version."""
    shutil.rmtree(folder, ignore_errors=True)
    with tempfile.TemporaryDirectory() as scratch:
        report = os.path.join(scratch, "report.json")
        pip_install(log, "--dry-run", "--report", report, *wanted)
        lacking = [item["metadata"] for item in json.loads(Path(report).read_text("utf-8"))["install"]]
    site = Path(sysconfig.get_path("purelib", "posix_prefix", {"base": folder}))
    site.mkdir(parents=True)
    Path(folder, "packages").symlink_to(site)
    if lacking:
        # Unless it ignores them, pip uninstalls the environment's older versions, even under --prefix.
        options = "--ignore-installed", "--no-deps", "--no-warn-script-location", "--prefix", folder
        pip_install(log, *options, *(f"{package['name']}=={package['version']}" for package in lacking))


def main(log: str, folder: str | None = None) -> None:
    """Install the dependencies, those for development too."""
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    names = project["dependencies"] + project["optional-dependencies"]["dev"]
    wanted = [name for name in names if not name.startswith(STACK)]
    print(f"fem_ocp: installing Python packages (log: {log})", file=sys.stderr)
    Path(log).write_text("")
    if folder is None:
        pip_install(log, *wanted)
    else:
        install_beside(log, wanted, folder)


if __name__ == "__main__":
    main(*sys.argv[1:])

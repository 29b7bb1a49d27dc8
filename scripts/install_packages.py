"""Install what pyproject.toml needs beside Firedrake: install_packages.py LOG [FOLDER].

With FOLDER, the running environment is left alone, and what it lacks becomes importable from FOLDER/packages.
"""

import subprocess
import sys
import sysconfig
import tomllib
from pathlib import Path

# These are built against the PETSc and the MPI at hand, and must never be replaced.
STACK = ("firedrake", "petsc4py", "mpi4py", "h5py")


def main(log: str, folder: str | None = None) -> None:
    """Run pip, with its output in `log`."""
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    wanted = project["dependencies"] + project["optional-dependencies"]["dev"]
    command = [sys.executable, "-m", "pip", "install", *(name for name in wanted if not name.startswith(STACK))]
    if folder is not None:
        command += ["--prefix", folder, "--no-warn-script-location"]
        site = Path(sysconfig.get_path("purelib", "posix_prefix", {"base": folder}))
        site.mkdir(parents=True, exist_ok=True)
        link = Path(folder, "packages")
        if not link.exists():
            link.symlink_to(site)
    print(f"fem_ocp: installing Python packages (log: {log})", file=sys.stderr)
    with open(log, "w") as output:
        if subprocess.run(command, stdout=output, stderr=subprocess.STDOUT).returncode:
            sys.exit(f"fem_ocp: step 'packages' failed; its log is {log}. Call ./run again to resume from this step.")


if __name__ == "__main__":
    main(*sys.argv[1:])

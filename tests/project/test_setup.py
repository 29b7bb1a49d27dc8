"""`./run` leaves another's environment alone, and lets runs start side by side."""

import subprocess
import sys
import venv
import zipfile

from problems import ROOT


def wheel(folder, version):
    with zipfile.ZipFile(folder / f"sample-{version}-py3-none-any.whl", "w") as file:
        file.writestr("sample.py", f"version = {version}")
        file.writestr(
            f"sample-{version}.dist-info/METADATA", f"Metadata-Version: 2.1\nName: sample\nVersion: {version}\n"
        )
        file.writestr(
            f"sample-{version}.dist-info/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n"
        )
        file.writestr(f"sample-{version}.dist-info/RECORD", "")


def test_an_older_package_stays_in_an_environment_that_is_not_ours(tmp_path, monkeypatch):
    for version in (1, 2):
        wheel(tmp_path, version)
    venv.create(tmp_path / "theirs", with_pip=True)
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    monkeypatch.setenv("PIP_FIND_LINKS", str(tmp_path))
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "scripts"))

    def python(*arguments):
        return subprocess.check_output([tmp_path / "theirs/bin/python", *arguments], text=True, cwd=tmp_path)

    python("-m", "pip", "install", "sample==1")
    python(
        "-c",
        "import install_packages; install_packages.install_beside('log', ['sample>=2'], 'ours')".replace(
            "'ours'", repr(str(tmp_path / "ours"))
        ),
    )
    assert python("-c", "import sample; print(sample.version)") == "1\n"
    assert (tmp_path / "ours/packages/sample.py").read_text() == "version = 2"


def test_serial_runs_start_side_by_side():
    command = [ROOT / "run", sys.executable, "-c", "from mpi4py import MPI; print(MPI.COMM_WORLD.size)"]
    runs = [subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) for _ in range(6)]
    assert [run.communicate()[0] for run in runs] == ["1\n"] * 6

"""Saving, exporting, drawing and printing a solution."""

import json
import os
import pty
import resource
import subprocess
import sys
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
from firedrake import *
from PIL import Image
from problems import DISC, ROOT, assert_same_fields, discrete_problem, general, nodal, solved, unstructured
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import fem_ocp
from fem_ocp.common import progress


@pytest.fixture(scope="module")
def solution():
    return solved(general(steps=4))


def moments(series):
    """Return numbers that tell fields apart and do not depend on how nodes are numbered."""
    x = SpatialCoordinate(series[0].function_space().mesh())
    return [assemble(f**2 * (1 + x[0] + x[1] ** 2) * dx) for f in series]


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {
            "degree": 2,
            "scheme": "crank-nicolson",
            "control_bounds": (-3, 1),
            "control_measure": dx(DISC),
            "terminal_target": 1,
        },
    ],
)
def test_a_saved_solution_comes_back_whole(tmp_path, changes):
    saved = solved(general(steps=3, **changes))
    saved.save(tmp_path / "é b.h5")
    loaded = fem_ocp.load_solution(tmp_path / "é b.h5")
    for name in ("state", "adjoint", "control", "target"):
        assert moments(getattr(loaded, name)) == pytest.approx(moments(getattr(saved, name)), rel=1e-12)
    assert (loaded.objective, loaded.iterations, str(loaded)) == (saved.objective, saved.iterations, str(saved))
    assert (loaded.times == saved.times).all() and (loaded.residuals == saved.residuals).all()
    assert fem_ocp.mesh_tags(loaded.state[0].function_space().mesh())["disc"] == DISC


def test_a_file_of_version_1_opens_whole(tmp_path):
    """Commit 1b608a6 wrote it, for this problem."""
    path, mesh = ROOT / "tests" / "results" / "version-1.h5", UnitSquareMesh(2, 2)
    V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    given = dict(gamma=1e-2, final_time=1, steps=2, bcs=DirichletBC(V, 0, 1), initial_state=x[0], terminal_target=1)
    expected = discrete_problem(V, lambda t: t * x[0] + x[1] ** 2, **given).solve()
    with h5py.File(path) as file:
        record = json.loads(file["fem_ocp"][()])
    assert record["format_version"] == 1
    fem_ocp.load_solution(path).save(tmp_path / "again.h5")
    for loaded in map(fem_ocp.load_solution, (path, tmp_path / "again.h5")):
        for name in ("state", "adjoint", "control", "target"):
            assert moments(getattr(loaded, name)) == pytest.approx(moments(getattr(expected, name)), rel=1e-5)
        assert loaded.objective == pytest.approx(expected.objective) and loaded.times.tolist() == [0, 0.5, 1]
        assert loaded.iterations == record["iterations"] and "(backward-euler), gamma = 0.01" in str(loaded)
        assert loaded.residuals.tolist() == record["residuals"] and loaded._record.report.seconds == record["seconds"]
        assert loaded.amplitudes == loaded.readings == {}


def test_a_file_of_version_2_opens_whole(tmp_path):
    """Commit cedec05 wrote it, for this problem."""
    path, mesh = ROOT / "tests" / "results" / "version-2.h5", UnitSquareMesh(2, 2)
    V = FunctionSpace(mesh, "CG", 1)
    heater = fem_ocp.Actuator(TestFunction(V) * ds(2), (None, lambda t: 1 + t), price=0.01)
    given = {"actuators": {"heater": heater}, "sensors": {"middle": fem_ocp.Sensor((0.5, 0.5), [0, 1, 2])}}
    expected = discrete_problem(V, 1, gamma=1e-2, final_time=1, steps=2, bcs=[], **given).solve()
    with h5py.File(path) as file:
        record = json.loads(file["fem_ocp"][()])
    assert record["format_version"] == 2
    fem_ocp.load_solution(path).save(tmp_path / "again.h5")
    for loaded in map(fem_ocp.load_solution, (path, tmp_path / "again.h5")):
        for name in ("state", "target"):
            assert moments(getattr(loaded, name)) == pytest.approx(moments(getattr(expected, name)), rel=1e-5)
        assert moments(loaded.adjoint) == pytest.approx([1.42223287, *moments(expected.adjoint[1:])], rel=1e-5)
        for kind, named in vars(expected._record.signals).items():
            assert getattr(loaded._record.signals, kind).keys() == named.keys()
            for name, values in named.items():
                assert getattr(loaded._record.signals, kind)[name] == pytest.approx(values, rel=1e-5, nan_ok=True)
        assert loaded._record.report.objective_parts == pytest.approx(expected._record.report.objective_parts, rel=1e-5)
        assert loaded.residuals.tolist() == record["residuals"] and loaded._record.report.seconds == record["seconds"]


def test_a_file_of_version_3_opens_whole(tmp_path):
    """Commit f4aba8d wrote it, for this problem."""
    path, V = ROOT / "tests" / "results" / "version-3.h5", FunctionSpace(UnitSquareMesh(2, 2), "CG", 1)
    flux, source, start = Constant(1), Constant(1), Function(V)
    log = fem_ocp.Sensor((0.5, 0.5), [1, None, 2, 4], 100, [0.2, 0.4, 0.5, 1])
    unknowns = {"flux": flux, "source": fem_ocp.Unknown(source, weight=1), "start": fem_ocp.Unknown(start, weight=1)}
    given = {"load": flux * TestFunction(V) * ds(2), "source": source, "initial_state": start, "unknowns": unknowns}
    expected = discrete_problem(V, None, final_time=1, steps=2, bcs=[], sensors={"log": log}, **given).solve()
    with h5py.File(path) as file:
        record = json.loads(file["fem_ocp"][()])
    assert record["format_version"] == 3
    fem_ocp.load_solution(path).save(tmp_path / "again.h5")
    for loaded in map(fem_ocp.load_solution, (path, tmp_path / "again.h5")):
        assert moments(loaded.state) == pytest.approx(moments(expected.state), rel=1e-3)
        assert moments(loaded.adjoint) == pytest.approx([0.03629228, *moments(expected.adjoint[1:])], rel=1e-3)
        assert moments([loaded.estimates["start"]]) == pytest.approx(moments([expected.estimates["start"]]), rel=1e-3)
        assert (
            loaded.estimates["flux"] == record["estimates"]["flux"] == pytest.approx(expected.estimates["flux"], 1e-4)
        )
        assert loaded.standard_errors == record["standard_errors"] == pytest.approx(expected.standard_errors, rel=1e-3)
        assert loaded.covariance.diagonal() == pytest.approx(expected.covariance.diagonal(), rel=2e-3)
        assert np.isnan(loaded.covariance[0, 1]) and loaded.reduced_chi_squared is None
        np.testing.assert_equal(loaded._record.signals.log_targets, {"log": [1, np.nan, 2, 4]})
        assert loaded.objective == pytest.approx(expected.objective) and loaded.iterations == record["iterations"]


def version_4_solutions(make):
    mesh = UnitIntervalMesh(2)
    W = FunctionSpace(mesh, "CG", 1, name="y") * FunctionSpace(mesh, "R", 0, name="oven")
    (y, oven), (v, r) = TrialFunctions(W), TestFunctions(W)
    film, source, start = Constant(1), Constant(1), Function(FunctionSpace(mesh, "CG", 1))
    given = {"final_time": 1, "steps": 3, "bcs": [], "diffusivity": {"y": 1}, "source": {"y": source}}
    given |= {"form": film * (y - oven) * v * ds(2) + oven * r * dx, "initial_state": {"y": start}}
    log = {"log": fem_ocp.Sensor((0.5,), [0.2, None, 0.42, 0.7], 100, [0.2, 0.4, 0.5, 1], component="y")}
    fit = make(W, **given, sensors=log, unknowns={"film": film, "source": source}).solve()
    limits = {"air": fem_ocp.Sensor(None, component="oven", bounds=(-1, 9), terminal_bounds=(0.5, None))}
    given |= {"actuators": {"dial": r * dx}, "state_bounds": {"y": (None, 7)}, "sensors": log | limits}
    run = make(W, **given, unknowns={"film": film, "start": start}).simulate({"dial": [1, 2, 3]}, gradient=True)
    return {"fit": fit, "simulation": run}


def test_files_of_version_4_open_whole(tmp_path):
    """Commit c1417e1 wrote them."""

    def values(field):
        return np.sort(np.concatenate([part.dat.data_ro for part in field.subfunctions]))

    for job, expected in version_4_solutions(discrete_problem).items():
        path = ROOT / "tests" / "results" / f"version-4-{job}.h5"
        with h5py.File(path) as file:
            assert file["fem_ocp"].attrs["format_version"] == 4
        fem_ocp.load_solution(path).save(tmp_path / "again.h5")
        for loaded in map(fem_ocp.load_solution, (path, tmp_path / "again.h5")):
            for ours, theirs in zip(loaded.state, expected.state, strict=True):
                assert values(ours) == pytest.approx(values(theirs), rel=1e-4)
            for kind, named in vars(expected._record.signals).items():
                assert getattr(loaded._record.signals, kind).keys() == named.keys()
                for name, numbers in named.items():
                    assert getattr(loaded._record.signals, kind)[name] == pytest.approx(numbers, 1e-4, nan_ok=True)
            assert (loaded.gradient or {}).keys() == (expected.gradient or {}).keys()
            for name, slope in (expected.gradient or {}).items():
                numbers = values if name == "start" else np.asarray
                assert numbers(loaded.gradient[name]) == pytest.approx(numbers(slope))
            assert loaded.covariance == pytest.approx(expected.covariance, rel=1e-3)
            assert loaded.reduced_chi_squared == pytest.approx(expected.reduced_chi_squared)
            assert loaded.objective == pytest.approx(expected.objective) and loaded.time_error is None


def test_a_loaded_solution_can_be_saved_again_and_be_a_guess(tmp_path, solution):
    solution.save(tmp_path / "a.h5")
    fem_ocp.load_solution(tmp_path / "a.h5").save(tmp_path / "a.h5")
    loaded = fem_ocp.load_solution(tmp_path / "a.h5")
    again = discrete_problem(**general(loaded.state[0].function_space().mesh(), steps=4)).solve(initial_guess=loaded)
    assert_same_fields(again, loaded)
    assert again.iterations <= 2


def test_firedrake_alone_reads_the_fields(tmp_path, solution):
    solution.save(tmp_path / "a.h5")
    with CheckpointFile(str(tmp_path / "a.h5"), "r") as file:
        control = file.load_function(file.load_mesh(), "control", idx=2)
    assert moments([control]) == pytest.approx(moments(solution.control[2:3]))


def test_an_interrupted_write_leaves_the_earlier_file(tmp_path, solution):
    class Interrupted(list):
        def __getitem__(self, step):
            if step == 2:
                raise KeyboardInterrupt
            return super().__getitem__(step)

    solution.save(tmp_path / "a.h5")
    before, later = (tmp_path / "a.h5").read_bytes(), solved(general(steps=3))
    later.control = Interrupted(later.control)
    with pytest.raises(KeyboardInterrupt):
        later.save(tmp_path / "a.h5")
    assert (tmp_path / "a.h5").read_bytes() == before and os.listdir(tmp_path) == ["a.h5"]


def test_files_that_cannot_be_loaded_are_named(tmp_path, solution):
    solution.save(tmp_path / "newer.h5")
    (tmp_path / "cut.h5").write_bytes((tmp_path / "newer.h5").read_bytes()[:20000])
    (tmp_path / "empty.h5").touch()
    h5py.File(tmp_path / "foreign.h5", "w").close()
    with h5py.File(tmp_path / "newer.h5", "a") as file:
        file["fem_ocp"].attrs["format_version"] = 99
    for name, cause in {
        "newer": "version 99.*upgrade",
        "cut": "cut short",
        "empty": "",
        "foreign": "not a saved",
    }.items():
        with pytest.raises(ValueError, match=f"{name}.h5.*{cause}"):
            fem_ocp.load_solution(tmp_path / f"{name}.h5")
    with pytest.raises(FileNotFoundError, match="absent.h5"):
        fem_ocp.load_solution(tmp_path / "absent.h5")


def test_vtk_reads_a_time_series(tmp_path, solution):
    solution.write_vtk(tmp_path / "film.pvd")
    frames = list(ElementTree.parse(tmp_path / "film.pvd").iter("DataSet"))
    assert [float(frame.get("timestep")) for frame in frames] == pytest.approx(solution.times)
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(tmp_path / frames[2].get("file")))
    reader.Update()
    for name in ("state", "adjoint", "control", "target"):
        values = vtk_to_numpy(reader.GetOutput().GetPointData().GetArray(name))
        assert np.sort(values) == pytest.approx(np.sort(getattr(solution, name)[2].dat.data_ro))


def test_vtk_reads_any_names_and_spaces(tmp_path):
    mesh = UnitSquareMesh(2, 2)
    W = FunctionSpace(mesh, "CG", 2, name="θ") * FunctionSpace(mesh, "DG", 0, name="R&D <1>")
    start = {"θ": SpatialCoordinate(mesh)[0] ** 2, "R&D <1>": 3}
    discrete_problem(W, final_time=1, steps=2, bcs=[], initial_state=start).simulate().write_vtk(tmp_path / "a")
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(tmp_path / "a" / "a_0.vtu"))
    reader.Update()
    grid = reader.GetOutput()
    square, three = (vtk_to_numpy(grid.GetPointData().GetArray(f"state {name}")) for name in start)
    assert square == pytest.approx(vtk_to_numpy(grid.GetPoints().GetData())[:, 0] ** 2) and three == pytest.approx(3)


def test_a_full_disk_is_an_oserror_and_leaves_the_earlier_files(tmp_path, solution):
    def contents():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    later = solved(general(steps=3))
    solution.save(tmp_path / "a.h5")
    solution.write_vtk(tmp_path / "a.pvd")
    before, limits = contents(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        for write, name in ((later.save, "a.h5"), (later.write_vtk, "a.pvd")):
            with pytest.raises(OSError, match="File too large"):
                write(tmp_path / name)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents() == before


def test_an_element_that_firedrake_stores_in_another_comes_back(tmp_path):
    V = FunctionSpace(UnitSquareMesh(2, 2), "Bernstein", 2)
    saved = discrete_problem(V, final_time=1, steps=2, bcs=[], source=SpatialCoordinate(V.mesh())[0]).simulate()
    saved.save(tmp_path / "a.h5")
    assert moments(fem_ocp.load_solution(tmp_path / "a.h5").state) == pytest.approx(moments(saved.state))


SHAPES = {
    "interval": lambda: general(UnitIntervalMesh(8), degree=2),
    "triangles": general,
    "quadrilaterals": lambda: general(UnitSquareMesh(3, 3, quadrilateral=True), degree=2),
    "tetrahedra": lambda: general(unstructured("cube")),
    "hexahedra": lambda: general(UnitCubeMesh(2, 2, 2, hexahedral=True)),
    "sphere": lambda: general(UnitIcosahedralSphereMesh(1), bcs=[]),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_pictures_have_labelled_scales_that_cover_the_fields(tmp_path, shape):
    solution = solved(SHAPES[shape]() | {"steps": 2})
    figure = solution.plot()
    figure.savefig(tmp_path / "a.png", dpi=30)
    panels = {
        name: [a for a in figure.axes if a.get_title().startswith(name)] for name in ("target", "state", "control")
    }
    limits = {name: {a.collections[0].get_clim() for a in axes} for name, axes in panels.items()}
    assert limits["target"] == limits["state"] and len(limits["state"]) == len(limits["control"]) == 1
    low, high = limits["control"].pop()
    assert max(-low, high) == pytest.approx(abs(nodal(solution.control)).max(), rel=0.5)
    assert {"target and state", "control"} <= {a.get_xlabel() or a.get_ylabel() for a in figure.axes}
    solution.animate().save(tmp_path / "a.gif", writer="pillow", dpi=30)
    assert Image.open(tmp_path / "a.gif").n_frames == 3


def test_a_panel_shows_the_field_and_time_in_its_title(solution):
    (panel,) = [axes for axes in solution.plot([0.35]).axes if axes.get_title() == "state, t = 0.35"]
    shown, state = panel.collections[0].get_array(), solution.state[2].dat.data_ro
    assert (shown.min(), shown.max()) == pytest.approx((state.min(), state.max()))
    with pytest.raises(ValueError, match="times"):
        solution.plot([2])


def test_the_convergence_plot_has_every_iteration(solution):
    shown = solution.plot_convergence().axes[0].lines[0].get_ydata()
    assert len(shown) == solution.iterations + 1 and shown[0] == 1 and shown[-1] <= 1e-8


def test_print_gives_the_objectives_parts_the_iterations_and_the_times(solution):
    cost = 0.7 / 4 * 1e-3 / 2 * sum(norm(u) ** 2 for u in solution.control[1:-1])
    for part in (
        f"{solution.objective:.6g}",
        f"{cost:.6g} (control)",
        f"iterations  {solution.iterations}",
        " s: matrices",
    ):
        assert part in str(solution)


def test_progress_shows_on_a_terminal_and_not_in_a_pipe(monkeypatch, capfd):
    monkeypatch.setattr(progress, "PATIENCE", 0)
    solved(general())
    assert capfd.readouterr() == ("", "")
    reading, writing = pty.openpty()
    with open(reading, "rb", buffering=0) as screen, open(writing, "w") as terminal:
        monkeypatch.setattr(sys, "stderr", terminal)
        solved(general(steps=2), {"ksp_rtol": 0.01})
        print("end", file=terminal, flush=True)
        shown = b""
        while b"end" not in shown:
            shown += screen.read(4096)
    assert b"Solving" in shown and b"100%" in shown


def test_saving_keeps_the_mode_and_works_in_a_deep_folder(tmp_path, solution, monkeypatch):
    deep = tmp_path.joinpath(*["a_long_folder_name"] * 16)
    deep.mkdir(parents=True)
    monkeypatch.chdir(deep)
    solution.save("a.h5")
    os.chmod("a.h5", 0o640)
    solution.save("a.h5")
    assert os.stat("a.h5").st_mode & 0o777 == 0o640 and os.listdir() == ["a.h5"]
    assert fem_ocp.load_solution("a.h5").objective == solution.objective


@pytest.mark.parametrize("name", ["R&D.pvd", "pièce.pvd", 'a "b" <c>.pvd', "100%.pvd"])
def test_a_time_series_may_have_any_name(tmp_path, solution, name):
    solution.write_vtk(tmp_path / name)
    frames = list(ElementTree.parse(tmp_path / name).iter("DataSet"))
    assert len(frames) == 5 and all((tmp_path / frame.get("file")).is_file() for frame in frames)
    assert [path.name for path in tmp_path.glob("*.pvd")] == [name]


def test_a_solution_stays_as_it_was_when_its_mesh_moves(tmp_path):
    mesh = UnitSquareMesh(3, 3)
    moved = solved(general(mesh, target=SpatialCoordinate(mesh)[0]))
    mesh.coordinates.dat.data[:] *= 2
    moved.save(tmp_path / "a.h5")
    assert moved.target[1].dat.data_ro.max() == 1 and mesh.coordinates.dat.data_ro.max() == 2
    assert fem_ocp.load_solution(tmp_path / "a.h5").state[0].function_space().mesh().coordinates.dat.data_ro.max() == 1


def test_a_plot_spends_no_room_on_a_uniform_target_or_a_sign_that_the_control_lacks():
    figure = solved(general(target=lambda t: 20 + t, control_bounds=(0, None))).plot([0.35])
    state, control = (axes for axes in figure.axes if axes.get_title())
    assert state.get_title() == "state, t = 0.35 (target 20.35)" and control.collections[0].get_clim()[0] == 0


NOTEBOOK = """
from IPython.core.interactiveshell import InteractiveShell
from IPython.utils.capture import capture_output
InteractiveShell.enable_gui = lambda *_: None
shell = InteractiveShell.instance()
shell.display_formatter.active_types = shell.display_formatter.format_types
values = []
shell.displayhook.write_format_data = lambda data, *_: values.append(data)
for cell in (
    "import matplotlib; matplotlib.use('module://matplotlib_inline.backend_inline')",
    "import firedrake as fd, fem_ocp; V = fd.FunctionSpace(fd.UnitIntervalMesh(4), 'CG', 1)",
    "s = fem_ocp.ControlProblem(V, 1, gamma=1e-3, final_time=1, steps=4, bcs=[]).solve()",
    "s.plot()", "s.plot()", "figure = s.plot_convergence()",
):
    with capture_output() as captured:
        shell.run_cell(cell).raise_error()
    print("images", sum("image/png" in data for data in values + [output.data for output in captured.outputs]))
    values.clear()
"""


def test_a_notebook_shows_a_plot_once():
    done = subprocess.run([sys.executable, "-c", NOTEBOOK], capture_output=True, text=True)
    assert done.stdout.count("images 1") == 3, done.stdout + done.stderr

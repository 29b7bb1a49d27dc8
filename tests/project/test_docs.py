"""The examples in the README and the manual run, and their links lead somewhere."""

import re
import runpy

import pytest
from firedrake.petsc import PETSc
from problems import ROOT

import fem_ocp

pytestmark = pytest.mark.default_levels
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"(?ms)^```python\n(.*?)^```", page.read_text())


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_a_pages_examples_run_one_after_another(page, tmp_path, monkeypatch):
    (tmp_path / "meshes").symlink_to(ROOT / "meshes")
    monkeypatch.chdir(tmp_path)
    names, before = {}, PETSc.Options().getAll()
    for example in examples(page):
        exec(compile(example, str(page), "exec"), names)
    if solution := names.get("solution"):
        assert solution.residuals[-1] < 1e-5 * solution.residuals[0]
    else:  # it only simulates, and checks its own numbers
        assert all("\nassert " in example for example in examples(page))
    assert PETSc.Options().getAll() == before


def test_the_reference_is_current():
    written = runpy.run_path(str(ROOT / "scripts" / "write_reference.py"))["reference"]()
    assert (ROOT / "docs" / "reference.md").read_text() == written, "run scripts/write_reference.py"
    assert all(f"\n## {name}\n" in written for name in fem_ocp.__all__)
    assert re.fullmatch(r"\d+\.\d+\.\d+", fem_ocp.__version__)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for link in re.findall(r"\]\((?!http)([^)\s]+)\)", page.read_text()):
        name, _, heading = link.partition("#")
        file = page.parent / name if name else page
        assert file.exists(), link
        if heading:
            headings = re.findall(r"(?m)^#+ (.*)", file.read_text())
            assert heading in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings], link

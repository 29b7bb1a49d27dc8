"""The examples in the README and the manual run, and their links lead somewhere."""

import re

import pytest
from firedrake.petsc import PETSc
from problems import ROOT

pytestmark = pytest.mark.default_levels
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"(?ms)^```python\n(.*?)^```", page.read_text())


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_a_pages_examples_run_one_after_another(page, tmp_path, monkeypatch):
    (tmp_path / "meshes").symlink_to(ROOT / "meshes")
    monkeypatch.chdir(tmp_path)
    names, before = {}, PETSc.Options().getAll()
    for example in examples(page):
        exec(compile(example, str(page), "exec"), names)
    assert names["solution"].residuals[-1] < 1e-5 * names["solution"].residuals[0]
    assert PETSc.Options().getAll() == before


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for link in re.findall(r"\]\((?!http)([^)\s]+)\)", page.read_text()):
        name, _, heading = link.partition("#")
        file = page.parent / name if name else page
        assert file.exists(), link
        if heading:
            headings = re.findall(r"(?m)^#+ (.*)", file.read_text())
            assert heading in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings], link

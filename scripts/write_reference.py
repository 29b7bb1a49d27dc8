"""Write docs/reference.md from the docstrings of the public names. A test checks that it is current."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import ufl
from mpi4py import MPI

import fem_ocp

PAGE = Path(__file__).resolve().parents[1] / "docs" / "reference.md"
HEAD = """# Reference

This page describes every public name. `./run python scripts/write_reference.py` makes it from the docstrings.
`fem_ocp.__version__` is the version, as a string.
"""
#: PETSc calls a preconditioner's methods, and users do not.
WITHOUT_METHODS = ("RBDPC", "PRESBPC", "MultigridPC")


def _default(value: Any) -> str:
    if isinstance(value, ufl.Measure):
        return "dx"
    return "COMM_WORLD" if isinstance(value, MPI.Comm) else repr(value)


def _signature(name: str, function: Any) -> str:
    """Return a call without the annotations."""
    parts: list[str] = []
    for each in inspect.signature(function).parameters.values():
        if each.kind is each.KEYWORD_ONLY and "*" not in parts:
            parts.append("*")
        if each.name != "self":
            parts.append(each.name if each.default is each.empty else f"{each.name}={_default(each.default)}")
    return f"`{name}({', '.join(parts)})`"


def _markdown(thing: Any) -> str:
    """Return a numpydoc docstring with each section as a list."""
    prose, *sections = re.split(r"(?m)^(\w+)\n-{3,}\n", (inspect.getdoc(thing) or "").replace("``", "`"))
    paragraphs = [prose.strip()]
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        entries = re.findall(r"(?m)^(\S.*)\n((?: .*\n?)+)", body)
        items = [f"- {_as_code(names)}: {' '.join(text.split())}" for names, text in entries]
        paragraphs += [f"**{title}**", "\n".join(items)]
    return "\n\n".join(paragraphs)


def _as_code(names: str) -> str:
    return names if "`" in names else ", ".join(f"`{each}`" for each in names.split(", "))


def _paragraphs(name: str) -> Iterator[str]:
    thing = getattr(fem_ocp, name)
    is_called_by_users = name not in (*WITHOUT_METHODS, "Solution", "AccuracyWarning")
    yield f"## {name}"
    if is_called_by_users:
        yield _signature(f"fem_ocp.{name}", thing)
    yield _markdown(thing)
    if not inspect.isclass(thing) or name in WITHOUT_METHODS:
        return
    for method, function in vars(thing).items():
        if inspect.isfunction(function) and (method == "__call__" or not method.startswith("_")):
            yield f"### {name}.{method}"
            yield _signature(method, function)
            yield _markdown(function)


def reference() -> str:
    """Return the page."""
    names = sorted(fem_ocp.__all__, key=str.lower)
    contents = " · ".join(f"[{name}](#{name.lower()})" for name in names)
    return "\n\n".join([HEAD + "\n" + contents, *(each for name in names for each in _paragraphs(name))]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(reference())

"""From a form to the C of TSFC's kernels, through a cache that spares a later run all symbolic work."""

import inspect
import json
import re
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import ufl

from .. import internals
from ..kernels.building import CHECKSUM_BYTES, cached_file
from .lookups import LOOKUP_SOURCE

#: These let the compiler inline and vectorise what would be calls to the C library. A NaN in `a` stays one.
PREAMBLE = """
#include <math.h>
#include <stdbool.h>
#include <stdint.h>
static inline double larger(double a, double b) { return a < b ? b : a; }
static inline double smaller(double a, double b) { return a > b ? b : a; }
#define fmax larger
#define fmin smaller
#define pow(x, p) (__builtin_constant_p(p) && (p) == (int)(p) ? __builtin_powi(x, p) : pow(x, p))
"""


class Input(NamedTuple):
    """One array that a kernel reads, with `size` entries for each cell or facet.

    Its `kind` is a property of the mesh, or "terminal" for a `component` of the terminal with this `number`.
    """

    kind: str
    number: int
    component: int
    size: int


@dataclass(frozen=True, eq=False)
class Kernel:
    """The function ``kernel``, which gives `size` entries for one cell or facet of some `subdomains`."""

    source: str
    integral_type: str
    subdomains: list[int | str]
    size: int
    inputs: list[Input]
    flops: int

    def inlined(self, unrolled: bool) -> str:
        """Return its C, for a loop in the same file to call."""
        source = re.sub(r"(?m)^#include .*", "", self.source)
        source = re.sub(r"(?m)^(\s*)(\w+ \w+\[[^]]*\] = \{)", r"\1static const \2", source)
        if unrolled:
            source = re.sub(r"(?m)^(\s*)for \(", r"#pragma GCC unroll 1000\n\1for (", source)
        preamble = PREAMBLE + LOOKUP_SOURCE if "lookup(" in source else PREAMBLE
        return preamble + source.replace("void kernel(", "static inline __attribute__((always_inline)) void kernel(")


_kernels: dict[Hashable, list[Kernel]] = {}
_facts: dict[Hashable, list[Any]] = {}


def kernels_of(key: Hashable, make_form: Callable[[], ufl.Form], terminals: Sequence[Any]) -> list[Kernel]:
    """Return a form's kernels. The `key` tells the form and the order of its `terminals`, in any process."""
    recipe = key, _compiler(), _rewriting_sources()
    if recipe not in _kernels:
        records = _cached_json(recipe, lambda: _compiled(make_form(), terminals))
        _kernels[recipe] = [_as_kernel(record) for record in records]
    return _kernels[recipe]


def _compiled(form: ufl.Form, terminals: Sequence[Any]) -> list[dict[str, Any]]:
    """Return TSFC's kernels. Keys that lead to the same form, as many derivatives do, share one compilation."""
    if form.empty():
        return []
    own_terminals = [*form.coefficients(), *internals.constants_of(form)]
    recipe = form.signature(), _compiler()
    records = _cached_json(recipe, lambda: internals.compiled_kernels(form, own_terminals))
    numbers = {id(terminal): number for number, terminal in enumerate(terminals)}
    for record in records:
        for row in record["inputs"]:
            if row[0] == "terminal":
                row[1] = numbers[id(own_terminals[row[1]])]
    return records


def _as_kernel(record: dict[str, Any]) -> Kernel:
    kernel = Kernel(**record)
    return replace(kernel, inputs=[Input(*row) for row in kernel.inputs])


def known_of(key: Hashable, find: Callable[[], list[Any]]) -> list[Any]:
    """Return some facts about a form, as JSON has them. The `key` tells the form and the question, in any process."""
    recipe = key, _rewriting_sources()
    if recipe not in _facts:
        _facts[recipe] = _cached_json(recipe, find)
    return _facts[recipe]


def _cached_json(recipe: Hashable, make: Callable[[], list[Any]]) -> list[Any]:
    path = cached_file(recipe, ".json", lambda _: json.dumps(make()).encode())
    return list(json.loads(path.read_bytes()[:-CHECKSUM_BYTES]))


def _compiler() -> tuple[str, ...]:
    """Return all that decides which kernels a form has, so that none outlives a change."""
    return repr(sorted(internals.compiler_parameters().items())), *_compiler_version()


@cache
def _compiler_version() -> tuple[str, ...]:
    return version("firedrake"), ufl.__version__, inspect.getsource(internals.compiled_kernels)


@cache
def _rewriting_sources() -> tuple[str, ...]:
    """Return the code that decides which form a key stands for."""
    paths = [Path(__file__).with_name(name) for name in ("derivatives.py", "kinks.py", "lookups.py", "orders.py")]
    return tuple(path.read_text() for path in [*paths, Path(internals.__file__)])

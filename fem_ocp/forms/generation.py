"""From a form to the C of TSFC's kernels, through a cache that spares a later run all symbolic work."""

import json
import re
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import ufl

from .. import internals
from ..kernels.building import CHECKSUM_BYTES, cached_file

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
        return PREAMBLE + source.replace("void kernel(", "static inline __attribute__((always_inline)) void kernel(")


_kernels: dict[Hashable, list[Kernel]] = {}


def kernels_of(key: Hashable, make_form: Callable[[], ufl.Form], terminals: Sequence[Any]) -> list[Kernel]:
    """Return a form's kernels. The `key` tells the form and the order of its `terminals`, in any process."""
    recipe = key, repr(sorted(internals.compiler_parameters().items())), _generator()

    def generate(_: Path) -> bytes:
        form = make_form()
        return json.dumps([] if form.empty() else internals.compiled_kernels(form, terminals)).encode()

    if recipe not in _kernels:
        records = json.loads(cached_file(recipe, ".json", generate).read_bytes()[:-CHECKSUM_BYTES])
        _kernels[recipe] = [Kernel(**each | {"inputs": [Input(*row) for row in each["inputs"]]}) for each in records]
    return _kernels[recipe]


@cache
def _generator() -> tuple[str, ...]:
    """Return all that decides which kernels a key stands for, so that none outlives a change."""
    sources = [Path(__file__).with_name(name) for name in ("derivatives.py", "kinks.py")] + [Path(internals.__file__)]
    return version("firedrake"), ufl.__version__, *(path.read_text() for path in sources)

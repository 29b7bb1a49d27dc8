"""A kernel in a loop over its region. It reads arrays that stay in place, so that a call costs a microsecond."""

import ctypes
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..kernels.building import generated_library
from .generation import Input, Kernel
from .numbering import is_real
from .regions import Domain, Region

C_TYPES = {"float64": "double", "float32": "float", "uint32": "uint32_t", "int32": "int32_t", "uint64": "uint64_t"}
#: Kernels of up to this many flops are unrolled, so that the compiler can vectorise the loop around them.
MOST_UNROLLED_FLOPS = 5_000

#: From this many cells or facets on, that pays for its longer compilation. It takes `LANES` of them at a time.
FEWEST_VECTORISED, LANES = 2_000, 16

LOOP = """
void loop(void **arrays) {{
  const long entities = (long)arrays[0];
  double *restrict out = arrays[1];
  const int *restrict places = arrays[2];
  {before}
  for (long first = 0; first < entities; first += {lanes}) {{
    double results[{size}][{lanes}];
    {declare}
    for (int lane = 0; lane < {lanes}; lane++) {{
      const long e = first + lane < entities ? first + lane : first;
      {gather}
    }}
#pragma GCC ivdep
    for (int lane = 0; lane < {lanes}; lane++) {{
      double A[{size}] = {{0}};
      kernel({arguments});
      {unroll}
      for (int j = 0; j < {size}; j++) results[j][lane] = A[j];
    }}
    for (int lane = 0; lane < {lanes} && first + lane < entities; lane++)
      for (int j = 0; j < {size}; j++) out[places[(first + lane) * {size} + j]] += results[j][lane];
  }}
}}
"""


@dataclass(eq=False)
class Source:
    """Where one input of a kernel comes from: `block` of the `values` at each of an entity's `nodes`.

    Without nodes, every entity reads the first block, as often as the kernel's `size` asks.
    """

    values: np.ndarray
    nodes: np.ndarray | None
    block: int
    size: int

    @property
    def c_type(self) -> str:
        """That of its values."""
        return C_TYPES[self.values.dtype.name]


#: Given an input of the kind "terminal", returns its consistent values and its space, or None for a Constant's.
Terminals = Callable[[Input], tuple[np.ndarray, Any]]


class Loop:
    """One kernel on one region, which adds to the `places` (entity, entry) of an array."""

    def __init__(
        self, kernel: Kernel, region: Region, places: np.ndarray, domain: Domain, terminals: Terminals
    ) -> None:
        assert places.shape == (region.count, kernel.size)
        self.kernel = kernel
        self.places = places
        self.sources = [_source(each, region, domain, terminals) for each in kernel.inputs]

    @cached_property
    def _function(self) -> Any:
        is_vectorised = len(self.places) >= FEWEST_VECTORISED and self.kernel.flops <= MOST_UNROLLED_FLOPS
        lanes = LANES if is_vectorised else 1
        before, declare, gather, arguments = [], [], [], ["A"]
        for number, source in enumerate(self.sources):
            kind, block, size = source.c_type, source.block, source.size
            before.append(f"const {kind} *restrict values{number} = arrays[{3 + 2 * number}];")
            if source.nodes is None:
                entries = ", ".join(f"values{number}[{j % block}]" for j in range(size))
                before.append(f"const {kind} in{number}[] = {{{entries}}};")
                arguments.append(f"in{number}")
                continue
            before.append(f"const int *restrict nodes{number} = arrays[{4 + 2 * number}];")
            node = f"(long)nodes{number}[e * {size // block} + j / {block}]"
            entry = f"values{number}[{node} * {block} + j % {block}]"
            declare.append(f"{kind} in{number}[{size}][{lanes}];")
            gather.append(f"for (int j = 0; j < {size}; j++) in{number}[j][lane] = {entry};")
            entries = ", ".join(f"in{number}[{j}][lane]" for j in range(size))
            arguments.append(f"({kind}[]){{{entries}}}" if is_vectorised else f"({kind} *)in{number}")
        loop = LOOP.format(
            size=self.kernel.size,
            lanes=lanes,
            before="\n  ".join(before),
            declare="\n    ".join(declare),
            gather="\n      ".join(gather),
            arguments=", ".join(arguments),
            unroll='_Pragma("GCC unroll 1000")' * is_vectorised,
        )
        function = generated_library(self.kernel.inlined(unrolled=is_vectorised) + loop).loop
        function.restype = None
        return function

    def into(self, out: np.ndarray) -> Callable[[], None]:
        """Return the function that runs it and adds to `out`. The caller keeps the loop and `out` alive."""
        arrays = [out, self.places, *(array for source in self.sources for array in (source.values, source.nodes))]
        addresses = (None if array is None else array.ctypes.data for array in arrays)
        arguments = (ctypes.c_void_p * (1 + len(arrays)))(len(self.places), *addresses)
        function = self._function
        return lambda: function(arguments)


def _source(wanted: Input, region: Region, domain: Domain, terminals: Terminals) -> Source:
    if wanted.kind in ("facet_numbers", "orientations"):
        own = np.arange(region.count, dtype=np.int32)[:, None]
        return Source(region.own_values(wanted.kind), own, wanted.size, wanted.size)
    values, space = terminals(wanted) if wanted.kind == "terminal" else domain.geometry(wanted.kind)
    assert values.flags.c_contiguous
    if space is None:
        return Source(values, None, wanted.size, wanted.size)
    if is_real(space):
        return Source(values, None, space.block_size, wanted.size)
    nodes = region.nodes(space)
    assert nodes.shape[1] * space.block_size == wanted.size
    return Source(values, nodes, space.block_size, wanted.size)

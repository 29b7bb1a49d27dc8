"""A kernel at many times in one pass.

It is inlined and unrolled in a loop over time, inside the loop over cells or facets. The compiler then hoists the
geometry and vectorises along time. Arrays are (row, time), as the all-at-once system's are.
"""

import ctypes

import numpy as np

from ..kernels.building import generated_library
from ..kernels.threads import run_shares, shares
from .loops import C_TYPES, MOST_UNROLLED_FLOPS, Loop, Source

#: Compiling a sweep pays from this many cells times steps on.
SMALLEST_SWEEP = 50_000
#: Threads share the times in blocks, so that none writes to another's cache line.
BLOCK = 16

SWEEP = """
void sweep(long entities, long times, long first, long last, const double *restrict weights, void **arrays) {{
  for (long e = 0; e < entities; e++) {{
    {gather}
#pragma GCC ivdep
    for (long t = first; t < last; t++) {{
      double A[{size}] = {{0}};
      kernel({arguments});
      {scatter}
    }}
  }}
}}
"""


def pay(loops: list[Loop], times: int) -> bool:
    """Return whether sweeps are faster than running some loops at each time."""
    entities = sum(len(each.places) for each in loops)
    is_light = all(each.kernel.flops <= MOST_UNROLLED_FLOPS for each in loops)
    return entities > 0 and is_light and entities * times >= SMALLEST_SWEEP


def sweep(
    loop: Loop, histories: list[np.ndarray | None], weights: np.ndarray, out: np.ndarray, rows: np.ndarray | None
) -> None:
    """Add a loop's results at all times to `out`, each times its weight.

    Each source has a history (entry, time), or is steady. Any `rows` say where in `out` each of the loop's places is.
    The compiler leaves out the work for those that have −1.
    """
    places = loop.places if rows is None else rows[loop.places]
    wanted = np.flatnonzero((places[:1] >= 0).all(axis=0)).tolist()
    weights = np.ascontiguousarray(weights, float)
    arrays: list[np.ndarray | None] = [out, places]
    for source, history in zip(loop.sources, histories, strict=True):
        arrays += [source.values if history is None else history, source.nodes]
    addresses = (ctypes.c_void_p * len(arrays))(*(None if each is None else each.ctypes.data for each in arrays))
    function = generated_library(
        _code(loop, [each is not None for each in histories], wanted, C_TYPES[out.dtype.name])
    ).sweep
    times = len(weights)
    blocks = -(-times // BLOCK)
    threads = shares(blocks, BLOCK * len(loop.places))

    def work(thread: int) -> None:
        first, last = (min(times, BLOCK * (blocks * k // threads)) for k in (thread, thread + 1))
        sizes = map(ctypes.c_long, (len(loop.places), times, first, last))
        function(*sizes, ctypes.c_void_p(weights.ctypes.data), addresses)

    run_shares(work, threads)


def _node(array: int, width: int, column: int) -> str:
    return f"(long)((const int *)arrays[{array}])[{width} * e + {column}]"


def _code(loop: Loop, varying: list[bool], wanted: list[int], output: str) -> str:
    size = loop.kernel.size
    gather = [f"{output} *out{j} = ({output} *)arrays[0] + times * {_node(1, size, j)};" for j in wanted]
    arguments = ["A"]
    for number, (source, varies) in enumerate(zip(loop.sources, varying, strict=True), 1):
        declarations, values = zip(*(_entry(source, varies, number, j) for j in range(source.size)), strict=True)
        gather += declarations
        arguments.append(f"({source.c_type}[]){{{', '.join(values)}}}")
    scatter = " ".join(f"out{j}[t] += weights[t] * A[{j}];" for j in wanted)
    body = SWEEP.format(size=size, gather="\n    ".join(gather), arguments=", ".join(arguments), scatter=scatter)
    return loop.kernel.inlined(unrolled=True) + body


def _entry(source: Source, varies: bool, number: int, entry: int) -> tuple[str, str]:
    """Return the C that fetches one entry of an input before the loop over time, and its value within that loop."""
    column, component = divmod(entry, source.block)
    node = "0" if source.nodes is None else _node(2 * number + 1, source.size // source.block, column)
    stride = "times" if varies else "1"
    pointer = f"(const {source.c_type} *)arrays[{2 * number}] + ({node} * {source.block} + {component}) * {stride}"
    name = f"in{number}_{entry}"
    if varies:
        return f"const {source.c_type} *{name} = {pointer};", f"{name}[t]"
    return f"const {source.c_type} {name} = *({pointer});", name

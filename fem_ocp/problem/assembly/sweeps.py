"""Assembly of a form at many times in one pass.

TSFC's own kernel is inlined and unrolled, in a loop over time inside the loop over cells or facets. The compiler then
hoists the geometry and vectorises along time. Arrays are (row, time), as the all-at-once system's are.
"""

import ctypes
import re
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
from firedrake import Constant
from mpi4py import MPI

from ...internals import Loop, compiled, with_halo
from ...kernels.threads import run_shares, shares

#: By Function or Constant, its owned values (row, time) at all times.
Varying = Mapping[Any, np.ndarray]
#: Compiling pays from this many cells times steps on, and for kernels of up to this many flops.
SMALLEST, MOST_FLOPS = 50_000, 5_000
#: Threads share the times in blocks, so that none writes to another's cache line.
BLOCK = 16
C_TYPES = {"float64": "double", "float32": "float", "uint32": "uint32_t", "int32": "int32_t"}

SWEEP = """
void sweep(long entities, long times, long first, long last, const double *restrict weights, void **arrays) {{
  for (long e = 0; e < entities; e++) {{
    {gather}
#pragma GCC ivdep
    for (long t = first; t < last; t++) {{
      double A[{size}] = {{0}};
      {kernel}(A, {inputs});
      {scatter}
    }}
  }}
}}
"""


def _code(loop: Loop, size: int, output: str, inputs: list[tuple[str, int, list[bool], bool]]) -> str:
    """Each input has its type, its rows for an entity, which of its components vary, and whether it has all times."""
    name, source = loop.source
    source = re.sub(r"(?m)^(\s*)for \(", r"#pragma GCC unroll 1000\n\1for (", source)
    source = re.sub(r"(?m)^(\s*)(\w+ \w+\[[^]]*\] = \{)", r"\1static const \2", source)
    source = source.replace(f"void {name}(", f"static inline __attribute__((always_inline)) void {name}(")
    row = "(long)((const int *)arrays[{}])[{} * e + {}]".format
    gather = [f"{output} *out{j} = ({output} *)arrays[0] + times * {row(1, size, j)};" for j in range(size)]
    arguments = []
    for number, (kind, arity, varies, has_times) in enumerate(inputs, 1):
        values: list[str] = []
        for j, (k, does) in ((j, pair) for j in range(arity) for pair in enumerate(varies)):
            place = f"({row(2 * number + 1, arity, j)} * {len(varies)} + {k})" + " * times" * has_times
            pointer, label = f"(const {kind} *)arrays[{2 * number}] + {place}", f"in{number}_{len(values)}"
            gather.append(f"const {kind} *{label} = {pointer};" if does else f"const {kind} {label} = *({pointer});")
            values.append(label + "[t]" * does)
        arguments.append(f"({kind}[]){{{', '.join(values)}}}")
    scatter = " ".join(f"out{j}[t] += weights[t] * A[{j}];" for j in range(size))
    parts = {"gather": "\n    ".join(gather), "inputs": ", ".join(arguments), "scatter": scatter}
    return "#include <stdint.h>\n" + source + SWEEP.format(size=size, kernel=name, **parts)


class Assembler(ABC):
    """A form whose Functions and Constants can be given at all times.

    Attributes
    ----------
    loops, places
        Its loops if it has any, and for each the rows of the result (entity, entry) that it adds to.
    size
        The number of those rows.
    """

    comm: MPI.Comm
    loops: list[Loop] | None
    places: list[np.ndarray]
    size: int

    @abstractmethod
    def __call__(self) -> Any:
        """Return the result for the present values, which the next call may overwrite."""

    def _summed(self, values: np.ndarray) -> np.ndarray:
        """Return the result from this rank's contributions."""
        return values

    def over_time(self, varying: Varying, weights: np.ndarray, dtype: type = np.float64) -> np.ndarray:
        """Return the results (row, time), each times its weight."""
        loops, count = self.loops or [], len(weights)
        is_plain = all(each.is_plain and each.flops <= MOST_FLOPS and "std::" not in each.source[1] for each in loops)
        is_plain = is_plain and all(isinstance(each, Constant) or len(each.subfunctions) == 1 for each in varying)
        if not (
            self.comm.allreduce(sum(len(each.entities) for each in loops)) * count >= SMALLEST and loops and is_plain
        ):
            return self._step_by_step(varying, weights, dtype)
        out: np.ndarray = np.zeros((self.size, count), dtype)
        given = {}
        for terminal, values in varying.items():
            if isinstance(terminal, Constant) or terminal.ufl_element().family() == "Real":
                varies = np.any(self.comm.allgather((values != values[:, :1]).any(axis=1)), axis=0).tolist()
            else:
                space = terminal.function_space()
                varies = [True] * space.block_size
                values = with_halo(space.node_set, values.reshape(-1, len(varies) * count))
            given[id(terminal.dat)] = np.ascontiguousarray(values, float), varies
        for loop, places in zip(loops, self.places, strict=True):
            self._sweep(loop, places, given, np.ascontiguousarray(weights, float), out)
        return self._summed(out)

    def _sweep(
        self, loop: Loop, places: np.ndarray, given: dict[int, Any], weights: np.ndarray, out: np.ndarray
    ) -> None:
        arrays, inputs, count = [out, np.ascontiguousarray(places, np.int32)], [], len(weights)
        for dat, values, rows in loop.inputs():
            values, varies = given.get(id(dat), (np.ascontiguousarray(values), [False] * values.shape[1]))
            arrays += [values, np.ascontiguousarray(rows, np.int32)]
            inputs.append((C_TYPES[values.dtype.name], rows.shape[1], varies, id(dat) in given))
        sweep = compiled(_code(loop, places.shape[1], C_TYPES[out.dtype.name], inputs), self.comm).sweep
        pointers, blocks = (ctypes.c_void_p * len(arrays))(*(each.ctypes.data for each in arrays)), -(-count // BLOCK)
        threads = shares(blocks, BLOCK * len(places))

        def work(thread: int) -> None:
            first, last = (min(count, BLOCK * (blocks * k // threads)) for k in (thread, thread + 1))
            sweep(
                *map(ctypes.c_long, (len(places), count, first, last)), ctypes.c_void_p(weights.ctypes.data), pointers
            )

        run_shares(work, threads)

    def _step_by_step(self, varying: Varying, weights: np.ndarray, dtype: type) -> np.ndarray:
        is_new = np.arange(len(weights)) == 0
        for values in varying.values():
            is_new[1:] |= (values[:, 1:] != values[:, :-1]).any(axis=0)
        self.comm.Allreduce(MPI.IN_PLACE, is_new, op=MPI.LOR)
        results = []
        for time, weight in enumerate(weights):
            if is_new[time]:
                for terminal, values in varying.items():
                    set_values(terminal, values[:, time])
                result = np.atleast_1d(self())
            with np.errstate(all="ignore"):
                results.append((weight * result).astype(dtype, copy=False))
        return np.ascontiguousarray(np.transpose(results))


def set_values(terminal: Any, values: np.ndarray) -> None:
    """Give a Constant, or the owned nodes of a Function, flat values."""
    first = 0
    for part in [terminal] if isinstance(terminal, Constant) else terminal.subfunctions:
        data = part.dat.data_wo
        data[...] = values[first : first + data.size].reshape(data.shape)
        first += data.size

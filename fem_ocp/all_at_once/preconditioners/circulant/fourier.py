"""The transforms that diagonalise an ε-circulant in time.

Level j of L is scaled by ε^(j/L) and the row is evaluated at roots z, where the delay by one step becomes the number
ε^(1/L) z. The transposed solve uses the opposite scaling and the conjugate numbers. Spectra are stored as
(batch of frequencies, row, …).
"""

import numpy as np
import scipy.fft

from ....kernels import compiled
from ....kernels.threads import thread_count


def _weights(epsilon: float, levels: int, length: int, transposed: bool) -> np.ndarray:
    weights = epsilon ** (np.arange(levels) / length)
    return weights[::-1] if transposed else weights


class PaperTransform:
    """The paper's: a real FFT of length n, for the circulant with −ε in its corner. A batch is one frequency."""

    def __init__(self, kernels: compiled.Kernels, rows: int, levels: int, epsilon: float) -> None:
        self.kernels, self.width, self.epsilon = kernels, levels, epsilon
        self.delays = epsilon ** (1 / levels) * np.exp(-2j * np.pi * np.arange(levels // 2 + 1) / levels)
        self.spectrum = np.zeros((len(self.delays), rows), complex)

    def to_frequencies(self, source: compiled.Source, scratch: np.ndarray, transposed: bool) -> None:
        """Fill the spectrum from `source`."""
        self.kernels.over_rows("evaluate", len(scratch), self.width, source, scratch)
        scratch *= _weights(self.epsilon, self.width, self.width, transposed)
        self.spectrum[:] = scipy.fft.rfft(scratch, workers=thread_count()).T

    def to_levels(self, out: np.ndarray, transposed: bool) -> None:
        """Fill `out` from the spectrum."""
        levels = scipy.fft.irfft(self.spectrum.T, self.width, workers=thread_count())
        np.divide(levels, _weights(self.epsilon, self.width, self.width, transposed), out=out)


class LaneTransform:
    """The compiled one, whose batches fill one or two of the CPU's vectors; transform.c has the algorithm.

    The levels are padded with zeros to a fast length L, and the corner is +ε. That is as close to the true matrix
    as −ε is, and its L/2 distinct frequencies fill the lanes exactly.
    """

    RADICES = (1, 3, 5, 7)

    def __init__(self, kernels: compiled.Kernels, rows: int, levels: int, epsilon: float) -> None:
        self.kernels, lanes = kernels, kernels.lanes
        batches, radix = self.batches(levels, kernels.batch_size)
        self.width = 2 * kernels.batch_size * batches
        self.spectrum = compiled.aligned_zeros((batches, rows, 2, kernels.batch_size), kernels.dtype)
        vectors = self.width // (2 * lanes)

        # `turns` holds arg(c)/2π for each factor zᵐ − c, and every stage halves it.
        turns = (0.25 + np.arange(radix)) / radix
        odd_stage = _unit(np.outer(turns, np.arange(radix)))
        vector_stages = [np.zeros(0, complex)]
        while len(turns) < vectors:
            vector_stages.append(_unit(turns / 2))
            turns = _split(turns)
        forward, backward = [], []
        while len(turns) < vectors * lanes:
            turns = _split(turns)
            upper = np.arange(len(turns)) % 2 == 1
            forward.append(np.repeat(_unit(turns), vectors * lanes // len(turns)))
            backward.append(np.repeat(np.where(upper, _unit(-turns), 1), vectors * lanes // len(turns)))
        self.delays = epsilon ** (1 / self.width) * _unit(turns).reshape(batches, -1)

        def plan(lane_stages: list[np.ndarray], weights: np.ndarray) -> compiled.Plan:
            by_vector = np.reshape(lane_stages, (-1, vectors, lanes)).swapaxes(0, 1)
            return compiled.Plan(
                vectors=vectors,
                radix=radix,
                odd_stage=odd_stage.view(float).astype(kernels.dtype),
                vector_stages=np.concatenate(vector_stages).view(float).astype(kernels.dtype),
                lane_stages=in_lanes(by_vector, kernels.dtype),
                scale=np.pad(weights, (0, self.width - levels)).astype(kernels.dtype),
            )

        self._plans = {}
        for transposed in (False, True):
            weights = _weights(epsilon, levels, self.width, transposed)
            self._plans[transposed] = plan(forward, weights), plan(backward, 2 / (self.width * weights))

    @classmethod
    def batches(cls, levels: int, batch_size: int) -> tuple[int, int]:
        """Return the fewest batches that hold `levels` and are a small odd radix times a power of two, and it."""
        needed = -(-levels // (2 * batch_size))
        return min((radix << (-(-needed // radix) - 1).bit_length(), radix) for radix in cls.RADICES)

    def to_frequencies(self, source: compiled.Source, scratch: np.ndarray, transposed: bool) -> None:
        """Fill the spectrum from `source`."""
        rows = len(scratch)
        self.kernels.over_rows(
            "to_frequencies", rows, self.width, self._plans[transposed][0], source, self.spectrum, rows
        )

    def to_levels(self, out: np.ndarray, transposed: bool) -> None:
        """Fill `out` from the spectrum."""
        rows = len(out)
        self.kernels.over_rows("to_levels", rows, self.width, self._plans[transposed][1], self.spectrum, rows, out)


def in_lanes(numbers: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Return complex numbers (…, lanes) as the kernels store them: (…, 2, lanes)."""
    split = compiled.aligned_zeros((*numbers.shape[:-1], 2, numbers.shape[-1]), dtype)
    split[..., 0, :], split[..., 1, :] = numbers.real, numbers.imag
    return split


def _unit(turns: np.ndarray) -> np.ndarray:
    return np.exp(2j * np.pi * turns)


def _split(turns: np.ndarray) -> np.ndarray:
    return np.column_stack([turns / 2, turns / 2 + 0.5]).ravel()

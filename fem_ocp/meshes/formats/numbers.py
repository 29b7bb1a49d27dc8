"""Numbers read one stretch after another, from text or binary data that may claim more than they hold."""

import numpy as np

from ..raw import BadMesh


class Numbers:
    """A cursor. Kinds are NumPy's type codes, which text needs only to tell integers from reals."""

    def __init__(self, data: bytes, what: str, binary: bool = False, byte_order: str = "<") -> None:
        self._what, self._binary, self._byte_order, self.position = what, binary, byte_order, 0
        self._data = data if binary else np.array(data.replace(b"D", b"e").replace(b"d", b"e").split(), float)

    @property
    def left(self) -> int:
        """How many bytes, or numbers of a text, remain."""
        return len(self._data) - self.position

    def _advance(self, amount: int) -> int:
        if not 0 <= amount <= self.left:
            raise BadMesh(
                f"its {self._what} has a count that the file cannot hold, so it is cut short or damaged; "
                "export or copy it again."
            )
        self.position += amount
        return self.position - amount

    def table(self, rows: int, *columns: tuple[str, int]) -> list[np.ndarray]:
        """Return an array (rows, width) for each (kind, width) of the columns that every row has."""
        rows = int(rows)
        if isinstance(self._data, bytes):
            record = np.dtype([("", self._byte_order + kind, (int(width),)) for kind, width in columns])
            stored = np.frombuffer(self._data, record, rows, self._advance(rows * record.itemsize))
            parts = [stored[name] for name in record.names or ()]
        else:
            ends = np.cumsum([width for _, width in columns]).tolist()
            first = self._advance(rows * ends[-1])
            parts = np.split(self._data[first : self.position].reshape(rows, ends[-1]), ends[:-1], axis=1)
        return [p.astype(float) if k[0] == "f" else self._whole(p) for p, (k, _) in zip(parts, columns, strict=True)]

    def take(self, kind: str, count: int) -> np.ndarray:
        """Return the next `count` numbers."""
        return self.table(count, (kind, 1))[0].ravel()

    def one(self, kind: str) -> int:
        """Return the next integer."""
        return int(self.take(kind, 1)[0])

    def rest(self, kind: str) -> np.ndarray:
        """Return all numbers that remain."""
        return self.take(kind, self.left // (np.dtype(kind).itemsize if self._binary else 1))

    def finish(self) -> None:
        """Require that nothing remains."""
        if self.left and not (isinstance(self._data, bytes) and self._data[self.position :].isspace()):
            raise BadMesh(f"its {self._what} holds more than its count says, so it is damaged; export it again.")

    def _whole(self, values: np.ndarray) -> np.ndarray:
        if not self._binary and not ((abs(values) < 2**53) & (values == np.floor(values))).all():
            raise BadMesh(f"its {self._what} has a fraction where a whole number belongs; export it again.")
        return values.astype(np.int64)

"""A mesh file's bytes and those of the files that it includes, within limits on how far they may expand."""

import gzip
import io
import re
from collections.abc import Callable
from pathlib import Path

from .raw import BadMesh

#: Compression and includes may expand a file to this many times its size, and by `FREE_BYTES` more.
LARGEST_EXPANSION, FREE_BYTES = 100, 32 * 2**20
DEEPEST_INCLUDE = 32


def allowed_bytes(stored: int) -> int:
    """Return how much `stored` bytes may expand to."""
    return LARGEST_EXPANSION * stored + FREE_BYTES


def read_bytes(path: Path) -> bytes:
    """Return a file's content, unpacked if it is gzipped."""
    if not path.is_file():
        raise BadMesh(f"it needs the file '{path}', which is missing; keep the files together.")
    with path.open("rb") as file:
        if file.peek(2)[:2] != b"\x1f\x8b":
            return file.read()
        pieces = []
        unpacked = gzip.GzipFile(fileobj=file)
        while piece := unpacked.read(2**20):
            pieces.append(piece)
            if unpacked.tell() > allowed_bytes(file.tell()):
                raise BadMesh(
                    f"its gzip data expand more than {LARGEST_EXPANSION} times, which no mesh does; if it is one, "
                    "unpack it first."
                )
    return b"".join(pieces)


def as_text(content: bytes) -> str:
    """Return UTF-8 with any line ends. Other bytes are harmless in a comment; `require_utf8` refuses them in names."""
    return io.TextIOWrapper(io.BytesIO(content), "utf-8-sig", "surrogateescape").read()


def require_utf8(name: str) -> None:
    """Refuse a name that is in another encoding."""
    if re.search("[\udc80-\udcff]", name):
        raise BadMesh(f"the name {name.encode(errors='surrogateescape')!r} is not in UTF-8; save the file as UTF-8.")


class Includes:
    """Puts included files in the place of the statements that name them.

    Parameters
    ----------
    statement
        Matches one. What its group ``keep`` matches stays, and the file that its group ``name`` gives follows that.
    tidy
        Is applied to each file's text first, to take the comments out.
    """

    def __init__(self, main: Path, statement: re.Pattern[str], tidy: Callable[[str], str]) -> None:
        self._main, self._statement, self._tidy = main, statement, tidy
        self._texts: dict[Path, str] = {}
        self._stored = self._expanded = 0

    def expand(self, text: str, chain: tuple[Path, ...] = ()) -> str:
        """Return `text` with all that it includes. `chain` has the files that led to it."""
        chain = chain or (self._main.resolve(),)

        def included(match: re.Match[str]) -> str:
            path = self._find("".join(part.strip() for part in match["name"].split("\n")).strip("\"'"), chain[-1])
            if path in chain or len(chain) > DEEPEST_INCLUDE:
                raise BadMesh(f"its INCLUDE of '{path.name}' includes itself, or lies {DEEPEST_INCLUDE} files deep.")
            if path not in self._texts:
                self._texts[path] = as_text(read_bytes(path))
                self._stored += len(self._texts[path])
            # Each statement counts as a page, since many small files take time too.
            self._expanded += len(self._texts[path]) + 4096
            if self._expanded > allowed_bytes(self._stored):
                raise BadMesh(f"its INCLUDE statements expand more than {LARGEST_EXPANSION} times; write one file.")
            kept = "".join(part or "" for key, part in match.groupdict().items() if key.startswith("keep"))
            return f"{kept}\n{self.expand(self._texts[path], (*chain, path))}\n"

        return self._statement.sub(included, self._tidy(text))

    def _find(self, name: str, including: Path) -> Path:
        spellings = (name, name.replace("\\", "/"))
        places = [folder / each for folder in (including.parent, self._main.parent) for each in spellings]
        found = next((place for place in places if place.is_file()), None)
        if found is None:
            raise BadMesh(f"it has an INCLUDE of '{name}', which is missing; keep the files together.")
        return found.resolve()

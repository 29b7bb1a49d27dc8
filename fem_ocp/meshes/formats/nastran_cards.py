"""The cards of a Nastran deck's bulk data, in small, large and free fields."""

import re
from collections import Counter
from pathlib import Path

from ..files import Includes, as_text
from ..raw import BadMesh

INCLUDE = re.compile(r"""(?mi)^[ \t]*INCLUDE[ \t]*(?P<name>'[^']*'|"[^"]*"|[^\s'"]+)[^\n]*""")
# An exponent may have a D, or only its sign.
REAL = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[ED]([+-]?\d+)|([+-]\d+))?")


class Card(list[str]):
    """A card's name and its data fields, without the continuation marks. Fields beyond its end are blank."""

    def text(self, field: int) -> str:
        """Return a field as it stands."""
        return self[field] if field < len(self) else ""

    def integer(self, field: int, default: int = 0) -> int:
        """Return a field's whole number."""
        if not re.fullmatch(r"([+-]?\d{1,18})?", text := self.text(field)):
            raise self._unreadable(field)
        return int(text or default)

    def real(self, field: int) -> float:
        """Return a field's real number."""
        if not (match := REAL.fullmatch(self.text(field).replace(" ", "") or "0")):
            raise self._unreadable(field)
        return float(f"{match[1]}e{match[2] or match[3] or 0}")

    def _unreadable(self, field: int) -> BadMesh:
        return BadMesh(
            f"its card {self[0]} {self.text(1)} has '{self[field]}' where a number belongs; replication with = and * "
            "and symbols are not supported, so write the deck out in full."
        )


def _without_comments(text: str) -> str:
    return re.sub(r"(?m)\$.*|^(?:#|//).*", "", text)


def bulk_data(content: bytes, path: Path) -> tuple[list[Card], bool]:
    """Return the cards, and whether ENDDATA closes them."""
    text = _without_comments(as_text(content))
    # What the sections before the bulk data include is not geometry, and may be missing.
    if start := re.search(r"(?mi)^[ \t]*BEGIN[ \t]+BULK", text):
        text = text[start.start() :]
    if end := re.search(r"(?mi)^[ \t]*ENDDATA", text):
        text = text[: end.end()]
    text = Includes(path, INCLUDE, _without_comments).expand(text).upper()
    text, *after = re.split(r"(?m)^[ \t]*ENDDATA", text, maxsplit=1)
    if after and after[0].replace("ENDDATA", "").strip():
        raise BadMesh("a file that it INCLUDEs has an ENDDATA, and cards follow that; remove that ENDDATA.")
    for begin in re.findall(r"(?m)^[ \t]*(BEGIN\b.*)", text):
        if begin.split() != ["BEGIN", "BULK"]:
            raise BadMesh(f"it has '{' '.join(begin.split())}'; export one model without superelements or modules.")
    control = re.search(r"(?m)^[ \t]*BEGIN[ \t]+BULK", text)
    return _cards(text[control.start() if control else 0 :]), bool(after)


def _fields(line: str) -> tuple[str, list[str], str]:
    """Return a line's first field, its data fields, and its continuation mark."""
    if "," in line[:80]:
        first, *fields = (word.strip() for word in line.split(","))
        count = 4 if "*" in first else 8
        if len(fields) == count + 1 and (not fields[-1] or fields[-1][0] in "+*" or not REAL.fullmatch(fields[-1])):
            return first, fields[:count], fields[-1]
        # A long line runs on, as if it had been continued.
        return first, fields + [""] * (-len(fields) % count if fields else count), ""
    line = line.expandtabs(8)
    width = 16 if "*" in line[:8] else 8
    return line[:8].strip(), [line[k : k + width].strip() for k in range(8, 72, width)], line[72:80].strip()


def _cards(text: str) -> list[Card]:
    cards: list[Card] = []
    lines = [_fields(line) for line in text.split("\n") if line.strip() and not line.lstrip().startswith("BEGIN")]
    # A continuation with a mark may stand anywhere. Other lines continue the one before.
    marks = [first[1:] for first, _, _ in lines if first[:1] in ("+", "*")]
    unique = {mark for mark, count in Counter(marks).items() if mark and count == 1} & {end[1:] for _, _, end in lines}
    following = {
        k: k + 1 for k in range(len(lines) - 1) if lines[k + 1][0][:1] in "+*" and lines[k + 1][0][1:] not in unique
    }
    places = {first[1:]: k for k, (first, _, _) in enumerate(lines) if first[:1] in ("+", "*") and first[1:] in unique}
    for k, (_, _, end) in enumerate(lines):
        if end[1:] in places and k not in following:
            following[k] = places.pop(end[1:])
    for k, (first, fields, _) in enumerate(lines):
        if first[:1] not in "+*":
            cards.append(Card([first.rstrip("* "), *fields]))
            while k in following:
                k = following.pop(k)
                cards[-1] += lines[k][1]
    return cards

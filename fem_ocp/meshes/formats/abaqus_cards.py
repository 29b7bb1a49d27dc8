"""The keywords of an Abaqus input file, with their parameters and data lines."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from ..files import Includes, as_text
from ..raw import BadMesh

# *INCLUDE, and the keywords whose data lines may be in another file.
INCLUDE = re.compile(
    r"""(?mi)^[ \t]*(?:\*[ \t]*INCLUDE|(?P<keep>\*(?:NODE|ELEMENT|NSET|ELSET)[ \t]*(?:,[^\n]*?)?))[ \t]*,"""
    r"""[ \t]*INPUT[ \t]*=[ \t]*(?P<name>"[^"\n]*"|[^,\n]*)(?P<keep_too>[^\n]*)"""
)
FIELD = re.compile(r'((?:"[^"]*"|[^,"])*),')


@dataclass
class Card:
    """A keyword and its parameters' names are in capitals and without blanks, since Abaqus ignores both."""

    keyword: str
    parameters: dict[str, str]
    body: list[str]

    def lines(self) -> list[list[str]]:
        """Return the fields of each data line. Blank ones count, but for those at its end."""
        return [fields for line in self.body if (fields := _fields(line))]

    def allow(self, *names: str) -> None:
        """Require that all parameters are among `names`, and spell out those that are abbreviated."""
        for given in list(self.parameters):
            matches = [given] if given in names else [name for name in names if name.startswith(given)]
            if len(matches) != 1:
                raise self.unsupported(given)
            self.parameters[matches[0]] = self.parameters.pop(given)

    def choice(self, name: str, *values: str) -> str:
        """Return a parameter, which must be one of `values`. The first is the default."""
        if (value := (self.parameters.get(name) or values[0]).upper().replace(" ", "")) not in values:
            raise self.unsupported(f"{name}={value}")
        return value

    def unsupported(self, what: str = "") -> BadMesh:
        """Return the error for this keyword, or for one of its parameters."""
        return BadMesh(
            f"it has *{self.keyword}{', ' * bool(what)}{what}, which is not supported; export it with its nodes, "
            "elements and sets written out."
        )


def _fields(line: str) -> list[str]:
    fields = [field.strip() for field in (FIELD.findall(line + ",") if '"' in line else line.split(","))]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def real(field: str) -> float:
    """Return a field's number, which may have Fortran's exponents. A blank is zero."""
    try:
        return float(field or 0)
    except ValueError:
        return float(re.sub(r"(?<=[\d.])(?:[dD]|(?=[+-]))", "e", field.replace(" ", "")))


def _tidy(text: str) -> str:
    """Take the comments out, and join each keyword line that ends in a comma with the parameters that follow it."""
    text = re.sub(r"(?m)^[ \t]*\*\*.*\n?", "", text)
    # Some writers leave a comma before the data lines, too.
    more = r"(?:(?<=,)[ \t]*\n(?=[ \t]*(?:[A-Za-z][\w ]*=|(?i:GENERATE|INTERNAL|UNSORTED)\b))[^\n]*?[^\s](?=[ \t]*$))"
    return re.sub(rf"(?m)^[ \t]*\*[^\n]*,{more}+", lambda match: match[0].replace("\n", ""), text)


def cards(content: bytes, path: Path) -> Iterator[Card]:
    """Yield the keywords of a file and of those that it includes."""
    for card in re.split(r"(?m)^[ \t]*\*", Includes(path, INCLUDE, _tidy).expand(as_text(content)))[1:]:
        head, *body = card.split("\n")
        keyword, *settings = _fields(head) or [""]
        pairs = (setting.partition("=") for setting in settings if setting)
        parameters = {"".join(name.split()).upper(): value.strip(' \t"') for name, _, value in pairs}
        yield Card("".join(keyword.split()).upper(), parameters, body)

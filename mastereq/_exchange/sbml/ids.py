"""Between names of the language and SBML ids, which are ASCII and may be our own words."""

import re
import unicodedata
from collections.abc import Container, Iterable

from mastereq._model.model import RESERVED

# Ids that gain a `_` in a model: `t` only where the model needs the time as well.
RENAMED = RESERVED | {"not", "t"}
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (?:FINAL )?(\w+)")


def model_name(name: str, known: Container[str]) -> str:
    """The name under which a model that has these `known` names holds what SBML called `name`."""
    return f"{name}_" if name in RENAMED and name not in known and f"{name}_" in known else name


class Ids:
    """A name that is an id already stays as it is. `β` becomes `beta`, and no two get the same id."""

    def __init__(self, names: Iterable[str]) -> None:
        names = list(names)
        self._taken = {name for name in names if name.isascii()}
        self._ids = {name: name if name.isascii() else self.fresh(name) for name in names}

    def __getitem__(self, name: str) -> str:
        return self._ids[name]

    def __contains__(self, name: str) -> bool:
        return name in self._ids

    def fresh(self, wish: str) -> str:
        stem = "".join(map(_spelled, unicodedata.normalize("NFKD", wish)))
        stem = identifier = stem if re.match("[A-Za-z_]", stem) else f"_{stem}"
        number = 1
        while identifier in self._taken:
            number += 1
            identifier = f"{stem}_{number}"
        self._taken.add(identifier)
        return identifier

    def add(self, name: str, wish: str) -> None:
        """An id for something that the export brings in, under a `name` that no model can have."""
        self._ids[name] = self.fresh(wish)


def _spelled(letter: str) -> str:
    if letter.isascii():
        return letter if letter.isalnum() else "_"
    if greek := _GREEK.match(unicodedata.name(letter, "")):
        word = greek[2].lower().replace("lamda", "lambda")
        return word if greek[1] == "SMALL" else word.capitalize()
    return "" if unicodedata.combining(letter) else f"u{ord(letter):04x}"

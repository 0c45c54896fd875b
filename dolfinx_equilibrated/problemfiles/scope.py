"""The names that a problem file's formulas may use."""

import keyword
import re
from collections.abc import Mapping

from dolfinx_equilibrated.core.names import listed, quoted, suggestion
from dolfinx_equilibrated.data.expression import Operand
from dolfinx_equilibrated.data.table import Table
from dolfinx_equilibrated.problemfiles.formulas import MAX_LENGTH, RESERVED, Formula

TIME_NAME = "t"

# A word that is no part of a number, and the indices of a matrix entry.
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*(\s*\[[^\]]*\])?")


class Scope:
    """Makes formulas with further names, and notes which of them are used.

    A name may be an entry such as `L[a,b]`, or a word of Python's such as `lambda`. Letter case
    counts only between names that differ in nothing else.

    Attributes:
        names: What each name stands for.
        used: Those that formulas have used so far.
    """

    def __init__(self, names: Mapping[str, "Operand | Table"] | None = None) -> None:
        self.names = dict(names or {})
        self.used: set[str] = set()

    def formula(self, text: str) -> Formula:
        """Translate a formula, or raise a ValueError."""
        names = {name: value for name, value in self.names.items() if name.isidentifier()}
        used: dict[str, str] = {}

        def plain(found: re.Match[str]) -> str:
            if (name := self._find(found[0])) is None:
                return found[0]
            word = used.setdefault(name, f"_{len(used)}")
            names[word] = self.names[name]
            return word

        spelt = _NAME.sub(plain, text) if len(text) <= MAX_LENGTH else text
        try:
            formula = Formula(spelt, names)
        except ValueError as error:
            message = str(error).replace(quoted(spelt), quoted(text))
            for name, word in used.items():
                message = re.sub(rf"\b{word}\b", name.replace("\\", r"\\"), message)
            raise ValueError(message) from None
        formula.text = text
        formula.used = {name.lower() for name in used}
        self.used.update(used)
        return formula

    def _find(self, written: str) -> str | None:
        spellings = {name: _bare(name) for name in self.names}
        found = [name for name, bare in spellings.items() if bare == _bare(written)]
        if written.lower() in RESERVED:
            if found:
                raise ValueError(f"{quoted(written)} means something else in a formula. Rename it.")
            return None
        if not found and written == "T" and TIME_NAME in self.names:
            raise ValueError(
                "T is no parameter, and is not read as the time. Write t for the time. Data that "
                "depend on the temperature are not supported in time."
            )
        found = found or [
            n for n, bare in spellings.items() if bare.lower() == _bare(written).lower()
        ]
        if len(found) > 1:
            raise ValueError(f"{quoted(written)} could mean {listed(found)}. Mind the letter case.")
        if not found and self.names and ("[" in written or keyword.iskeyword(written.lower())):
            raise ValueError(
                f"The name {quoted(written)} is unknown. {suggestion(written, self.names)}"
            )
        return found[0] if found else None


def _bare(name: str) -> str:
    return re.sub(r"""\s*([\[\],])\s*""", r"\1", re.sub("['\"]", "", name))

"""Users' names in messages: suggestions for misspelt ones, and text that is safe to show."""

import difflib
from collections.abc import Iterable

_MAX_LISTED = 20
_MAX_QUOTED = 70


def printable(text: str) -> str:
    """Spell out control characters, which a terminal would obey."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def quoted(value: object) -> str:
    """Return a value as a message shows it, cut short if it is long."""
    text = repr(value)
    return text if len(text) <= _MAX_QUOTED else text[:_MAX_QUOTED] + "..."


def listed(names: Iterable[str]) -> str:
    """Return the first few names, for a message."""
    names = [quoted(name) for name in names]
    return ", ".join(names[:_MAX_LISTED]) + ", ..." * (len(names) > _MAX_LISTED)


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return a sentence with the name that was probably meant, or else with all of them."""
    folded = {candidate.casefold(): candidate for candidate in known}
    if close := difflib.get_close_matches(name.casefold()[:200], folded, n=1):
        return f"Did you mean {quoted(folded[close[0]])}?"
    return f"Choose from {listed(folded.values())}." if folded else "There are none."

"""Users' names in pictures: drawn in any installed font that has their letters, or replaced."""

from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING

from dolfinx_equilibrated.core.names import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_LENGTH = 36  # Longer names would crowd out the picture.
_REGULAR_WEIGHTS = (400, "normal")


def label(name: str, number: int) -> str:
    """Return a group's name for a picture, with its number if the name cannot be shown whole."""
    text = printable(name)
    shown = "".join(c if _font_with(c) else "?" for c in text[:_MAX_LENGTH])
    return text if shown == text else f"{shown}{'…' * (len(text) > _MAX_LENGTH)} (#{number})"


def letter(figure: "Figure") -> None:
    """Make a figure's titles and legends plain text, in fonts that have their characters."""
    legends = filter(None, [*figure.legends, *(axes.get_legend() for axes in figure.axes)])
    titles = [*figure.texts, *(text for axes in figure.axes for text in (axes.title, *axes.texts))]
    for text in (*titles, *(text for legend in legends for text in legend.get_texts())):
        fonts = {c: _font_with(c) for c in text.get_text() if c != "\n"}
        text.set_text("".join(c if fonts.get(c, True) else "?" for c in text.get_text()))
        text.set_fontfamily(list(dict.fromkeys(filter(None, [_font_with("a"), *fonts.values()]))))
        text.set_parse_math(False)


@cache
def _font_with(character: str) -> str | None:
    """Return the name of Matplotlib's default font if it has the character, or else of another."""
    from matplotlib import font_manager

    regular = {
        entry.name
        for entry in font_manager.fontManager.ttflist
        if entry.style == "normal" and entry.weight in _REGULAR_WEIGHTS
        # This one has a box for every character.
        if not entry.name.startswith("Last Resort")
    }
    for name in (font_manager.FontProperties().get_name(), *sorted(regular)):
        with suppress(OSError, RuntimeError, ValueError):  # A font may be gone, or a bitmap.
            path = font_manager.findfont(font_manager.FontProperties(family=[name]))
            if font_manager.get_font(path).get_char_index(ord(character)):
                return name
    return None

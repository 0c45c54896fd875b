"""TOML as editors save it: with or without a byte-order mark, in UTF-8, UTF-16 or UTF-32."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from dolfinx_equilibrated.core.names import quoted

MAX_BYTES = 2**20
_MOST_PARTS = 200
_LONGEST_WORD = 1000

# UTF-32's mark starts with UTF-16's, so it comes first.
_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
# What a line that does not parse may hold, and the remedy.
_HINTS = {
    r"[“”‘’]": 'Use straight quotes (").',
    r"[\xa0\u2000-\u200f\u202f\u2212\ufeff]": "Retype its spaces and minus signs as plain ones.",
    r'"[^"]*\\': "Write a path with / or in 'single quotes'.",
    r"=\s*-?\d+,\d": "Write decimals with a point.",
    r"=\s*-?(\.\d|\d+\.(?!\d))": "Put a digit on each side of a decimal point.",
    r"(?i)=\s*(true|false)\b": "Write true and false in lower case.",
    r"""^\s*[^"'=\[]*(\S\s+[^\s=]|[^\x00-\x7f])[^"'=]*=""": (
        "Put a name with spaces or accents in quotes."
    ),
    r"""=\s*[^"'\s\[{][^#]*[A-Za-z*/^]""": "Put a formula, a method or a path in quotes.",
}


def read_toml(path: Path) -> dict[str, Any]:
    """Return the content of a file, or raise a ValueError that says what to mend."""
    with path.open("rb") as file:
        content = file.read(MAX_BYTES + 1)
    if content.lstrip().startswith((b"$MeshFormat", b"<")):
        raise ValueError('This is not a problem file. Write one that names it: mesh = "...".')
    if len(content) > MAX_BYTES:
        raise ValueError(f"It is larger than the limit of {MAX_BYTES >> 20} MiB for problem files.")
    text = re.sub(r"\r\n?", "\n", decoded(content))
    _check_lengths(text)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError("Its brackets nest too deeply to be read.") from None
    except tomllib.TOMLDecodeError as error:
        number = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1] if number else text.rstrip().split("\n")[-1]
        hints = (hint for sign, hint in _HINTS.items() if re.search(sign, line[:200]))
        if "overwrite" in str(error) or "twice" in str(error):
            hints = (hint for hint in ["Give each key once, as one value or as a table."])
        message = f"It is not valid TOML: {error}: {quoted(line.strip())}. {next(hints, '')}"
        raise ValueError(message.rstrip()) from None


def _check_lengths(text: str) -> None:
    """The parser's time and memory grow with the square of a key's or a number's length."""
    for number, line in enumerate(text.split("\n"), 1):
        if len(line) <= _MOST_PARTS:
            continue
        bare = re.sub(r""""(?:[^"\\]|\\.)*+"|'[^']*+'|#.*""", "", line)
        if any(word.count(".") > _MOST_PARTS for word in re.split("[=,]", bare)):
            raise ValueError(f"Line {number} has a key of more than {_MOST_PARTS} parts.")
        if max(map(len, re.findall(r"\w+", bare)), default=0) > _LONGEST_WORD:
            raise ValueError(
                f"Line {number} has a key or a number of more than {_LONGEST_WORD} characters."
            )


def decoded(content: bytes, fallback: str | None = None) -> str:
    """A file's text. Without a byte-order mark it is UTF-8, or else in the fallback encoding."""
    encoding = next((name for marks, name in _MARKS.items() if content.startswith(marks)), None)
    if encoding is None and b"\0" in content:
        raise ValueError("It is not text, or is UTF-16 with no byte-order mark. Save it as UTF-8.")
    try:
        return content.decode(encoding or "utf-8").lstrip("\ufeff")
    except UnicodeDecodeError as error:
        if fallback and encoding is None:
            return content.decode(fallback)
        line = content[: error.start].count(b"\n") + 1
        raise ValueError(
            f"Line {line} is not valid {(encoding or 'utf-8').upper()}. Save the file as UTF-8."
        ) from None

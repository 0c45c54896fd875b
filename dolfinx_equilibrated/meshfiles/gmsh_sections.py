"""The sections of a gmsh file as streams of numbers, whether text or binary."""

import re
from collections.abc import Iterator

import numpy as np

from dolfinx_equilibrated.meshfiles.rows import is_whole

_HEADING = re.compile(rb"(?:^|(?<=\r))[ \t]*\$(?!End)(\w+)[ \t]*(?:\r\n?|\n)", re.MULTILINE)
_FORMAT = re.compile(
    rb"\s*(\d{1,3}(?:\.\d{1,20})?)\s+([01])\s+([48])[ \t]*\r?\n?(.{0,4})", re.DOTALL
)
_FIRST_LINE = re.compile(rb"\s*(\d+)[ \t]*\r?\n")


def sections(content: bytes) -> Iterator[tuple[str, bytes]]:
    """Yield the name and body of each section. Like gmsh, pass over any text between them."""
    position = 0
    while heading := _HEADING.search(content, position):
        name, closing = heading[1].decode(), b"$End" + heading[1]
        end = content.find(closing, heading.end())
        if end < 0:
            raise ValueError(f"it has no $End{name[:80]}: it is truncated. Copy or save it again")
        yield name, content[heading.end() : end]
        position = end + len(closing)


class Format:
    """What $MeshFormat says of the other sections."""

    def __init__(self, body: bytes) -> None:
        fields = _FORMAT.match(body)
        if fields is None:
            raise ValueError("its $MeshFormat is damaged")
        self.version = f"{float(fields[1]):.1f}"
        if self.version not in ("2.0", "2.1", "2.2", "4.1"):
            raise ValueError(f"it has gmsh's format {self.version!r}. Save it as 4.1 or 2.2")
        self.binary = fields[2] == b"1"
        order = ">" if fields[4] == b"\0\0\0\1" else "<"
        self.types = {
            "int": np.dtype(f"{order}i4"),
            "size": np.dtype(f"{order}i{fields[3].decode()}"),
            "float": np.dtype(f"{order}f8"),
        }


class Numbers:
    """Reads one section's numbers in order. Kinds of number are 'int', 'size' and 'float'."""

    def __init__(self, name: str, body: bytes, form: Format) -> None:
        self.binary = form.binary
        self._name, self._types = name, form.types
        self._position = 0
        self._data = np.frombuffer(body, dtype=np.uint8)
        if not form.binary:
            try:
                dtype = np.int64 if name == "Elements" else np.float64
                self._data = np.fromstring(body, dtype=dtype, sep=" ")
            except ValueError:
                raise self.damaged("has text that is not a number of the right kind") from None

    def damaged(self, how: str = "does not hold what its counts announce") -> ValueError:
        """The error for a section that makes no sense."""
        return ValueError(f"its section ${self._name} {how}: it is truncated or damaged")

    def take(self, kind: str, count: int) -> np.ndarray:
        """The next `count` numbers."""
        return self.records((kind, 1), count=count)[0][:, 0]

    def one(self, kind: str) -> int:
        """The next integer."""
        return int(self.take(kind, 1)[0])

    def records(self, *fields: tuple[str, int], count: int) -> list[np.ndarray]:
        """The next `count` records, as one array for each field of a given kind and length."""
        widths = [n * (self._types[kind].itemsize if self.binary else 1) for kind, n in fields]
        end = self._position + count * sum(widths)
        if count < 0 or end > len(self._data):
            raise self.damaged()
        rows = self._data[self._position : end].reshape(count, sum(widths))
        self._position = end
        columns = np.split(rows, np.cumsum(widths[:-1], dtype=int), axis=1)
        return [self._convert(c, kind) for c, (kind, _) in zip(columns, fields, strict=True)]

    def heading_count(self) -> int:
        """The count that opens a section of format 2.2, which is text even in a binary file."""
        if not self.binary:
            return self.one("int")
        line = _FIRST_LINE.match(self._data[:32].tobytes())
        if line is None:
            raise self.damaged()
        self._position = line.end()
        return int(line[1])

    def remaining_ints(self) -> np.ndarray:
        """All the numbers that are left."""
        return self.take("int", (len(self._data) - self._position) // (4 if self.binary else 1))

    def finish(self) -> None:
        """Check that nothing is left over."""
        rest = self._data[self._position :]
        if rest.tobytes().strip() if self.binary else len(rest):
            raise self.damaged()

    def _convert(self, values: np.ndarray, kind: str) -> np.ndarray:
        if self.binary:
            values = np.ascontiguousarray(values).view(self._types[kind])
        elif kind != "float" and values.dtype.kind == "f" and not is_whole(values):
            raise self.damaged()
        return values.astype(np.float64 if kind == "float" else np.int64, copy=False)

"""Lists of facets, each seen from one of its cells."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Facets:
    """Facets of owned cells, each given by a cell and its number in that sorted cell."""

    local: np.ndarray
    cells: np.ndarray

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, selection: np.ndarray | slice) -> "Facets":
        return Facets(self.local[selection], self.cells[selection])

    def pick(self, array: np.ndarray) -> np.ndarray:
        """These facets' entries of an array with a row for each facet of a cell."""
        return array[self.local, self.cells]

    def apply(self, tables: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Multiply each facet's column by the table for its number in the cell."""
        result = np.empty((tables.shape[1], len(self)))
        for number, table in enumerate(tables):
            chosen = self.local == number
            result[:, chosen] = table @ columns[:, chosen]
        return result

    def add_to(self, per_cell: np.ndarray, columns: np.ndarray) -> None:
        """Add each facet's column to its cell's."""
        np.add.at(per_cell.T, self.cells, columns.T)


#: Indices of owned cells, or facets of them.
Entities = np.ndarray | Facets

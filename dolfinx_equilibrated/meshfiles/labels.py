"""The numbers by which a file refers to its nodes, which may have gaps and any order."""

import numpy as np


class Labels:
    """Finds the rows of nodes by their labels. A node may be listed again at the same place."""

    def __init__(self, labels: np.ndarray, places: np.ndarray) -> None:
        order = np.argsort(labels, kind="stable")
        known = labels[order]
        again = np.flatnonzero(known[1:] == known[:-1])
        moved = again[(places[order[again]] != places[order[again + 1]]).any(axis=1)]
        if len(moved):
            raise ValueError(f"two of its nodes have the same number, {known[moved[0]]}")
        self._rows = np.append(order, -1)
        self._known = np.append(known, np.iinfo(np.int64).max)

    def find(self, labels: np.ndarray) -> np.ndarray:
        """The rows of these nodes, or -1 for those that are not listed."""
        places = np.searchsorted(self._known, labels)
        return np.where(self._known[places] == labels, self._rows[places], -1)

    def rows(self, labels: np.ndarray) -> np.ndarray:
        """The rows of these nodes, which must be listed."""
        rows = self.find(labels)
        if (rows < 0).any():
            raise ValueError(
                f"it uses the node {labels[rows < 0][0]}, which is not listed. If it is a part "
                "of a model, give the file that includes it"
            )
        return rows

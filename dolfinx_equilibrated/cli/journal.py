"""The library's warnings during a run: each is shown once, and kept for the results."""

import logging
from collections.abc import Iterable
from typing import Self

from dolfinx_equilibrated.cli.terminal import Terminal

_LOGGER = logging.getLogger("dolfinx_equilibrated")
# These speak of the machine, such as that kernels are being compiled, and not of the model.
_ON_THE_MACHINE = "dolfinx_equilibrated.core."


class Journal(logging.Handler):
    """Collects warnings while it is entered. The library gives them on the first rank.

    Attributes:
        step: The step that is being taken, or `None` before the first.
        place: Where the run is, once it has taken its steps.
    """

    def __init__(self, terminal: Terminal) -> None:
        super().__init__(logging.WARNING)
        self.step: int | None = None
        self.place: str | None = None
        self._terminal = terminal
        self._on_model: list[str] = []
        self._by_template: dict[str, str] = {}

    def __enter__(self) -> Self:
        _LOGGER.addHandler(self)
        return self

    def __exit__(self, *failure: object) -> None:
        _LOGGER.removeHandler(self)

    @property
    def on_steps(self) -> list[str]:
        """For each kind of warning that steps have given, the latest."""
        return list(dict.fromkeys(self._by_template.values()))

    @property
    def warnings(self) -> list[str]:
        """Those on the model, and then those on steps."""
        return self._on_model + self.on_steps

    def recall(self, warnings: Iterable[str]) -> None:
        """Take over what the steps before a checkpoint gave."""
        for warning in warnings:
            self._by_template[warning] = warning
            self._terminal.warn(f"Warning: {warning}")

    def warn(self, message: str) -> None:
        """Give a warning on the model, unless it has been given."""
        if message not in self._on_model:
            self._on_model.append(message)
            self._terminal.warn(f"Warning: {message}")

    def emit(self, record: logging.LogRecord) -> None:
        """Take a warning of the library's."""
        message = record.getMessage()
        if record.name.startswith(_ON_THE_MACHINE):
            self._terminal.warn(f"Note: {message}")
        elif getattr(record, "unbounded", False):
            pass  # The command says this itself, with the names of the boundaries.
        elif self.step is None or message in self._on_model:
            self.warn(message)
        else:
            message = f"In {self.place or f'step {self.step}'}: {message}"
            if record.msg not in self._by_template:
                self._terminal.warn(f"Warning: {message}")
            self._by_template[record.msg] = message

"""What a bound rests on."""

from typing import NamedTuple

from mpi4py import MPI

from dolfinx_equilibrated.core.aliases import Basis

_ORDER: tuple[Basis, ...] = ("proved", "sampled", "estimated")


class Evidence(NamedTuple):
    """How far a bound is from a proof, and why. Of several, the greatest is the weakest."""

    weakness: int = 0
    cause: str | None = None

    @classmethod
    def sampled(cls, cause: str) -> "Evidence":
        """The bound holds if quadrature saw the data."""
        return cls(1, cause)

    @classmethod
    def estimated(cls, cause: str) -> "Evidence":
        """There is no bound."""
        return cls(2, cause)

    @property
    def basis(self) -> Basis:
        """The word for it."""
        return _ORDER[self.weakness]

    def on_all_ranks(self, comm: MPI.Comm) -> "Evidence":
        """The weakest of all ranks' evidence. Collective."""
        return comm.allreduce(self, op=MPI.MAX)


PROVED = Evidence()

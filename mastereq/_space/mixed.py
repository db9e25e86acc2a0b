"""The well-mixed system: counts with no positions."""

from dataclasses import dataclass
from typing import ClassVar

# Each degree that occurs, in rising order, with the share of sites that have it.
Degrees = tuple[tuple[int, float], ...]


@dataclass(frozen=True)
class Mixed:
    """With `degrees`, each individual has neighbours that are drawn afresh from the whole population."""

    kind: ClassVar[str] = "mixed"
    edges: ClassVar[None] = None
    sites: int | None = None
    degrees: Degrees = ()

    def describe(self) -> str:
        size = "" if self.sites is None else f", {self.sites} individuals"
        return f"well mixed{size}" + (f", {mean_degree(self.degrees):.3g} neighbours each" if self.degrees else "")


def mean_degree(degrees: Degrees) -> float:
    return sum(degree * share for degree, share in degrees)

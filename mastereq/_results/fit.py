"""What a model is fitted to, and what the fit gives."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mastereq._model.model import Model

Vector = NDArray[np.float64]


@dataclass(frozen=True)
class Column:
    """The values under a heading, NaN where a cell is empty, and the series of the model that they observe."""

    heading: str
    series: str
    values: Vector


@dataclass(frozen=True)
class Observations:
    """Rows in the order of their times, with their `lines` in the file. `first_date` is time 0, if times were dates."""

    source: str
    time_heading: str
    first_date: str
    times: Vector
    lines: NDArray[np.int64]
    columns: tuple[Column, ...]


@dataclass(frozen=True)
class Fitted:
    """`model` has the estimates in it, its start rounded. `curves` is the ODE at `times`; `at_rows`, at the table's.

    `misfit` is the sum of squares, or the Poisson deviance. Of the `starts`, `agreeing` ended at this best fit.
    """

    model: Model
    observations: Observations
    loss: str
    level: float
    estimates: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    misfit: float
    points: int
    starts: int
    agreeing: int
    warnings: tuple[str, ...]
    times: Vector
    curves: dict[str, Vector]
    at_rows: dict[str, Vector]


@dataclass(frozen=True)
class Band:
    """For each observed series, the range that holds the middle `share` of the runs at each time."""

    runs: int
    seed: int
    share: float
    times: Vector
    ranges: dict[str, tuple[Vector, Vector]]

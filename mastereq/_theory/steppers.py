"""The ODE solvers, behind one small interface: each yields its accepted steps."""

import math
import threading
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.integrate import LSODA, Radau
from scipy.linalg import LinAlgWarning

from mastereq._theory.signals import Stretch
from mastereq._theory.system import Vector

RELATIVE_ERROR = 1e-10
# Older versions of scipy keep the state of LSODA in globals.
ONE_AT_A_TIME = threading.RLock()

Derivative = Callable[[float, Vector], Vector]
Curve = Callable[[Any], Vector]


@dataclass(slots=True)
class Step:
    """`curve()` gives the state at times inside the step, as (variable, time). It holds until the next is taken."""

    start: float
    end: float
    state: Vector
    curve: Callable[[], Curve]

    def curve_from(self, first: Vector) -> Curve:
        """The curve, shifted to start exactly at `first`, so that it cannot fall back over a threshold just crossed."""
        curve = self.curve()
        origin = curve(np.array([self.start]))
        return lambda times: first[:, None] + (curve(times) - origin)


class Stalled(Exception):
    """The solver cannot get on at the accuracy it was asked for."""


def adaptive_steps(
    derivative: Derivative,
    start: float,
    state: Vector,
    stretch: Stretch,
    absolute_error: Vector,
    implicit: bool,
    jacobian: Derivative | None,
) -> Iterator[Step]:
    """LSODA, which notices stiffness by itself; or Radau, which is slower but copes with corners in a stiff system.

    The solver's own clock starts at 0, where floats are dense enough for the tiny steps that follow a jump.
    """

    def shifted(elapsed: float, values: Vector) -> Vector:
        return derivative(min(start + float(elapsed), stretch.last), values)

    def curve() -> Curve:
        inside = solver.dense_output()
        return lambda times: inside(times - start)

    solver = (Radau if implicit else LSODA)(
        shifted,
        0.0,
        state,
        stretch.end - start,
        rtol=RELATIVE_ERROR * (100 if implicit else 1),
        atol=absolute_error,
        max_step=stretch.longest_step,
        jac=jacobian and (lambda elapsed, values: jacobian(min(start + elapsed, stretch.last), values)),
    )
    before = start
    while solver.status == "running":
        try:
            solver.step()
        except (UserWarning, ValueError):
            raise Stalled from None
        if solver.status == "failed":
            raise Stalled
        after = stretch.end if solver.status == "finished" else min(start + solver.t, stretch.end)
        yield Step(before, after, solver.y, curve)
        before = after


def hush_solvers() -> None:
    """They warn when they fail. We handle the failure, and the library prints nothing."""
    warnings.filterwarnings("ignore", category=LinAlgWarning, module=r"scipy\.(integrate|_lib)\.")
    warnings.filterwarnings("ignore", message="lsoda: ", category=UserWarning)


def runge_kutta_steps(
    derivative: Derivative, start: float, state: Vector, stretch: Stretch, dt: float
) -> Iterator[Step]:
    """The classical fourth-order method, in equal steps of at most `dt`."""
    count = max(1, math.ceil((stretch.end - start) / min(dt, stretch.longest_step / 8) - 1e-9))
    h = (stretch.end - start) / count
    k1 = derivative(start, state)
    for index in range(count):
        time = start + index * h
        end = stretch.end if index == count - 1 else start + (index + 1) * h
        k2 = derivative(min(time + h / 2, stretch.last), state + h / 2 * k1)
        k3 = derivative(min(time + h / 2, stretch.last), state + h / 2 * k2)
        k4 = derivative(min(end, stretch.last), state + h * k3)
        after = state + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        slope = derivative(min(end, stretch.last), after)
        yield Step(time, end, after, _Cubic(time, h, state, after, k1, slope).curve)
        state, k1 = after, slope


@dataclass(slots=True)
class _Cubic:
    """The cubic with the right values and slopes at both ends of a step."""

    start: float
    length: float
    first: Vector
    last: Vector
    first_slope: Vector
    last_slope: Vector

    def curve(self) -> Curve:
        return self._at

    def _at(self, times: Any) -> Vector:
        s = (times - self.start) / self.length
        slopes = np.outer(self.first_slope, s * (1 - s) ** 2) - np.outer(self.last_slope, s * s * (1 - s))
        return self.first[:, None] + np.outer(self.last - self.first, s * s * (3 - 2 * s)) + self.length * slopes

"""The right-hand side of a system: for one state at a time, and for many at once with derivatives."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mastereq._base.errors import RunError
from mastereq._model.model import Rule
from mastereq._theory.operations import ARRAYS
from mastereq._theory.program import Program, state_leaves
from mastereq._theory.system import System, Vector

_ROUND_OFF = 1e-6
_COMPLEX_STEP = 1e-40
_SHOWN_COUNTS = 12
_COLUMNS = 256


def rate_program(system: System) -> Program:
    return Program([flow.rate for flow in system.flows], state_leaves(system.variables))


def bad_rate(rule: Rule, rate: float, time: float, counts: Mapping[str, float], where: str) -> RunError:
    kind = "undefined" if math.isnan(rate) else "infinite" if math.isinf(rate) else "negative"
    place = f" (line {rule.location.line})" if rule.location else ""
    return RunError(f"in {where}, the rate of `{rule.title}`{place} is {kind} at t = {time:.6g}, {state_text(counts)}")


def state_text(counts: Mapping[str, float]) -> str:
    shown = [f"{name} = {count:.6g}" for name, count in counts.items()]
    return "with " + ", ".join(shown[:_SHOWN_COUNTS]) + (", ..." if len(shown) > _SHOWN_COUNTS else "")


class Field:
    """The derivative at given parameter values, as a solver asks for it.

    A solver also tries states that the solution never visits, so a bad rate only sets `doubtful`, and `fault` is
    asked about the states that were accepted. Below its entry in `floors`, a variable slows the flows that need it in
    proportion, so that one which would go on at zero comes to rest without a jump.
    """

    def __init__(
        self, system: System, program: Program, parameters: Mapping[str, float], floors: Vector | None = None
    ) -> None:
        self.system = system
        self.doubtful = False
        self.population: float | None = None  # if it is known exactly
        self._changes = system.stoichiometry
        self._rates = program.bind(parameters)
        self._size = len(system.model.compartments)
        self._floors = [0.0] * len(system.variables) if floors is None else floors.tolist()
        self._highest_floor = max(self._floors)
        self._users: list[list[int]] = [[] for _ in system.variables]
        for column, flow in enumerate(system.flows):
            for name in flow.needs:
                self._users[system.index[name]].append(column)

    def __call__(self, time: float, state: Vector) -> Vector:
        flows = self._flows(time, state.tolist())
        if flows and not (min(flows) >= 0 and sum(flows) < math.inf):
            self.doubtful = True
            flows = [flow if math.isfinite(flow) else 0.0 for flow in flows]
        # Fast flows that cancel would bury slow ones in round-off. On a common grid, their leading digits add exactly.
        grid, rates = 1e7 * min(sum(map(abs, flows)), 1e300), np.array(flows)
        leading = rates + grid - grid
        return self._changes.dot(leading) + self._changes.dot(rates - leading)

    def fault(self, time: float, state: Vector, exact: bool = False) -> RunError | None:
        """The error for a bad rate in this state. Unless the state is `exact`, round-off in it is forgiven."""
        values = np.maximum(state, 0).tolist()
        flows = self._flows(time, values)
        bad = {column for column, flow in enumerate(flows) if not 0 <= flow < math.inf}
        forgivable = {c for c in bad if -math.inf < flows[c] < 0 or (math.isnan(flows[c]) and not exact)}
        for index in range(len(values) + 1):
            for factor in (1 - _ROUND_OFF, 1 + _ROUND_OFF):
                if bad & forgivable:
                    nudged = [*values, time]
                    nudged[index] *= factor
                    near = self._flows(nudged.pop(), nudged)
                    bad -= {column for column in forgivable if near[column] >= 0}
        if not bad:
            return None
        counts = dict(zip(self.system.model.compartments, values, strict=False))
        return bad_rate(self.system.flows[min(bad)].rule, flows[min(bad)], time, counts, "the ODE")

    def _flows(self, time: float, values: list[float]) -> list[float]:
        if min(values) > self._highest_floor:
            return self._at(time, values)
        present = [max(value, 0.0) for value in values]
        flows = self._at(time, present)
        scarce = [index for index, floor in enumerate(self._floors) if values[index] <= floor and self._users[index]]
        if scarce and self._highest_floor:
            self._slow_down(flows, time, values, scarce)
        else:
            for index in scarce:
                for column in self._users[index]:
                    flows[column] = 0.0
        return flows

    def _slow_down(self, flows: list[float], time: float, values: list[float], scarce: list[int]) -> None:
        lacking: dict[int, tuple[int, ...]] = {}
        for index in scarce:
            for column in self._users[index]:
                lacking[column] = (*lacking.get(column, ()), index)
        at_floor: dict[tuple[int, ...], list[float]] = {}
        for column, indices in lacking.items():
            if indices not in at_floor:
                raised = [self._floors[i] if i in indices else max(value, 0.0) for i, value in enumerate(values)]
                at_floor[indices] = self._at(time, raised)
            share = min(values[index] / self._floors[index] for index in indices)
            flows[column] = at_floor[indices][column] * share if share else 0.0

    def _at(self, time: float, values: list[float]) -> list[float]:
        return self._rates([*values, self.population or sum(values[: self._size]), time])


class Flows:
    """The flows in many states at once. The last axis of a state runs over variables, that of a result over flows."""

    def __init__(self, system: System, parameters: Mapping[str, float]) -> None:
        self.system = system
        self._rates = rate_program(system).bind(parameters, ARRAYS)

    def __call__(self, states: NDArray[Any], time: float = 0.0) -> NDArray[Any]:
        columns: Sequence[Any] = list(np.ascontiguousarray(np.moveaxis(states, -1, 0)))
        flows = np.zeros((len(self.system.flows), *states.shape[:-1]), states.dtype)
        with np.errstate(all="ignore"):
            rates = self._rates([*columns, sum(columns[: len(self.system.model.compartments)]), np.float64(time)])
        for column, (flow, rate) in enumerate(zip(self.system.flows, rates, strict=True)):
            flows[column] = rate
            for name in flow.needs:
                flows[column] = np.where(columns[self.system.index[name]] == 0, 0, flows[column])
        return np.moveaxis(flows, 0, -1)

    def slopes(self, states: Vector, scales: Vector) -> Vector:
        """The derivative of each flow by each variable, times its scale, as (..., flow, variable).

        A complex step has no difference in it, so it is exact to round-off whatever the sizes of the variables.
        """
        return self.along(states, scales[..., None] * np.eye(states.shape[-1]))

    def derivatives(self, state: Vector, scale: float, columns: Sequence[int] | slice = slice(None)) -> Vector:
        """By these variables, as (flow, variable), also where one is 0: there X^2 has slope 0, and sqrt(X) infinite."""
        directions = scale * np.eye(len(state))[columns]
        with np.errstate(all="ignore"):
            coarse, fine = (self.along(state, size * directions) / (size * scale) for size in (1, 1e-20))
            return np.where(
                abs(fine) < abs(coarse) / 2, 0, np.where(abs(fine) > 2 * abs(coarse), fine * np.inf, coarse)
            )

    def jacobian(self, time: float, state: Vector, scales: Vector) -> Vector:
        """For a solver, which needs it only roughly. It is taken a little inside the boundary, where it is finite."""
        inside, steps = np.maximum(state, 1e-12 * scales), np.diag(scales)
        parts = (self.along(inside, steps[first : first + _COLUMNS], time) for first in range(0, len(state), _COLUMNS))
        columns = [self.system.stoichiometry @ np.nan_to_num(part, posinf=0, neginf=0) for part in parts]
        return np.hstack(columns) / scales

    def along(self, states: Vector, directions: Vector, time: float = 0.0) -> Vector:
        """The derivative of each flow in each direction (row), as (..., flow, direction)."""
        return (
            np.swapaxes(self(states[..., None, :] + 1j * _COMPLEX_STEP * directions, time).imag, -1, -2) / _COMPLEX_STEP
        )

"""One solution of a system as it moves on in time, through jumps in its rates and through events."""

import dataclasses
from collections import deque
from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np

from mastereq._base.errors import LimitError, RunError
from mastereq._model.model import Event, parameter_values
from mastereq._theory import steppers
from mastereq._theory.actions import act
from mastereq._theory.crossings import Conditions, Truths
from mastereq._theory.field import Field, Flows, rate_program, state_text
from mastereq._theory.known import Known
from mastereq._theory.operations import ARRAYS
from mastereq._theory.program import Program, state_leaves
from mastereq._theory.pulses import Pulses, shaped_by_both
from mastereq._theory.signals import Signals, Stretch
from mastereq._theory.softening import softened
from mastereq._theory.steppers import Stalled, Step
from mastereq._theory.system import System, Vector

SOLVER_STEPS = 5_000_000
EVENTS_AT_ONCE = 200
_ONE_INSTANT = 1e-9
_HUGE = 1e150
_PACE_WINDOW = 1_000
# Absolute errors, as shares of a variable's size. The first follows an epidemic through a deep trough, from which it
# returns. The second is for rates with jumps or round-off in them, on which the first stalls.
_FINE_ERROR, _COARSE_ERROR = 1e-30, 1e-13
_FLOOR = 1e-10
_FEW_VARIABLES = 30
# After how many stalls each remedy is used.
_SOFT, _IMPLICIT = 2, 3


class BlowUp(RunError):
    """The solution grows past all bounds."""


class Compiled:
    """All that can be prepared before the parameter values and the start are known."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.rates = rate_program(system)
        self.observables = Program([body for _, body in system.observables], state_leaves(system.variables))
        conditions = [event.trigger for event in system.model.events if event.kind == "when"]
        self.signals = Signals([*(flow.rate for flow in system.flows), *conditions])
        self.pulsing = shaped_by_both(flow.rate for flow in system.flows)

    @cached_property
    def soft_rates(self) -> Program:
        return rate_program(softened(self.system))


class Trajectory:
    """With `dt`, fixed Runge-Kutta steps of at most that length take the place of the adaptive solver."""

    def __init__(
        self,
        compiled: Compiled,
        pinned: Mapping[str, float],
        counts: Vector,
        dt: float | None = None,
        most_steps: int = SOLVER_STEPS,
    ) -> None:
        self._compiled, self._dt, self._most_steps = compiled, dt, most_steps
        self.system, self.model = compiled.system, compiled.system.model
        self.time, self.steps = 0.0, 0
        self.state = self.system.state_of(counts)
        self._pinned = dict(pinned)
        self._sizes = abs(self.state)
        self._stalls = 0
        self._firings: deque[float] = deque(maxlen=EVENTS_AT_ONCE)
        self._known = Known(self.system, self.state)
        self._bind()
        timed = [(e.time(self.parameters), e) for e in self.model.events if e.kind == "at"]
        self.agenda = deque(sorted(timed, key=lambda entry: entry[0]))
        self._held = self._conditions.truths(0.0, self.state)
        self._last_fired = np.full(len(self._held), -np.inf)
        self._fire_due(np.zeros_like(self._held))

    def follow(self, times: Vector) -> Vector:
        """Move on through these rising times. Gives the compartments, then the observables, as (series, time)."""
        self._times, self._written = times, 0
        self._output = np.empty((len(self.model.series), len(times)))
        self._pending: list[Vector] = []
        self._pace = (self.steps, self.time)
        end = float(times[-1])
        steppers.hush_solvers()
        with steppers.ONE_AT_A_TIME, np.errstate(all="ignore"):
            while self.time < end:
                self._advance(min(end, self.agenda[0][0]) if self.agenda else end)
            self._pending.append(np.repeat(self.state[:, None], len(times) - self._reached(), axis=1))
            self._flush()
        return self._output

    def _bind(self) -> None:
        self.parameters = parameter_values(self.model.parameters, self._pinned)
        self._conditions = Conditions(self.model, self.parameters, self._known)
        self._flows: Flows | None = None
        self._pulses = None
        if self._compiled.pulsing:
            size = len(self.model.compartments)
            self._pulses = Pulses(self._compiled.pulsing, self.system.variables, size, self.parameters)
        if self._stalls >= _SOFT:
            self.field = Field(self.system, self._compiled.soft_rates, self.parameters, _FLOOR * self._scales())
        else:
            self.field = Field(self.system, self._compiled.rates, self.parameters)
        self.field.population = self._known.population

    def _scales(self) -> Vector:
        """How large each variable has been. One that has hardly left zero is measured by the others."""
        self._sizes = np.maximum(self._sizes, abs(self.state))
        felt = self._sizes > 1e-20 * self._sizes.max()
        return np.where(felt, self._sizes, self._sizes[felt].min() if felt.any() else 1.0)

    def _advance(self, end: float) -> None:
        """Up to `end`, or to the first change in a condition."""
        passed = None
        try:
            for stretch in self._compiled.signals.stretches(self.time, end, self.parameters):
                if (passed := self._cross(stretch)) is not None:
                    break
        except Stalled:
            self._relax()
            return
        self._fire_due(np.zeros_like(self._held) if passed is None else passed)

    def _cross(self, stretch: Stretch) -> Truths | None:
        if fault := self.field.fault(self.time, self.state, exact=self.time == 0):
            raise fault
        for step in self._steps(stretch):
            self._check(step, stretch)
            if self._pulses and self._dt is None and (inside := self._pulses.hidden_in(step)):
                # A solver that has to stop inside the pulse cannot help noticing it.
                passed = self._cross(Stretch(inside, inside, stretch.longest_step))
                return np.zeros_like(self._held) if passed is None else passed
            change = None
            if len(self._held):
                curve = step.curve_from(self.state)
                change = self._conditions.first_change(step.start, step.end, curve, self._held)
                if change and change[0] < step.end:
                    step = dataclasses.replace(step, end=change[0], state=curve(np.array([change[0]]))[:, 0])
                self._known.note(step.state)
            self._check_rates(step, stretch)
            self._record(step)
            self.time, self.state = step.end, step.state
            if change:
                return change[1]
        return None

    def _steps(self, stretch: Stretch) -> Iterator[Step]:
        if self._dt is not None:
            return steppers.runge_kutta_steps(self.field, self.time, self.state, stretch, self._dt)
        error = (_COARSE_ERROR if self._stalls else _FINE_ERROR) * self._scales()
        # The solver's own differences cost a pass through all flows for each variable.
        jacobian = self._jacobian if len(self.state) > _FEW_VARIABLES and not self._stalls else None
        implicit = self._stalls == _IMPLICIT
        return steppers.adaptive_steps(self.field, self.time, self.state, stretch, error, implicit, jacobian)

    def _jacobian(self, time: float, state: Vector) -> Vector:
        self._flows = self._flows or Flows(self.system, self.parameters)
        return self._flows.jacobian(time, state, self._scales())

    def _check(self, step: Step, stretch: Stretch) -> None:
        self.steps += 1
        if not step.state.dot(step.state) < _HUGE**2:
            if self._dt is None and np.isnan(step.state).any():
                raise Stalled
            raise self._blow_up()
        if self.steps % 16 == 0:
            self._sizes = np.maximum(self._sizes, step.state)
        if self.steps > self._most_steps:
            raise LimitError(
                f"the ODE reached only t = {self.time:.6g} within the limit of {self._most_steps:,} solver steps; "
                "take an earlier `until`"
            )
        if self._dt is None and self.steps - self._pace[0] >= _PACE_WINDOW * max(1, self._stalls):
            covered, self._pace = self.time - self._pace[1], (self.steps, self.time)
            if covered < min(self.time, stretch.end - self.time) * (1e-2, 1e-2, 1e-3, 1e-4)[self._stalls]:
                raise Stalled

    def _check_rates(self, step: Step, stretch: Stretch) -> None:
        if not self.field.doubtful:
            return
        self.field.doubtful = False
        good, bad = step.start, min(step.end, stretch.last)
        if fault := self.field.fault(bad, step.state):
            for _ in range(40):
                middle = (good + bad) / 2
                earlier = self.field.fault(middle, step.curve()(np.array([middle]))[:, 0])
                good, bad, fault = (good, middle, earlier) if earlier else (middle, bad, fault)
            raise fault

    def _relax(self) -> None:
        """Go on with a coarser error; then with ramps for jumps too; then with an implicit solver; then give up."""
        speeds = self.field(self.time, self.state)
        if np.any((speeds * self.time > 1e9 * self.state) & (self.state > 1e6 * self._start_size)):
            raise self._blow_up()
        if self._stalls == _IMPLICIT:
            raise RunError(
                f"the ODE cannot be followed past t = {self.time:.6g}, {self._state_text()}; "
                "a rate may have a pole there"
            )
        self._stalls += 1
        self._pace = (self.steps, self.time)
        self._bind()

    @property
    def _start_size(self) -> float:
        return max(self.model.start.counts) or 1.0

    def _blow_up(self) -> RunError:
        cause = "look for a rule that makes more of what feeds it, or take an earlier `until`"
        if self._dt is not None:
            cause = f"if the model does not grow so, Runge-Kutta steps of {self._dt:g} are too long for it"
        return BlowUp(f"the ODE blows up near t = {self.time:.6g}, {self._state_text()}; {cause}")

    def _state_text(self) -> str:
        return state_text(dict(zip(self.model.compartments, self.state, strict=False)))

    def _fire_due(self, passed: Truths) -> None:
        """Fire the events of this instant. `passed` marks the conditions that are true for no longer than that."""
        while self.agenda and self.agenda[0][0] <= self.time:
            self._fire(self.agenda.popleft()[1])
        # Round-off spreads the instant at which a count equals a value over several floats.
        again = self._conditions.momentary & (self.time - self._last_fired < _ONE_INSTANT * self.time)
        due = [index for index in self._newly_true(passed) if not again[index]]
        while due:
            self._last_fired[due] = self.time
            self._firings.append(self.time)
            if len(self._firings) == EVENTS_AT_ONCE and self.time - self._firings[0] <= 1e-6 * self.time:
                raise RunError(
                    f"in the ODE, `when` events set each other off without end at t = {self.time:.6g}, past the limit "
                    f"of {EVENTS_AT_ONCE} at one instant; leave a gap between the thresholds that switch on and off"
                )
            for index in due:
                self._fire(self._conditions.events[index])
            due = self._newly_true(np.zeros_like(passed))

    def _newly_true(self, passed: Truths) -> list[int]:
        before, self._held = self._held, self._conditions.truths(self.time, self.state)
        return np.flatnonzero((self._held | passed) & ~before).tolist()

    def _fire(self, event: Event) -> None:
        if self.time > 0:
            self._flush()
        self.state, changed = act(event, self.system, self.time, np.maximum(self.state, 0), self.parameters)
        self._known.note_event(event, self.state)
        self.field.population = self._known.population
        if changed:
            self._pinned |= changed
            self._bind()

    def _reached(self) -> int:
        return self._written + sum(states.shape[1] for states in self._pending)

    def _record(self, step: Step) -> None:
        """Outputs at the very end of a step wait for the next, since an event may yet change them."""
        first = self._reached()
        if first < len(self._times) and self._times[first] < step.end:
            times = self._times[first : np.searchsorted(self._times, step.end)]
            states = step.curve()(times)
            states[:, times == step.start] = self.state[:, None]
            self._pending.append(states)
            if len(self._pending) >= 64:
                self._flush()

    def _flush(self) -> None:
        """Observables are worked out in batches, which end where an event may change the parameters."""
        if not self._pending:
            return
        states, size = np.maximum(np.hstack(self._pending), 0), len(self.model.compartments)
        span = slice(self._written, self._reached())
        self._output[:size, span] = states[:size]
        observe = self._compiled.observables.bind(self.parameters, ARRAYS)
        population = self._known.population_of(states[:size])
        for row, values in enumerate(observe([*states, population, self._times[span]]), size):
            self._output[row, span] = values
        self._written, self._pending = span.stop, []

"""The hierarchical rule in a well-mixed system: pick a rule by its upper bound, and accept by its rate.

The sure parts of all rules come first on the scale of chances, and the parts in doubt after them. Sure trials need
no counts at all, so while no bracket can break they are only tallied.
"""

from mastereq._engine.kernels import constants as k
from mastereq._engine.kernels.counts import react
from mastereq._engine.kernels.machine import compiled, inlined, rarely
from mastereq._engine.kernels.programs import value_of
from mastereq._engine.kernels.sampling import halves, next_word, put_back, step, take
from mastereq._engine.kernels.state import Run, Table
from mastereq._engine.kernels.structs import Longs
from mastereq._engine.kernels.trials import (
    ACCEPTED,
    REJECTED,
    date_trial,
    finish_stretch,
    has_too_many_doubts,
    judge,
    plan_trials,
    scale_for,
    update_table,
)


def try_rules(run: Run, _: int) -> int:
    table = update_table(run, False)
    if table.suspect != k.NONE:
        run.fault, run.fault_value = table.suspect, value_of(run, table.program[table.suspect])
        return k.UNBOUNDED
    _lay_out(table, scale_for(table.site_bound, table))
    planned = plan_trials(run, k.CHANCES / table.site_scale if table.site_bound > 0 else 0.0, 2**18)
    rules, trial, fired, outcome, look_again = len(table.rule), 0, 0, k.DONE, 0
    while trial < planned and outcome == k.DONE:
        chance = k.NONE
        if trial >= look_again:
            room = min(_trials_before_any_escape(run), planned - trial - 1)
            if room > 4 * rules:
                tallied, chance = _tally_sure_trials(run, room)
                trial, fired = trial + tallied, fired + tallied
            if room <= 4 * rules or tallied < 2 * rules:
                look_again = trial + 8 * (rules + run.compartments)
        trial += 1
        chance = halves(next_word(run.trial_stream))[0] if chance == k.NONE else chance
        rule, outcome = _decide(run, trial, chance)
        if rule != REJECTED:
            fired += 1
            outcome = k.ESCAPED if react(run, rule, 1.0) else outcome
    return finish_stretch(run, trial, fired, outcome)


@compiled
def _lay_out(table: Table, scale: float) -> None:
    """`sure` and `end` become the ends of each rule's sure part and of its part in doubt."""
    table.site_scale, start = scale, 0
    for rule in range(len(table.rule)):
        start = table.sure[rule] = start + int(table.low[rule] * scale)
    for rule in range(len(table.rule)):
        in_doubt = int(table.high[rule] * scale) + 1 - int(table.low[rule] * scale)
        start = table.end[rule] = start + (in_doubt if table.high[rule] > 0 else 0)


@inlined
def _find_part(ends: Longs, chance: int) -> int:
    """The first part that ends beyond `chance`, or else the last, by a bisection without branches."""
    part, count = 0, len(ends)
    while count > 1:
        half = count >> 1
        part += half * (chance >= ends[part + half - 1])
        count -= half
    return part


@compiled
def _trials_before_any_escape(run: Run) -> int:
    room = 1e9
    for slot in range(run.compartments + 1):
        count, largest = run.values[slot], run.reactions.largest_step[slot]
        # A floor of zero cannot be broken: a sure trial always has its individuals.
        below = count - run.brackets.floor[slot] if run.brackets.floor[slot] > 0 else k.INFINITY
        if largest > 0:
            room = min(room, min(below, run.brackets.ceiling[slot] - count) / largest)
    return int(room)


@compiled
def _tally_sure_trials(run: Run, most: int) -> tuple[int, int]:
    """Fire up to `most` sure trials in a row. Gives their number, and the chance of the trial that ended them."""
    sure, tally, state = run.table.sure, run.reactions.tally, take(run.trial_stream)
    all_sure, tallied, doubtful = sure[len(sure) - 1], 0, k.NONE
    while tallied < most:
        word, state = step(state)
        chance = halves(word)[0]
        if rarely(chance >= all_sure):
            doubtful = chance
            break
        tally[_find_part(sure, chance)] += 1
        tallied += 1
    put_back(run.trial_stream, state)
    for rule in range(len(sure)):
        react(run, rule, float(tally[rule]))
        tally[rule] = 0
    return tallied, doubtful


@inlined
def _decide(run: Run, trial: int, chance: int) -> tuple[int, int]:
    """The rule that fires, or REJECTED; and the outcome."""
    table, last = run.table, len(run.table.rule) - 1
    if chance < table.sure[last]:
        return _find_part(table.sure, chance), k.DONE
    if chance >= table.end[last]:
        return REJECTED, k.DONE
    rule = _find_part(table.end, chance)
    if run.reactions.is_timed[rule]:
        date_trial(run, trial)
    rate, scale = value_of(run, table.program[rule]), table.site_scale
    offset = chance - (table.end[rule - 1] if rule else table.sure[last]) + int(table.low[rule] * scale)
    verdict = judge(run, rule, rate, rate * scale, offset)
    if verdict != ACCEPTED and verdict != REJECTED:
        return REJECTED, verdict
    return rule if verdict == ACCEPTED else REJECTED, k.DOUBTFUL if has_too_many_doubts(run) else k.DONE

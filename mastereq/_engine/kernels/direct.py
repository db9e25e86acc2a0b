"""The rejection-free method in a well-mixed system: Gillespie's direct method.

A rule whose rate reads the time enters with its bound over the present window, and is thinned.
"""

from mastereq._engine.kernels import constants as k
from mastereq._engine.kernels.counts import react
from mastereq._engine.kernels.machine import compiled, inlined, rarely
from mastereq._engine.kernels.programs import enclose_shared, is_valid, value_of
from mastereq._engine.kernels.sampling import exponential, uniform
from mastereq._engine.kernels.state import Run
from mastereq._engine.kernels.sum_tree import find_leaf, sum_above_pending, sum_all, total_weight
from mastereq._engine.kernels.tables import checked_bounds
from mastereq._engine.kernels.trials import has_too_many_doubts

PICKS_IN_A_STRETCH = 4096


def pick_rules(run: Run, _: int) -> int:
    tree, outcome = run.tree, k.DONE
    if not run.is_entered or tree.version != run.brackets.epoch:
        for rule in range(len(run.reactions.source)):
            tree.nodes[rule] = _weight(run, rule)
        sum_all(tree)
        run.is_entered, tree.version = True, run.brackets.epoch
    while run.trials < PICKS_IN_A_STRETCH and outcome == k.DONE:
        total = total_weight(tree)
        if rarely(total != total):
            return _blame_rule(run)
        wait = exponential(run.stream) / total
        if rarely(not wait < run.deadline - run.now):
            run.now, run.is_idle = run.deadline, total == 0
            break
        run.now += wait
        run.trials += 1
        rule = find_leaf(tree, uniform(run.stream) * total)[0]
        if rarely(rule == k.NONE):
            continue
        outcome = _thin(run, rule) if rarely(run.reactions.is_timed[rule] != 0) else _fire(run, rule)
    return outcome


@inlined
def _weight(run: Run, rule: int) -> float:
    reactions, values = run.reactions, run.values
    if reactions.needs_program[rule]:
        return _computed_weight(run, rule)
    factors = reactions.factors
    return values[factors[3 * rule]] * values[factors[3 * rule + 1]] * values[factors[3 * rule + 2]]


@compiled
def _computed_weight(run: Run, rule: int) -> float:
    program = run.table.program[rule]
    if not run.reactions.is_timed[rule]:
        rate = value_of(run, program)
        return rate if is_valid(rate) else k.UNDEFINED
    for slot in range(run.compartments + 1):
        run.low[slot] = run.high[slot] = run.values[slot]
    enclose_shared(run, program)
    return checked_bounds(run, program, True)[1]


@inlined
def _fire(run: Run, rule: int) -> int:
    reactions, tree = run.reactions, run.tree
    run.fired += 1
    if rarely(react(run, rule, 1.0)):
        return k.ESCAPED
    first, count = (
        reactions.first_dependent[rule],
        reactions.first_dependent[rule + 1] - reactions.first_dependent[rule],
    )
    for index in range(count):
        dependent = tree.pending[index] = reactions.dependents[first + index]
        tree.nodes[dependent] = _weight(run, dependent)
    sum_above_pending(tree, count)
    return k.DONE


@compiled
def _thin(run: Run, rule: int) -> int:
    rate = value_of(run, run.table.program[rule])
    if not is_valid(rate):
        run.fault, run.fault_value = rule, rate
        return k.BAD_RATE
    if uniform(run.stream) * run.tree.nodes[rule] < rate:
        return _fire(run, rule)
    return k.DOUBTFUL if has_too_many_doubts(run) else k.DONE


@compiled
def _blame_rule(run: Run) -> int:
    rule = 0
    while run.tree.nodes[rule] == run.tree.nodes[rule]:
        rule += 1
    run.fault, run.fault_value = rule, value_of(run, run.table.program[rule])
    return k.UNBOUNDED

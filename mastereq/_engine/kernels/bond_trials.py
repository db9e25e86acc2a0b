"""The hierarchical rule on the edges of a graph, for rates that are sums over neighbours.

A trial picks a site or an edge. Each infected neighbour then acts through its own edge, so a hub does not set the
bound for everyone, and no neighbour counts are kept.
"""

from mastereq._engine.kernels import constants as k
from mastereq._engine.kernels.machine import call, compiled, inlined, prefetch, rarely
from mastereq._engine.kernels.programs import value_of
from mastereq._engine.kernels.sampling import halves, put_back, step, take
from mastereq._engine.kernels.sites import code_at, set_code, transfer
from mastereq._engine.kernels.state import Run
from mastereq._engine.kernels.trials import (
    ACCEPTED,
    REJECTED,
    date_trial,
    fair_share,
    finish_stretch,
    has_too_many_doubts,
    judge,
    plan_trials,
    scale_for,
    set_thresholds,
    update_table,
)

BATCH = 256


def try_bonds(run: Run, _: int) -> int:
    table, sites = update_table(run, True), run.geometry.sites
    if table.suspect != k.NONE:
        return k.UNBOUNDED
    if call(run.kernels[k.RECODE], run, False) != k.DONE:
        return k.HALTED
    rate, site_chances = _share_out(run)
    planned = plan_trials(run, rate, min(max(sites, 8192), 2**21))
    trial, outcome = 0, k.DONE
    run.fired = 0
    while trial < planned and outcome == k.DONE:
        # Picks are made in batches, so that their memory is on its way before they are tried.
        count = min(planned - trial, BATCH, 16 + trial)
        _pick_batch(run, count, site_chances)
        trial, outcome = _try_batch(run, trial, count)
    return finish_stretch(run, trial, run.fired, outcome)


@compiled
def _share_out(run: Run) -> tuple[float, int]:
    """Set the thresholds. Gives the rate of trials, and how many of the 2^32 chances make a trial a site's."""
    table, sites = run.bonds, run.geometry.sites
    per_site, per_edge = fair_share(sites), fair_share(len(run.geometry.ends) // 2 - sites)
    for_sites = k.CHANCES / scale_for(table.site_bound, table) / per_site
    for_edges = k.CHANCES / scale_for(table.bond_bound, table) / per_edge
    site_chances = min(max(int(k.CHANCES * (for_sites / (for_sites + for_edges))), 1), k.CHANCES - 1)
    share = site_chances / k.CHANCES
    rate = max(for_sites / share, for_edges / (1 - share))
    set_thresholds(table, k.CHANCES / (rate * share * per_site), k.CHANCES / (rate * (1 - share) * per_edge))
    return rate if table.site_bound + table.bond_bound > 0 else 0.0, site_chances


@compiled
def _pick_batch(run: Run, count: int, site_chances: int) -> None:
    """Leave in `run.near` each trial's row of `ends` and its chance."""
    sites, state = run.geometry.sites, take(run.trial_stream)
    edges = len(run.geometry.ends) // 2 - sites
    site_excess, edge_excess = k.CHANCES % sites, k.CHANCES % edges
    for index in range(count):
        first_word, state = step(state)
        second_word, state = step(state)
        kind, chance = halves(first_word)
        is_edge = kind >= site_chances
        product = halves(second_word)[0] * (sites + is_edge * (edges - sites))
        is_excess = product & 0xFFFFFFFF < site_excess + is_edge * (edge_excess - site_excess)
        row = (product >> 32) + is_edge * sites
        prefetch(run.geometry.ends, 2 * row)
        run.near[2 * index], run.near[2 * index + 1] = row, chance + is_excess * k.CHANCES
    put_back(run.trial_stream, state)


@inlined
def _try_batch(run: Run, before: int, count: int) -> tuple[int, int]:
    """The number of the last trial made, and the outcome."""
    table, ends, sites, compartments = run.bonds, run.geometry.ends, run.geometry.sites, run.compartments
    for index in range(count):
        row, chance = run.near[2 * index], run.near[2 * index + 1]
        code = code_at(run, ends[2 * row]) + (row >= sites) * compartments * (code_at(run, ends[2 * row + 1]) + 1)
        if chance >= table.never[code]:
            continue
        entry, outcome = table.first[code], k.DONE
        while chance >= table.end[entry]:
            entry += 1
        if rarely(chance >= table.sure[entry]):
            verdict = _settle_doubt(run, before + index + 1, code, entry, chance)
            if verdict != ACCEPTED and verdict != REJECTED:
                return before + index + 1, verdict
            outcome = k.DOUBTFUL if has_too_many_doubts(run) and len(table.moving) else k.DONE
            entry = entry if verdict == ACCEPTED else k.NONE
        if entry != k.NONE and _fire(run, row, entry):
            outcome = k.ESCAPED
        if rarely(outcome != k.DONE):
            return before + index + 1, outcome
    return before + count, k.DONE


@inlined
def _fire(run: Run, row: int, entry: int) -> bool:
    table, ends = run.bonds, run.geometry.ends
    run.fired += 1
    set_code(run, ends[2 * row + table.direction[entry]], table.target[entry])
    escaped = transfer(run, table.source[entry], table.target[entry])
    if table.partner[entry] != table.partner_target[entry]:
        set_code(run, ends[2 * row + 1 - table.direction[entry]], table.partner_target[entry])
        escaped |= transfer(run, table.partner[entry], table.partner_target[entry])
    return escaped


@compiled
def _settle_doubt(run: Run, trial: int, code: int, entry: int, chance: int) -> int:
    table = run.bonds
    if run.rates_read_time:
        date_trial(run, trial)
    rate = value_of(run, table.program[entry])
    scale = table.site_scale if code < table.first_bond_code else table.bond_scale
    offset = chance - (table.end[entry - 1] if entry > table.first[code] else 0)
    return judge(run, table.rule[entry], rate, rate * scale, offset)

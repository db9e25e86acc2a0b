"""The hierarchical rule on a lattice or graph: pick a site, and accept its event with chance w / w_max."""

from mastereq._engine.kernels import constants as k
from mastereq._engine.kernels.machine import call, compiled, inlined, prefetch, rarely
from mastereq._engine.kernels.sampling import halves, put_back, step, take
from mastereq._engine.kernels.sites import change_site, code_at, exact_rate, pick_partner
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

# Beyond this many sites the codes do not stay in the processor's cache.
CACHED_SITES = 500_000


def try_sites(run: Run, _: int) -> int:
    table, sites = update_table(run, False), run.geometry.sites
    if table.suspect != k.NONE:
        return k.UNBOUNDED
    if call(run.kernels[k.RECODE], run, True) != k.DONE:
        return k.HALTED
    scale = scale_for(table.site_bound, table)
    set_thresholds(table, scale, 0.0)
    rate = k.CHANCES / scale / fair_share(sites) if table.site_bound > 0 else 0.0
    planned = plan_trials(run, rate, min(max(sites, 8192), 2**21))
    return _run_trials(run, planned, True) if sites > CACHED_SITES else _run_trials(run, planned, False)


@inlined
def _run_trials(run: Run, planned: int, looks_ahead: bool) -> int:
    table, sites, state = run.table, run.geometry.sites, take(run.trial_stream)
    excess, cursor = k.CHANCES % sites, run.cursor
    trial, fired, outcome = 0, 0, k.DONE
    while trial < planned:
        trial += 1
        word, state = step(state)
        if looks_ahead:
            word = _swap_for_earlier(run, word, (cursor + trial) & (k.LOOKAHEAD - 1), sites)
        pick, chance = halves(word)
        site = (pick * sites) >> 32
        code = code_at(run, site)
        if chance >= table.never[code] or rarely((pick * sites) & 0xFFFFFFFF < excess):
            continue
        entry = table.first[code]
        while chance >= table.end[entry]:
            entry += 1
        if rarely(chance >= table.sure[entry]):
            verdict = _settle_doubt(
                run, trial, site, entry, chance - (table.end[entry - 1] if entry > table.first[code] else 0)
            )
            if verdict != ACCEPTED and verdict != REJECTED:
                outcome = verdict
                break
            if has_too_many_doubts(run) and len(table.moving):
                outcome, planned = k.DOUBTFUL, trial
            if verdict == REJECTED:
                continue
        fired += 1
        escaped = _change_partner(run, site, entry) if table.partner[entry] != k.NONE else False
        if rarely(change_site(run, site, table.source[entry], table.target[entry]) | escaped):
            outcome = k.ESCAPED
            break
    put_back(run.trial_stream, state)
    run.cursor = cursor + trial
    return finish_stretch(run, trial, fired, outcome)


@inlined
def _swap_for_earlier(run: Run, word: int, place: int, sites: int) -> int:
    """Queue this word while its site is fetched, and give back the one that was queued LOOKAHEAD trials ago."""
    site = (halves(word)[0] * sites) >> 32
    if len(run.narrow_codes):
        prefetch(run.narrow_codes, site)
    else:
        prefetch(run.wide_codes, site)
    earlier, run.upcoming[place] = run.upcoming[place], word
    return earlier


@compiled
def _settle_doubt(run: Run, trial: int, site: int, entry: int, offset: int) -> int:
    if run.rates_read_time:
        date_trial(run, trial)
    rate = exact_rate(run, entry, site)
    run.fault_site = site
    return judge(run, run.table.rule[entry], rate, rate * run.table.site_scale, offset)


@compiled
def _change_partner(run: Run, site: int, entry: int) -> bool:
    old, new = run.table.partner[entry], run.table.partner_target[entry]
    return old != new and change_site(run, pick_partner(run, site, entry), old, new)

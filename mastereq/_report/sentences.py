"""The findings in plain words, for the terminal, the page and the notebook alike."""

import math
from collections import Counter
from collections.abc import Collection, Sequence

from mastereq._model.model import Model
from mastereq._results.ensemble import Ensemble
from mastereq._space import Mixed, mean_degree
from mastereq._studies import explanation as causes
from mastereq._studies.comparison import Comparison
from mastereq._studies.explanation import Explanation, Part, Split
from mastereq._studies.verdict import Verdict

_NO_GAP = 1e-9
# How many times the mean degree makes a node a hub.
_HUB = 5


def number(value: float) -> str:
    """Enough digits to compare by eye: 20000, 19047.6, 952.4, 3.142, 0.001235."""
    if not math.isfinite(value):
        return "-" if math.isnan(value) else f"{value:g}"
    return f"{value:.1f}".removesuffix(".0") if 100 <= abs(value) < 1e9 else f"{value + 0.0:.4g}"


def percent(fraction: float) -> str:
    value = 100 * abs(fraction)
    return f"{value:.0f} %" if value >= 99.5 else f"{value:.3g} %" if value >= 10 else f"{round(value, 6):.2g} %"


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'s' * (count != 1)}"


def with_error(value: float, error: float) -> str:
    """To the digits that the standard error leaves meaningful: 951 ± 12."""
    if not 1e-9 * abs(value) < error < math.inf:
        return number(value)
    if not 1e-4 < abs(value) + error < 1e9:
        return f"{number(value)} ± {error:.2g}"
    decimals = max(0, 1 - math.floor(math.log10(error)))
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"


def listed(items: Sequence[str], most: int, separator: str = ", ") -> str:
    return separator.join([*items[:most], *[f"and {len(items) - most:,} more"] * (len(items) > most)])


def model_facts(model: Model, varied: Collection[str] = ()) -> dict[str, str]:
    values = [
        f"{name} = {value:.{12 if value % 1 == 0 else 6}g}"
        for name, value in model.values.items()
        if name not in varied
    ]
    return {"space": model.space.describe()} | ({"parameters": listed(values, 16)} if values else {})


def model_title(model: Model) -> str:
    first_line = model.description.partition("\n")[0][:200]
    return f"{model.name}: {first_line}" if first_line else model.name


def headline(comparison: Comparison) -> str:
    name, verdict = comparison.ensemble.model.name, comparison.verdict
    if verdict is None:
        return f"{name}: the ODE could not be solved"
    relation = "departs from its ODE" if verdict.departs else "agrees with its ODE"
    doubt = " within sampling error" * verdict.doubtful
    subject = name if len(name) <= 24 else "The model"
    return f"{subject} {relation}{doubt}: largest gap {percent(verdict.largest.size)} of N"


def verdict_sentence(comparison: Comparison) -> str:
    verdict, runs = comparison.verdict, len(comparison.ensemble.runs)
    if verdict is None:
        return f"There is no verdict, because the ODE could not be solved: {comparison.failure.rstrip('.')}."
    gap = verdict.largest
    where = f"{percent(gap.size)} of N, in {gap.compartment} at t = {comparison.ensemble.times[gap.index]:g}"
    if abs(gap.size) < _NO_GAP:
        where = "0"
    if verdict.departs:
        return f"The simulation departs from the mean-field ODE: the largest gap is {where}."
    if runs == 1:
        return (
            f"The simulation agrees with the mean-field ODE as far as one run can tell: the largest gap is {where}, "
            "but one run has no sampling error to judge that by. Use more runs."
        )
    power = f"{runs:,} runs could have shown a gap of {percent(verdict.detectable)} or more"
    if verdict.doubtful:
        return (
            f"The simulation agrees with the mean-field ODE as far as these runs can tell: the largest gap is {where}, "
            f"but {power}. More runs would tell whether it is real."
        )
    return f"The simulation agrees with the mean-field ODE: the largest gap is {where}, and {power}."


def runs_sentence(ensemble: Ensemble) -> str:
    settings = ensemble.settings
    runs = counted(len(ensemble.runs), "run") + f" of {settings.runs:,} (partial)" * ensemble.partial
    ending = f" ({ensemble.ending})" if ensemble.ending else ""
    return f"{runs} to t = {settings.until:g}{ending}, seed {settings.seed}"


def method_sentence(ensemble: Ensemble) -> str:
    settings, total = ensemble.settings, sum(ensemble.methods.values())
    (main, _), *others = Counter(ensemble.methods).most_common()
    methods = main + "".join(f" and {name} ({percent(trials / total)} of trials)" for name, trials in others if trials)
    clock = f"{settings.clock} clock" + f" ({settings.counting})" * (settings.clock == "interevent")
    work = f"{counted(int(ensemble.events.sum()), 'event')} in {counted(int(ensemble.trials.sum()), 'trial')}"
    return f"{methods}, {clock}; {work}"


def extinction_sentence(comparison: Comparison) -> str:
    extinction, runs = comparison.extinction, len(comparison.ensemble.runs)
    if extinction is None:
        return f"none of the {runs:,} runs (0 %)" if runs > 1 else "the run did not"
    died, early = int(extinction.died.sum()), int(extinction.early.sum())
    text = f"{extinction.compartment} in {died:,} of {counted(runs, 'run')} ({percent(died / runs)})"
    text += f", in {'all' if early == died > 1 else f'{early:,}'} of them while the ODE still has it" * (early > 0)
    return text + f"; some compartment in {extinction.with_others:,}" * (extinction.with_others > died)


def explanation_sentences(comparison: Comparison, explanation: Explanation | None) -> list[str]:
    """At most three: the cause with its parts, the surviving runs, and the pair approximation."""
    if explanation is None or (verdict := comparison.verdict) is None or abs(verdict.largest.size) < _NO_GAP:
        return []
    sentences = [
        _cause(comparison, explanation),
        _survivors(comparison, explanation, verdict),
        _pair(explanation, verdict),
    ]
    return [sentence for sentence in sentences if sentence]


def _cause(comparison: Comparison, explanation: Explanation) -> str:
    settings, cause = comparison.ensemble.settings, explanation.cause
    named = "chance in a finite population" if cause == causes.CHANCE else cause
    if cause == causes.CHANCE and (settings.clock != "exact" or settings.method == "euler"):
        named = f"{named}, or from the approximate {'method' if settings.method == 'euler' else 'clock'}"
    degrees = comparison.ensemble.model.space.degrees
    if cause == causes.SPATIAL_CORRELATION and degrees[-1][0] > _HUB * mean_degree(degrees):
        named = f"{named}, which includes that hubs stay hubs"
    if explanation.split:
        opening = f"The gap comes mainly from {named}" if cause else "At the largest gap"
        return f"{opening}: {_parts(explanation.split)}."
    if explanation.no_twin:
        opening = f"The gap comes mainly from {named}; the" if cause else "The"
        return f"{opening} well-mixed twin was not run: {explanation.no_twin.rstrip('.')}."
    if cause == causes.CHANCE and isinstance(comparison.ensemble.model.space, Mixed):
        return f"The model has no space, so the gap comes from {named}: the ODE follows one path, and the runs scatter."
    return f"The gap comes mainly from {named}." if cause else ""


def _parts(split: Split) -> str:
    return (
        f"chance in a finite population (ODE to well-mixed twin, {counted(split.runs, 'run')}) gives "
        f"{_signed(split.chance)} of N, and space (twin to simulation) {_signed(split.space)}"
    )


def _signed(part: Part) -> str:
    error = 100 * part.error
    if not error > 0:
        return f"{100 * part.size:+.3g} %"
    decimals = min(6, max(0, 1 - math.floor(math.log10(2 * error))))
    return f"{100 * part.size:+.{decimals}f} ± {error:.{decimals}f} %"


def _survivors(comparison: Comparison, explanation: Explanation, verdict: Verdict) -> str:
    extinction, runs = comparison.extinction, len(comparison.ensemble.runs)
    if extinction is None or not extinction.early.any():
        return ""
    if explanation.survivors is None:
        return (
            f"{extinction.compartment} died out in every run while the ODE still has it, so none survives to compare."
        )
    early = int(extinction.early.sum())
    return (
        f"{extinction.compartment} died out early in {early:,} of {runs:,} runs; over the {runs - early:,} surviving, "
        f"the largest gap is {percent(explanation.survivors.gap.size)} of N against {percent(verdict.largest.size)}."
    )


def _pair(explanation: Explanation, verdict: Verdict) -> str:
    gap = abs(verdict.largest.size)
    if not verdict.departs:
        return ""
    if explanation.pair is None:
        return explanation.no_pair and f"The pair approximation was left out: {explanation.no_pair.rstrip('.')}."
    left = abs(explanation.pair.gap.size)
    if left >= gap:
        return f"The pair approximation does no better: its largest gap is {percent(left)} of N."
    closed = 100 * (1 - left / gap)
    return f"The pair approximation closes {closed:.0f} % of the gap: its own largest is {percent(left)} of N."

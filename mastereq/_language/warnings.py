"""What is allowed in a model, but seldom meant."""

from mastereq._base.errors import Problem
from mastereq._language.scope import Scope
from mastereq._model import expression as ex
from mastereq._model.model import Model, Move, SetCount


def find_warnings(model: Model, scope: Scope) -> tuple[Problem, ...]:
    found = []
    for name, _ in model.parameters + model.lets:
        if name not in scope.used:
            message = f"the {scope.kinds[name]} `{name}` is never used"
            found.append(Problem("unused", message, scope.places[name], "use it or remove it", "warning"))
    touched = _entered_or_left(model)
    for name in model.compartments:
        if name not in touched:
            hint = "that is fine for a fixed background; otherwise a rule is missing"
            found.append(
                Problem("isolated", f"nothing can enter or leave `{name}`", scope.places[name], hint, "warning")
            )
    singles = [rule for rule in model.rules if len(rule.left) == 1 and rule.left[0][1] == 1 and not rule.total]
    # One such rule is common, as in crowding. All of them together are the terms of an ODE, copied as they stand.
    if len(singles) > 1 and all(_has_factor(rule.rate, ex.Count(rule.left[0][0])) for rule in singles):
        name, place = singles[0].left[0][0], singles[0].location
        message = f"a rate is per individual, so this one is multiplied by `{name}` once more; so are the others"
        hint = f"leave out the factor `{name}`, or write `total(...)` around a rate of the whole system"
        found += [Problem("whole-flow", message, place, hint, "warning")] if place else []
    return tuple(found)


def _has_factor(rate: ex.Expr, factor: ex.Expr) -> bool:
    if isinstance(rate, ex.Apply) and rate.op in ("*", "/"):
        return any(_has_factor(part, factor) for part in rate.args[: 1 if rate.op == "/" else None])
    return _has_factor(rate.body, factor) if isinstance(rate, ex.Named) else rate == factor


def _entered_or_left(model: Model) -> set[str]:
    touched: set[str] = set()
    for rule in model.rules:
        touched.update(rule.changes)
        if rule.bond:
            for (before, _), (after, _) in zip(rule.left, rule.right, strict=True):
                touched.update((before, after) if before != after else ())
    for action in (action for event in model.events for action in event.actions):
        if isinstance(action, Move):
            touched.update((action.source, action.target))
        elif isinstance(action, SetCount):
            touched.add(action.name)
    return touched

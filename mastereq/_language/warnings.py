"""What is allowed in a model, but seldom meant."""

from mastereq._base.errors import Problem
from mastereq._language.scope import Scope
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
    return tuple(found)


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

"""Replacing parameters, the space or the start, as `--set`, `--space` and `--initial` do."""

from mastereq._base.errors import Location, did_you_mean
from mastereq._language.parser import Syntax, parse_statements
from mastereq._language.scope import Scope
from mastereq._model.model import Origin

Statements = dict[str, list[Syntax]]


def apply_overrides(origin: Origin, statements: Statements, bodies: dict[str, Syntax], scope: Scope) -> None:
    for name, value in origin.parameters:
        kind = scope.kinds.get(name)
        if kind != "parameter":
            known = scope.named("parameter")
            hint = did_you_mean(name, known) or f"its parameters are: {', '.join(known[:30]) or 'none'}"
            if kind == "compartment":
                hint = f'`{name}` is a compartment: its start is changed with --initial "{name} = {value}"'
            where = Location("--set", 1, 1, len(name), f"{name} = {value}")
            scope.report("unknown-name", f"the model has no parameter `{name}`", where, hint)
        elif tree := _one_statement("parameters", f"{name} = {value}", "--set", scope):
            if len(tree.children) > 1:
                scope.report("syntax", "a value is one expression", tree.children[1], "set each parameter on its own")
            scope.used.update(str(used.children[0]) for used in bodies[name].find_data("name"))
            bodies[name] = tree.children[0].children[1]
    for word, text in (("space", origin.space), ("initial", origin.initial)):
        if text is not None:
            for old in statements[word]:
                scope.used.update(str(used.children[0]) for used in old.find_data("name"))
            if tree := _one_statement(word, text, f"--{word}", scope):
                statements[word] = [tree]


def _one_statement(word: str, text: str, file: str, scope: Scope) -> Syntax | None:
    line = text.strip() if text.lower().split()[:1] == [word] else f"{word} {text.strip()}"
    trees, broken = parse_statements(line, file, scope.problems)
    if broken:
        return None
    if len(trees) != 1 or not trees[0].data.startswith(word):
        where = Location(file, 1, 1, len(word), line.partition("\n")[0])
        scope.report("syntax", f"this must be one `{word}` statement", where, "remove the rest")
        return None
    return trees[0]

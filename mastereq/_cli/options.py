"""The options that several commands share, and the model they describe."""

from typing import TYPE_CHECKING, Annotated

import typer

from mastereq._base.errors import InputError
from mastereq._cli.streams import show_notices, to_stderr

if TYPE_CHECKING:
    from mastereq._model.model import Model

ModelPath = Annotated[str, typer.Argument(metavar="MODEL", help="A model file, or the name of a bundled model.")]
Set = Annotated[list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Change a parameter. Repeatable.")]
Space = Annotated[str | None, typer.Option(metavar="TEXT", help='Replace the space, as in "lattice(500, 500)".')]
Initial = Annotated[str | None, typer.Option(metavar="TEXT", help='Replace the start, as in "I = 10".')]
Until = Annotated[str | None, typer.Option(metavar="TIME", help="The last output time, or `steady`.")]
Step = Annotated[float | None, typer.Option(metavar="TIME", help="The time between outputs.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Show no progress, notices or warnings.")]


def load_model(path: str, settings: list[str] | None, space: str | None, initial: str | None, quiet: bool) -> "Model":
    """The model with the command line's changes. Also turns notices on, and shows the model's warnings."""
    from mastereq._api.model import load_record

    show_notices(quiet)
    model = load_record(path, dict(split_assignment("--set", text) for text in settings or ()), space, initial)
    if not quiet:
        for warning in model.warnings:
            to_stderr(str(warning))
    return model


def split_assignment(option: str, text: str) -> tuple[str, str]:
    name, sign, value = (part.strip() for part in text.partition("="))
    if not (name and sign and value):
        raise InputError(f"{option} takes NAME=VALUE, not `{text}`")
    return name, value


def read_until(text: str | None) -> float | str | None:
    if text is None or text.lower() == "steady":
        return text and "steady"
    try:
        return float(text)
    except ValueError:
        raise InputError(f"--until takes a time or `steady`, not `{text}`") from None

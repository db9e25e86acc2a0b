"""Filling the HTML templates. Every value is escaped unless it is marked as markup."""

from functools import cache
from pathlib import Path
from typing import Any

import jinja2

from mastereq._base.errors import printable
from mastereq._base.version import VERSION
from mastereq._report.terminal import spans


def render(template: str, **content: Any) -> str:
    return _templates().get_template(template).render(version=VERSION, **content)


@cache
def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    templates.globals["spans"] = spans
    return templates

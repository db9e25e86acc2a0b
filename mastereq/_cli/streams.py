"""Results go to standard output, and everything else to standard error."""

import json
import logging
import math
import sys
from typing import Any

from mastereq._base.errors import printable
from mastereq._base.notices import LOG


def to_stdout(text: str) -> None:
    print(printable(text))


def to_stderr(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def print_json(content: dict[str, Any]) -> None:
    """Strict JSON: what is infinite or undefined becomes null."""
    print(json.dumps(_strict(content), indent=2, allow_nan=False))


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if hasattr(value, "tolist"):
        return _strict(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


class _Notices(logging.Handler):
    """Shows each notice once."""

    def __init__(self) -> None:
        super().__init__()
        self.shown: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage()) not in self.shown:
            self.shown.add(message)
            to_stderr(f"note: {message}")


def show_notices(quiet: bool) -> None:
    LOG.handlers = [handler for handler in LOG.handlers if not isinstance(handler, _Notices)]
    if not quiet:
        LOG.addHandler(_Notices())

"""Numbers as programs pass them."""

import math
from typing import Any


def plain_number(value: Any) -> Any:
    """A numpy or xarray scalar as Python's own number, and a whole number too large for a float as infinite."""
    if getattr(value, "ndim", None) == 0 and hasattr(value, "item"):
        value = value.item()
    return math.inf if isinstance(value, int) and abs(value) > 1e308 else value

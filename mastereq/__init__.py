"""Stochastic compartment models in space: exact simulation, derived ODEs, and their comparison.

The names in `__all__` are the whole public library. Each is imported on first use, which keeps the command quick.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from mastereq._base.errors import MastereqError, ModelError
from mastereq._base.version import VERSION as _VERSION

if _TYPE_CHECKING:
    from mastereq._api.model import Model, load, parse

__version__ = _VERSION
__all__ = ["MastereqError", "Model", "ModelError", "load", "parse"]

_MODULES = {
    "model": ("Model", "load", "parse"),
}


def __getattr__(name: str) -> object:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(_import_module(f"mastereq._api.{module}"), name)
    raise AttributeError(f"module 'mastereq' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

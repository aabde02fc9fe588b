"""Optional packages, imported when they are used."""

from __future__ import annotations

from importlib import import_module
from types import ModuleType


def optional(module: str, extra: str, feature: str) -> ModuleType:
    package = module.partition(".")[0]
    try:
        import_module(package)
    except ImportError as error:
        raise ImportError(
            f"{feature} needs {package}, from the extra bilevel_dfo[{extra}]. "
            f"Run `pip install {package}`, or `pip install '.[{extra}]'` in the source directory.",
            name=package,
        ) from error
    return import_module(module)

"""Imports of optional dependencies."""

import importlib
from typing import Any


def require(module: str, package: str) -> Any:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        message = f"this needs {package}, which is not installed: pip install {package}"
        raise ModuleNotFoundError(message, name=error.name) from error

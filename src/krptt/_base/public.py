"""Classes that are pickled under their public names, wherever their source lies."""

import abc
import copyreg
import pkgutil
from typing import Any

# Filled in when the package is imported.
NAMES: dict[type, str] = {}


class Public(abc.ABCMeta):
    """Pickle would name a class's `__module__`, which `inspect` needs to be the private one.

    It derives from ABCMeta so that users can mix in abstract classes, but keeps the fast checks.
    """

    __instancecheck__ = type.__instancecheck__
    __subclasscheck__ = type.__subclasscheck__


def _reduce(kind: Public) -> Any:
    return (pkgutil.resolve_name, (NAMES[kind],)) if kind in NAMES else kind.__qualname__


copyreg.pickle(Public, _reduce)

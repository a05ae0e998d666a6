"""The one import that runs upwards.

A method such as ``x.evaluate()`` belongs to a node, but its work is done by code that imports the
nodes. So the method calls ``late.evaluate(x)``, and the import happens at the first call. The names
are those of `_tensors/methods.py`.
"""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ..methods import *  # noqa: F403
else:

    def __getattr__(name):
        from .. import methods

        value = globals()[name] = getattr(methods, name)
        return value

"""Every public name and its arguments. At a release, run it to record them as JSON."""

import dataclasses
import inspect
import json

import krptt

OPERATORS = "add radd sub rsub neg pos mul rmul truediv pow matmul getitem"


def arguments(value):
    """``[name, kind, repr of the default]`` for each; None for what is not called."""
    if not callable(value) or (inspect.isclass(value) and issubclass(value, Warning)):
        return None
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(value).parameters.values()
    ]


def describe():
    found = {}
    for module in krptt, krptt.gallery, krptt.interop, krptt.mpi, krptt.qtt, krptt.sweeps:
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = None if value in (krptt.Expression, krptt.Operator) else arguments(value)
            if not inspect.isclass(value) or issubclass(value, Warning):
                continue
            special = [f"__{operator}__" for operator in OPERATORS.split()]
            for member in dir(value):
                if not member.startswith("_") or member in special:
                    found[f"{path}.{member}"] = arguments(getattr(value, member))
            if dataclasses.is_dataclass(value):
                found |= {f"{path}.{field.name}": None for field in dataclasses.fields(value)}
    return found


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in describe().items())
    print("{\n" + ",\n".join(lines) + "\n}")

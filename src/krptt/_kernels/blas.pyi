from collections.abc import Mapping

ROUTINES: tuple[str, ...]
CHECKED: bool

def bind(addresses: Mapping[str, int]) -> None: ...

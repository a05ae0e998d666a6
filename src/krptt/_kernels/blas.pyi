from collections.abc import Mapping

ROUTINES: tuple[str, ...]
CHECKED: bool

def bind(addresses: Mapping[str, int], thread_count_address: int) -> None: ...
def threads() -> int | None: ...

"""Latency from a nested map, in a file of its own or in a problem."""

from typing import Any

from overlane.files.latency.samples import Samples


class EntryError(ValueError):
    """A bad entry of a nested map, with the keys by which its line can be found."""

    def __init__(self, keys: list[str], cause: object) -> None:
        super().__init__(f"{' to '.join(repr(key)[:60] for key in keys[-2:])}: {cause}")
        self.keys = keys


def read_map(rows: dict[Any, Any], samples: Samples, above: list[str]) -> None:
    if (wrapper := _wrapper(rows)) is not None:
        read_map(rows[wrapper], samples, [*above, wrapper])
        return
    keys = above
    try:
        for source, row in rows.items():
            keys = [*above, source]
            a = samples.add_place(str(source))
            if not isinstance(row, dict | None):
                raise ValueError("expected round trips by place, as in `paris: {london: 8}`")
            for target, value in (row or {}).items():
                keys = [*above, source, target]
                b = samples.add_place(str(target))
                for repeat in value if isinstance(value, list) else (value,):
                    samples.add_rtt(a, b, repeat)
    except ValueError as error:
        raise EntryError(keys, error) from None


def _wrapper(rows: dict[Any, Any]) -> Any:
    """The key that holds all the places, as in `{"data": {...}, "updated": "..."}`."""
    found = [key for key, row in rows.items() if _holds_only_maps(row)]
    if len(found) != 1:
        return None
    inside = rows[found[0]]
    places = {*found, *inside, *(place for row in inside.values() for place in row or ())}
    others = (row for key, row in rows.items() if key != found[0] and isinstance(row, dict))
    return None if any(places & row.keys() for row in others) else found[0]


def _holds_only_maps(row: object) -> bool:
    if not isinstance(row, dict) or not all(isinstance(x, dict | None) for x in row.values()):
        return False
    return any(row.values())

"""Reading the catalog that a request holds, one service or lease at a time."""

from collections.abc import Iterator
from typing import Any

from overlane.api.bodies import ObjectReader
from overlane.errors import InputError
from overlane.files.validation import MAX_ERRORS_SHOWN, item_label, parse
from overlane.model.catalog import Catalog, Lease, Service
from overlane.runtime.slices import in_slices
from overlane.state.catalog import require_within_limit

SOURCE = "the request"
_MODELS: dict[str, type[Service | Lease]] = {"services": Service, "leases": Lease}


async def parse_catalog(body: bytes) -> Catalog:
    """As `parse` would, but in time slices."""
    lists: dict[str, Any] = {}
    async for key, value in in_slices(ObjectReader(body).members()):
        if not isinstance(value, Iterator):
            parse(Catalog, {key: value}, SOURCE)  # refuses all but an empty section
            lists.pop(key, None)  # of a repeated key, the last counts
        elif key in _MODELS:
            lists[key] = await _parse_items(key, value)
        else:
            parse(Catalog, {key: []}, SOURCE)  # refuses the unknown key
    catalog = Catalog.model_construct(**lists)
    try:
        catalog.require_no_repeats()
    except ValueError as error:
        raise InputError(f"{SOURCE}: {error}") from None
    return catalog


async def _parse_items(key: str, items: Iterator[object]) -> tuple[Service | Lease, ...]:
    parsed: list[Service | Lease] = []
    faults: list[str] = []
    async for index, item in in_slices(enumerate(items)):
        require_within_limit(index + 1)
        try:
            parsed.append(parse(_MODELS[key], item, SOURCE, key + item_label(item, index)))
        except InputError as error:
            faults += str(error).split("\n")
            if len(faults) >= MAX_ERRORS_SHOWN:
                break
    if faults:
        raise InputError("\n".join(faults[:MAX_ERRORS_SHOWN]))
    return tuple(parsed)

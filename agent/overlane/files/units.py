"""Units of time and bandwidth, as cells, headings and titles name them."""

import re
from collections.abc import Iterable, Mapping

Units = Mapping[str, float]
"""By spelling, what one of that unit is worth. Spellings in lower case match in any case."""

_TIME_WORDS = {
    1e3: "s sec secs second seconds sek sekunden secondes segundos",
    1.0: "ms msec msecs millis millisec millisecond milliseconds millisekunden millisecondes "
    "milisegundos",
    1e-3: "us µs μs usec usecs µsec μsec micros microsec microsecond microseconds mikrosekunden "
    "microsecondes microsegundos",
    1e-6: "ns nsec nsecs nanos nanosec nanosecond nanoseconds nanosekunden nanosecondes "
    "nanosegundos",
}
MS_PER_UNIT: Units = {word: ms for ms, words in _TIME_WORDS.items() for word in words.split()}

_PREFIXES = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3, "t": 1e6}
MBPS_PER_UNIT: Units = {
    prefix + unit: mbps
    for prefix, mbps in _PREFIXES.items()
    for unit in ("bps", "b/s", "b_s", "bit/s", "bit_s", "bits/s", "bit/sec", "bits/sec", "bit")
    if prefix or unit != "bit"
} | {  # only the capital B tells bytes from bits
    spelled + unit: 8 * mbps
    for prefix, mbps in _PREFIXES.items()
    for spelled in (prefix, prefix.upper())
    for unit in ("B/s", "Bps")
}

MAX_HEADING_LENGTH = 300  # longer text is prose, and slow to match
MAX_NOTE_LENGTH = 2000  # a paragraph

_UNIT = r"(?P<unit>[^\W\d_]+(?:/[a-z]+|_s)?)"
_BRACKETED = re.compile(rf"\s*[(\[]\s*(?:in\s+)?{_UNIT}\.?\s*[)\]]", re.IGNORECASE)
_TRAILING = re.compile(rf"(?:^|[\s_,/:-]+)(?:in[\s_])?(?={_UNIT}\.?$)", re.IGNORECASE)
_IN_PROSE = re.compile(rf"(?P<lead>\d\s*|[(\[,]\s*|\b(?:in|en|units?:?)\s+)?{_UNIT}", re.IGNORECASE)
_ALSO_A_WORD = re.compile(r"us|ns|s|sec|second", re.IGNORECASE)
TIMED = r"rtt|laten|ping|delay|time|trip"
_SPLIT_PREFIX = re.compile(r"\b(milli|mi[ck]ro|nano)[ -](?=se[ckg])", re.IGNORECASE)
_SPELLED_RATE = re.compile(
    r"\b(?=[kmgt])(.)(?:ilo|ega|iga|era)?bits?(?: per |/)s(?:ec(?:ond)?)?\b", re.I
)


def factor_of(unit: str, units: Units) -> float | None:
    return units.get(unit) or units.get(unit.lower())


def _in_one_word(text: str) -> str:
    """With `micro-seconds` and `gigabits per second` spelled as the tables here have them."""
    return _SPELLED_RATE.sub(r"\1bit/s", _SPLIT_PREFIX.sub(r"\1", text))


def split_unit(heading: str, units: Units, *, bracketed: bool = False) -> tuple[str, float | None]:
    """A heading without its unit, and that unit's factor: `rtt (µs)`, `rtt_us` or `µs` alone."""
    if len(heading) > MAX_HEADING_LENGTH:
        return heading, None
    written, heading = heading, _in_one_word(heading)
    for found in _BRACKETED.finditer(heading):
        rest = heading[: found.start()] + heading[found.end() :]
        if factor := _meant_as_unit(found["unit"], rest, units, glued=found[0][0] == "("):
            return rest.strip(), factor
    for found in () if bracketed else _TRAILING.finditer(heading):
        rest = heading[: found.start()]
        if factor := _meant_as_unit(found["unit"], rest, units, glued=False):
            return rest, factor
    return written, None


def _meant_as_unit(unit: str, rest: str, units: Units, *, glued: bool) -> float | None:
    """`RTT (US)` is in microseconds, but `Latency (US)` is a country's, and `site(s)` a plural."""
    doubtful = unit in ("US", "NS", "MS") or (glued and unit.lower() == "s" and rest)
    if unit in ("US", "NS") and not rest.isupper():
        return None
    return None if doubtful and not re.search(TIMED, rest, re.I) else factor_of(unit, units)


def units_named(notes: Iterable[str], units: Units) -> dict[float, str]:
    """By factor, the units that titles and notes name. `Every 5 s` is an amount, and names none."""
    named = {}
    for note in (_in_one_word(each[:MAX_NOTE_LENGTH]) for each in notes):
        for found in _IN_PROSE.finditer(note):
            unit, lead = found["unit"], found["lead"] or ""
            if lead[:1].isdigit() or unit in ("US", "NS") or not (factor := factor_of(unit, units)):
                continue
            ends_a_phrase = re.match(r"\s*($|[^\w\s-])", note[found.end() :])
            plural = lead == "(" and note[: found.start()][-1:].isalpha() and unit == "s"
            if _ALSO_A_WORD.fullmatch(unit) and not (lead and ends_a_phrase and not plural):
                continue
            if lead or factor_of(unit, MS_PER_UNIT) != MS_PER_UNIT["s"]:  # not `a few seconds`
                named[factor] = unit
    return named


def duration_text(seconds: float) -> str:
    for unit, size_s in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size_s:
            return f"{round(seconds / size_s, 1):,g} {unit}"
    return f"{seconds:.3g} s"

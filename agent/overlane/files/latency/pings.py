"""Latency from the saved output of ping (Linux, macOS, BusyBox, Windows) and fping."""

import re
from collections import defaultdict
from dataclasses import dataclass, field

from overlane.errors import InputError
from overlane.files.latency.samples import Samples, quoted
from overlane.files.text import MAX_NUMBER_LENGTH

LINES_SAMPLED = 100  # to tell such output from a table
CHARACTERS_MATCHED = 300  # of a line, except for fping's list of times
UNDER_ONE_MS = 0.5  # for Windows's `time<1ms`
LEAST_MS = 0.001  # a reply that is rounded to 0 was still measured

_MS = r"(?P<ms>\d+(?:[.,]\d+)?)"
# As `ping -D` and `--apple-time` write it, or `date` and `ts` in a pipe.
_STAMP = re.compile(
    r"^\s*(\[\d+\.\d+\] |\[?([A-Z][a-z]{2} +|[\d/-]+[ T]+){0,4}\d\d:\d\d:\d\d(\.\d+)?"
    r"(Z|[+-][\d:]{4,5}| [AP]M)?( [A-Z]{3,4}(?= \d{4}|:))?( \d{4})?\]?:?( - | |$))?"
)
_ADDRESS = r"\d+(?:\.\d+){3}|[0-9a-f]*:[0-9a-f:%.]+"

_PING_START = re.compile(
    r"PING6?\(.* --> (?P<a>\S+)|PING (?P<b>[^\s(]+) ?\(.*\bdata\b"
    # Windows, in any language: the target, and later the size of the probes.
    rf"|(?i:(?=.*ping).*?\s(?:(?P<c>\S+) \[(?:{_ADDRESS})\]|(?P<d>{_ADDRESS})) .*\b\d+ \D+:$)"
)
_PING_REPLY = re.compile(
    rf"(?:\d+ bytes from|Reply from|Antwort von|R\S+ (?:de|desde|da|van)) (?P<host>\S+?)[:,]? "
    rf".*\b[^\W\d]+(?P<sign>[=<]){_MS} ?ms\b(?!.*DUP!)"
)
_PING_END = re.compile(r"--- (?P<host>\S+) ping6? statistics ---")
_PING_MEAN = re.compile(rf"(?:(?:rtt|round-trip) min/avg/\S+ = [\d.,]+/|Minimum = .*, \w+ = ){_MS}")

_HOST = r"(?P<host>[^\s,;|]+)(?: \(\S+\))?"  # with -A and -n, the address follows the name
_FPING_REPLY = re.compile(rf"{_HOST} +: \[\d+\], (?:\d+ bytes, {_MS} ms|timed out)")
_FPING_MEAN = re.compile(rf"{_HOST} +: xmt/rcv/%\w+ = \S+(?:.* min/avg/max = [\d.]+/{_MS})?")
_FPING_ALIVE = re.compile(rf"{_HOST} is (?:alive(?: \({_MS} ms\))?|unreachable)")
_FPING_ELAPSED = re.compile(rf"{_HOST} \({_MS} ms\)$")
_FPING_TIMES = re.compile(rf"{_HOST}\s+:(?P<times>(?:\s+(?:\d+(?:\.\d*)?|-))+)$")
_ASIDE = re.compile(r"[$#>%] |.*\bfping\b|ICMP |\d[\d.]* [a-zA-Z]|\S+: [A-Za-z]")

_SURE = (_PING_START, _PING_REPLY, _PING_END, _FPING_REPLY, _FPING_MEAN, _FPING_ALIVE)


@dataclass
class _Run:
    """The probes of one target. A summary serves only where the replies were not saved."""

    host: str
    replies_ms: list[float] = field(default_factory=list)
    summary_ms: list[float] = field(default_factory=list)


def is_ping_output(text: str) -> bool:
    first = text.split("\n", LINES_SAMPLED)[:LINES_SAMPLED]
    lines = [line for each in first if (line := _bare(each[:CHARACTERS_MATCHED]))]
    if any(pattern.match(line) for line in lines for pattern in _SURE):
        return True
    # A table's title could look like these, so they must be most of the file.
    listing = [bool(_FPING_TIMES.match(x) or _FPING_ELAPSED.match(x)) for x in lines]
    others = [x for x, fits in zip(lines, listing, strict=True) if not (fits or _ASIDE.match(x))]
    return sum(listing) > len(others)


def read_pings(text: str, samples: Samples, source: str, target: str | None) -> None:
    """`target` replaces the name or address that was probed."""
    lines = [_bare(line) for line in text.split("\n")]
    times_ms: dict[str, list[float]] = defaultdict(list)
    for run in (*_ping_runs(lines), *_fping_runs(lines, samples)):
        times_ms[run.host] += run.replies_ms or run.summary_ms
    if not any(times_ms.values()):
        why = "its replies have no times" if " bytes from " in text else "nothing replied"
        why = "fping prints them with -e, -c or -C" if " is alive" in text else why
        raise InputError(f"{samples.source}: the file holds no round trips; {why}")
    if target and len(times_ms) > 1:
        raise InputError(f"{samples.source}: `to` names one target, but it has {quoted(times_ms)}")
    samples.unit = "ms"
    try:
        for host, each in times_ms.items():
            a, b = samples.add_place(source), samples.add_place(target or host)
            for rtt_ms in each:
                samples.add_rtt(a, b, max(rtt_ms, LEAST_MS))
    except ValueError as error:
        raise InputError(f"{samples.source}: {error}") from None
    if silent := [host for host, each in times_ms.items() if not each]:
        cause = f"no reply came from {quoted(silent)}, which counts as not measured"
        samples.warnings.append(f"{samples.source}: {cause}")


def _bare(line: str) -> str:
    return _STAMP.sub("", line.replace("\xa0", " ")).strip()


def _time_ms(found: re.Match[str]) -> list[float]:
    return [float(found["ms"][:MAX_NUMBER_LENGTH].replace(",", "."))] if found["ms"] else []


def _ping_runs(lines: list[str]) -> list[_Run]:
    runs: list[_Run] = []
    started = ended = False  # whether the last run has its first line, and its statistics
    for line in (line[:CHARACTERS_MATCHED] for line in lines):
        if found := _PING_REPLY.match(line):
            if not runs or ended or (not started and runs[-1].host != found["host"]):
                runs.append(_Run(found["host"]))
                started = ended = False
            runs[-1].replies_ms += [UNDER_ONE_MS] if found["sign"] == "<" else _time_ms(found)
        elif found := _PING_START.match(line):
            runs.append(_Run(next(filter(None, found.groups()))))
            started, ended = True, False
        elif found := _PING_END.match(line):
            if not runs or ended:
                runs.append(_Run(""))
            runs[-1].host, ended = found["host"], True  # macOS's ping6 has the name only here
        elif runs and (found := _PING_MEAN.match(line)):
            runs[-1].summary_ms = _time_ms(found)
    return runs


def _fping_runs(lines: list[str], samples: Samples) -> list[_Run]:
    runs: list[_Run] = []
    unfinished: dict[str, _Run] = {}  # fping probes its targets in turn
    for number, line in enumerate(lines, 1):
        start = line[:CHARACTERS_MATCHED]
        if found := _FPING_REPLY.match(start):
            unfinished.setdefault(found["host"], _Run(found["host"])).replies_ms += _time_ms(found)
            continue
        if found := _FPING_TIMES.match(line):
            summary_ms = [float(each) for each in found["times"].split() if each != "-"]
        elif found := (
            _FPING_MEAN.match(start) or _FPING_ALIVE.match(start) or _FPING_ELAPSED.match(start)
        ):
            summary_ms = _time_ms(found)
        elif re.match(rf"{_HOST}\s+:\s+[\d-]", start):
            cause = f"expected fping's times, such as `paris : 12.1 - 12.4`, got {line!r:.60}"
            raise InputError(f"{samples.source}: line {number}: {cause}")
        else:
            continue
        runs.append(unfinished.pop(found["host"], _Run(found["host"])))
        runs[-1].summary_ms = summary_ms
    return [*runs, *unfinished.values()]

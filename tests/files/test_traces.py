from datetime import UTC, datetime, timedelta, timezone

import pytest

from overlane.errors import InputError
from overlane.files.traces import TraceFormat, read_trace

START = datetime(2030, 3, 1, 22, tzinfo=UTC)  # both 01/03 and 02/03 could have the month first
TIMES = [START + timedelta(hours=3 * n) for n in range(8)]
COUNTS = [12, 0, 950, 1200, 7, 33, 10844, 5]
EDGES_S = [START.timestamp() + 10_800 * n for n in range(9)]
FROM_ZERO_S = [10_800 * n for n in range(9)]


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **given):
        (path := tmp_path / "t.csv").write_bytes(text.encode(encoding))
        return read_trace(path, TraceFormat(**given))

    return read


def table(header, row):
    rows = (row(n, t, c) for n, (t, c) in enumerate(zip(TIMES, COUNTS, strict=True)))
    return "\n".join([header, *rows]) + "\n"


PLAIN = table("timestamp,value", lambda n, t, c: f"{t:%F %T},{c}")
HEADER, *ROWS = PLAIN.splitlines()


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%MZ",
        "%Y-%m-%dT%H:%M:%S.000+00:00",
        "%Y-%m-%d %H:%M:%S +0000 UTC",
        "%Y%m%dT%H%M%SZ",
        "%Y%m%d%H%M",
        "%Y%m%d%H",
        "%Y/%m/%d %H:%M",
        "%d/%m/%Y %H:%M",
        "%m/%d/%Y %H:%M",
        "%m/%d/%y %I:%M %p",
        "%d/%m/%y %H:%M",
        "%y-%m-%d %H:%M",
        "%d.%m.%Y %H:%M:%S",
        "%d-%b-%y %H:%M",
        "%B %d, %Y at %I %p",
        "%a, %d %b %Y %H:%M:%S GMT",
        "%a %b %d %H:%M:%S UTC %Y",
        "%d/%b/%Y:%H:%M:%S +0000",
    ],
)
def test_dates_in_any_form(read, form):
    assert read(table("when,n", lambda n, t, c: f'"{t:{form}}",{c}')) == (EDGES_S, COUNTS, ())


def local(time):
    return time.astimezone(timezone(-timedelta(hours=3, minutes=30))).isoformat()


@pytest.mark.parametrize(
    "text",
    [
        table("time,n", lambda n, t, c: f"{local(t)},{c}"),
        table("time,n", lambda n, t, c: f"{t + timedelta(hours=1):%F %T} CET,{c}"),
        table("Time,Value", lambda n, t, c: f"{t.timestamp():.0f},{c}"),
        table('"Time","sum(x)"', lambda n, t, c: f"{t.timestamp() * 1000:.0f},{c}"),
        table("a,b", lambda n, t, c: f"{c},{t.timestamp():.3f}"),
        table("time,n", lambda n, t, c: f"{t.timestamp() / 86400 + 25569:.8f},{c}"),
        table("date,time,n", lambda n, t, c: f"{t:%d/%m/%Y,%H:%M},{c}"),
        table("date,time,n", lambda n, t, c: f"{f'{t:%F}' * (n < 2)},{t:%I:%M %p},{c}"),
        table("date,hour,n", lambda n, t, c: f"{t:%F},{t.hour},{c}"),
        table("year,month,day,hour,n", lambda n, t, c: f"{t:%Y,%m,%d,%H},{c}"),
        table("time,hour,weekday,n", lambda n, t, c: f"{t:%F %T,%H,%w},{c}"),
        table("end,start,n", lambda n, t, c: f"{t + timedelta(hours=3):%F %T},{t:%F %T},{c}"),
        table("n,time", lambda n, t, c: f"{c},{t:%F %T}"),
        table(",time,n", lambda n, t, c: f"{n},{t:%F %T},{c}"),
        table("time,n", lambda n, t, c: f"{n + 1},{t:%F %T},{c}"),
        table("time,site,errors,arrivals", lambda n, t, c: f"{t:%F %T},paris,{n},{c}"),
        table("time n", lambda n, t, c: f"{t:%F %T} {c}"),
        table("time,n", lambda n, t, c: f'{t:%F %T},"{c:,}"'),
        table("time;n", lambda n, t, c: f"{t:%F %T};{c:,}".replace(",", ".")),
        table("time;n", lambda n, t, c: f"{t:%d.%m.%Y %H:%M};{c},0"),
        "\n".join(ROWS),
        "\n".join([HEADER, *ROWS[::-1]]),
        "\n".join([HEADER, *ROWS[1::2], *ROWS[::2]]),
        "\n".join([HEADER, *ROWS[:4], HEADER, *ROWS[4:]]),
        f"Lanes\nExported,2030-04-01\n\n{PLAIN}",
        f"{PLAIN}Total,{sum(COUNTS)}\n",
        f"{PLAIN}Yhteensä,{sum(COUNTS)}\n",
        f"{PLAIN},{sum(COUNTS)}\n",
        f"{PLAIN}Peak,10844\nMedian,22\nStd. dev.,3700\np95,7000\nMoyenne,1631\n",
        table("Row number,time,calls", lambda n, t, c: f"{n + 1},{t:%F %T},{c}") + "9,Max,10844",
        table("N°,time,calls", lambda n, t, c: f"{n + 501},{t:%F %T},{c}"),
        table("Jahr;Monat;Tag;Stunde;Anrufe", lambda n, t, c: f"{t:%Y;%m;%d;%H};{c}"),
        table("Calls:\n\n| time | **n** |\n|:--|--:|", lambda n, t, c: f"| {t:%F %T} | `{c}` |"),
        table(" time | n\n------+---", lambda n, t, c: f" {t:%F %T} | {c}") + "(8 rows)\n",
    ],
)
def test_tables_in_any_layout(read, text):
    assert read(text) == (EDGES_S, COUNTS, ())


def test_a_year_and_a_month(read):
    trace = read("year,month,calls\n2029,12,5\n2030,1,7\n,2,6\n")
    assert trace.times_s[1] == datetime(2030, 1, 1, tzinfo=UTC).timestamp()
    assert (trace.arrivals, trace.warnings) == ([5, 7, 6], ())


def test_a_spreadsheets_unicode_text(read):
    assert read(PLAIN.replace(",", "\t").replace("\n", "\r\n"), "utf-16") == (EDGES_S, COUNTS, ())


@pytest.mark.parametrize(
    "text",
    [
        table("time,n", lambda n, t, c: f"{10_800 * n},{c}"),
        table("time_s,requests_per_row", lambda n, t, c: f"{10_800 * n},{c}"),
        table("n,hour", lambda n, t, c: f"{c},{3 * n}"),
        table("Time (min),n", lambda n, t, c: f"{180 * n},{c}"),
        table("elapsedMs,n", lambda n, t, c: f"{10_800_000 * n},{c}"),
        table("time,n\n[min],-", lambda n, t, c: f"{180 * n},{c}"),
        table("time,n\n,-", lambda n, t, c: f"{10_800 * n},{c}"),
        table("day,n", lambda n, t, c: f"{n / 8},{c}"),
        table("time,n", lambda n, t, c: f"{3 * n} h,{c}"),
        table("time,n", lambda n, t, c: f"{3 * n}:00:00,{c}"),
        table("a,b", lambda n, t, c: f"{c},{10_800 * n}"),
    ],
)
def test_times_from_zero(read, text):
    trace = read(text)
    assert trace == (FROM_ZERO_S, COUNTS, ()) and not trace.dated


@pytest.mark.parametrize(
    "text",
    [
        table("time,n", lambda n, t, c: f"{t:%H:%M},{c}"),
        table("hour,n", lambda n, t, c: f"{t.hour},{c}"),
        table("day,hour,n", lambda n, t, c: f"{t.day - 1},{t.hour},{c}"),
        table("day,time,n", lambda n, t, c: f"{t.day - 1},{t:%H:%M},{c}"),
    ],
)
def test_times_of_day_run_past_midnight(read, text):
    assert read(text) == ([79_200 + s for s in FROM_ZERO_S], COUNTS, ())


def test_dates_alone_need_a_day_above_twelve_or_a_key(read):
    text = "date,n\n01/02/2030,5\n02/02/2030,6\n03/02/2030,7\n"
    with pytest.raises(InputError, match=r"line 4: .*'03/02/2030'.*`day_first: true`"):
        read(text)
    february_s = datetime(2030, 2, 1, tzinfo=UTC).timestamp()
    assert read(text, day_first=True).times_s == [february_s + 86_400 * n for n in range(4)]
    assert read(text, day_first=False).times_s[1] == february_s + 86_400
    assert read(text + "13/02/2030,1\n").times_s[:2] == [february_s, february_s + 86_400]


def test_the_keys_settle_what_is_in_doubt(read):
    text = "t;in;out\n0;1,500;2\n1;2,250;3\n"
    with pytest.raises(InputError, match="choose one of 'in', 'out' with `column`"):
        read(text)
    with pytest.raises(InputError, match="no column is named 'outs'; did you mean 'out'"):
        read(text, column="outs")
    with pytest.raises(InputError, match=r"line 2: '1,500' could .*`decimal_mark"):
        read(text, column="in")
    assert read(text, column="in", decimal_mark=",", time_unit="h") == (
        [0, 3600, 7200],
        [1.5, 2.25],
        (),
    )
    assert read(text, column="in", decimal_mark=".").arrivals == [1500, 2250]


@pytest.mark.parametrize(
    ("rows", "times_s", "arrivals", "warning"),
    [
        ("0,1 60,2 120,3 900,4", [0, 60, 120, 900, 960], [1, 2, 3, 4], "line 4 is spread over 13"),
        ("0,1 60,2 60,3 120,4", [0, 60, 120, 180], [1, 5, 4], "line 4 has a time that came"),
        ("0, 60,NaN 120,0.5", [0, 60, 120, 180], [0, 0, 0.5], "line 2 and 1 more have no count"),
        ("0,5 1,7 2,5", [0, 1, 2, 3], [5, 7, 5], "read as seconds"),
    ],
)
def test_what_is_assumed_draws_a_warning(read, rows, times_s, arrivals, warning):
    trace = read("time,n\n" + rows.replace(" ", "\n"))
    assert trace[:2] == (times_s, arrivals)
    assert len(trace.warnings) == 1 and warning in trace.warnings[0]


def test_a_space_between_thousands_parts_no_columns(read):
    assert read("time,n\n0,1 200\n300,2 000\n") == ([0, 300, 600], [1200, 2000], ())


def test_a_time_of_day_that_is_given_twice_counts_once(read):
    trace = read("when,time,n\n2030-01-01 00:00,00:00,1\n2030-01-01 00:30,00:30,2\n")
    assert trace.times_s[1] - trace.times_s[0] == 1800


def test_rates_and_counters_draw_a_warning(read):
    assert "`scale` converts" in read("time,req/s\n0,5\n60,4").warnings[0]
    assert "never falls" in read("time,lanes_total\n0,5\n60,9").warnings[0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time,n\n", "it has no rows"),
        ("time,n\n0,5\n", "at least two times"),
        ("time,min,max\n0,1,2\n60,1,3\n", "choose one of 'min', 'max'"),
        ("date,time,n\n2030-01-01,0030,1\n2030-01-01,0100,2\n", "'time' names no unit"),
        ("n\n5\n6\n", "lacks a time or a count"),
        ("time\n2030-01-01\n2030-01-02\n", "no column holds counts"),
        ("time,n\n0,5\n60,-1\n", "line 3: expected a count of 0 or more"),
        ("time,n\n0,5\n60,many\n", "line 3: expected a number, got 'many'"),
        ("time,n\n0,5\n,6\n120,1\n", "line 3: it has no time"),
        ("time,n\n0,5\n60,1,200\n", "line 3: it has more cells .* in quotes"),
        ("time,n\n0,5\n1900000000,1\n1900000060,1\n", "line 2: its time is years from"),
        ("time,n\n2030-02-28,5\n2030-02-30,1\n", "line 3: there is no such date"),
        ("time,n\n13/01/2030,5\n14/01/2030,5\n01/15/2030,1\n", "line 4: .* with the day first"),
        ("time,n\n2030-02-28 10:00,5\n2030-02-28 10:61,1\n", "line 3: expected a time"),
        ("time,n\n2030-02-28 10:00,5\n11:00,1\n", "line 3: '11:00' has no date"),
        ("time,n\nnoon,5\nlater,1\n", "line 2: expected a time"),
        ("time,n\n2030-02-28 10:00 IST,5\n2030-02-28 11:00 IST,1\n", "line 2: expected a time"),
    ],
)
def test_errors_name_the_cause(read, text, cause):
    with pytest.raises(InputError, match=f"t.csv: .*{cause}"):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        table("date;time;n", lambda n, t, c: f"{t:%d/%m/%y;%I:%M %p};{c},5"),
        table("day,hour,n", lambda n, t, c: f"{t.day},{t.hour},{c}"),
    ],
)
def test_a_damaged_trace_is_read_or_refused(tmp_path, damaged, text):
    refused = 0
    for data in damaged(text, 400):
        (path := tmp_path / "t.csv").write_bytes(data)
        try:
            times_s, arrivals, _ = read_trace(path)
        except InputError:
            refused += 1
        else:
            assert times_s == sorted(times_s) and len(times_s) == len(arrivals) + 1
    assert 0 < refused < 400

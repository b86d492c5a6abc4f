"""Latency tables as programs export and print them."""

import shutil
import subprocess

import pytest

from overlane.errors import InputError
from tests.files.problems import HOME

DRAWN = {
    "markdown": "| | paris | oslo |\n|:--|:-:|--:|\n| home | 12 | 35 |\n",
    "no borders": "from | paris | oslo\n--- | --- | ---\nhome | 12 | 35\n",
    "markup": "| *To* | [paris](http://a/b_c) | `oslo`[^1] |\n|-|-|-|\n"
    "| __home__ | **12**<sup>2</sup> | ~~90~~ 35&nbsp;ms |\n",
    "prose": "# Delays\n\nMeasured in May, every 5 seconds; ask us.\nUse a | b.\n\n"
    "| from | to | rtt |\n|---|---|---|\n| home | paris | 12 |\n\n| home | oslo | 35 |\n"
    "See also, below.\n\n---\n\n- one, 2\n",
    "beside another": "| Who | What |\n|---|---|\n| ops | links |\n\n"
    "| | paris | oslo |\n|---|---|---|\n| home | 12 | 35 |\n",
    "psql": "      | paris | oslo \n------+-------+------\n home |    12 |   35\n(1 row)\n",
    "mysql": "mysql> select a || b;\n+------+-------+-----+\n| src  | dst   | rtt |\n"
    "+------+-------+-----+\n| home | paris |  12 |\n| home | oslo  |  35 |\n"
    "+------+-------+-----+\n2 rows in set (0.01 sec)\n",
    "grid": "+--+--+--+\n| |paris|oslo|\n+====+==+==+\n|home|12|35|\n+--+--+--+\n",
    "duckdb": "┌───┬───┬───┐\n│ at │ paris │ oslo │\n│ varchar │ int32 │ double │\n"
    "├───┼───┼───┤\n│ home │ 12 │ 35.0 │\n└───┴───┴───┘\n",
    "org": "|      | paris | oslo |\n|------+-------+------|\n| home | 12 | 35 |\n",
    "underlined": "      paris    oslo\n----  -----  ------\nhome     12   35 ms\n",
    "rst": "====  =====  ====\nat    paris  oslo\n====  =====  ====\nhome  12     35\n"
    "====  =====  ====\n\nFrom the network team.\n",
    "one rule": "site paris oslo\n---------------\nhome 12 35\n",
}
EXTRAS = [
    "id,site,paris,oslo\n501,home,12,35\n",
    ",site,paris,oslo\n0,home,12,35\n",
    "Unnamed: 0,,paris,oslo\n0,home,12,35\n",
    "No.;Von;paris;oslo\n1;home;12;35\n;Mittelwert;12;35\n",
    "#,site,paris,oslo\n1,home,12,35\nMax,,12,35\n",
    "site,#,paris,oslo\nhome,1,12,35\n",
    "site,country,paris,oslo\nhome,France,12,35\n",
    ",paris,oslo,Avg.,MIN,Peak,p95,StdDev\nhome,12,35,23.5,12,35,34,16\n",
    ",paris,oslo,Max\nhome,12,35,35\nMax,12,35,35\nStd. dev.,0,0,\nMean (ms),12,35,\n",
    ",from,to,rtt\n0,home,paris,12\n1,home,oslo,35\n2,Median,,23.5\n",
    "Von;Nach;Latenz\nhome;paris;12\nhome;oslo;35\n",
    *(f"{x},paris,oslo\nhome,12,35\n" for x in ("from east-us", "Latency US", "RTT over 60 s")),
    "from,to,pings,avg_ms\nhome,paris,100,12\nhome,oslo,100,35\n",
    "Time,From,To,Duration (ms)\n1,home,paris,12\n2,home,oslo,35\n",
    "from,to,value,metric\nhome,paris,12,rtt\nhome,paris,1,jitter\nhome,oslo,35,rtt\n",
    '"paris" "oslo"\n"home" 12 35\n',
    ",rtt,rtt\ndst,paris,oslo\nsrc,,\nhome,12,35\n",
    "    src    dst  rtt\n0  home  paris   12\n1  home   oslo   35\n",
    "> | | paris | oslo |\n> |---|---|---|\n> | home | 12 | 35 |\n",
    "| | **paris** | **oslo** |\n| **home** | 12 | 35 |\n",
    "from,to,delays\nhome,paris,12\nhome,oslo,35\n",
]


@pytest.mark.parametrize("text", [*DRAWN.values(), *EXTRAS], ids=[*DRAWN, *EXTRAS])
def test_what_surrounds_the_round_trips_is_no_place(latency_from, text):
    latency = latency_from(text)
    assert (latency.rtt_ms, latency.warnings) == (HOME, ())


@pytest.mark.parametrize("mode", ["box", "column", "markdown", "table", "list", "tabs"])
def test_what_sqlite_prints(latency_from, mode):
    if not shutil.which("sqlite3"):
        pytest.skip("sqlite3 is not installed")
    query = "select 'New York' site, 12 paris, 35.5 oslo union all select 'rome', 7, 9"
    text = subprocess.check_output(["sqlite3", "-header", f"-{mode}", ":memory:", query])
    rtt_ms = latency_from(text).rtt_ms
    assert (rtt_ms["paris"], rtt_ms["oslo"]["New York"]) == ({"New York": 12, "rome": 7}, 35.5)


@pytest.mark.parametrize(
    ("heading", "per_ms"),
    [
        *((x, 1e3) for x in ("rtt (µs)", "RTT [μs]", "RTT (US)", "usec", "rtt_us", "rttUs")),
        *((x, 1e3) for x in ("Latency in microseconds", "RTT (usec) avg", "rtt/µs", "rttus")),
        *((x, 1e3) for x in ("RTT in micro-seconds", "rtt_us_mean", "rtt us (median)")),
        *((x, 1e6) for x in ("ns", "latency_ns", "Round-trip time (nanoseconds)")),
        *((x, 1e-3) for x in ("seconds", "RTT(s)", "ping, sec", "Latenz (Sekunden)")),
        *((x, 1) for x in ("RTT (ms)", "rtts", "Pings", "Milliseconds", "RTT in milli seconds")),
    ],
)
def test_a_heading_names_the_unit(latency_from, heading, per_ms):
    near, far = 12 * per_ms, 35 * per_ms
    for text in (
        f'"{heading}",paris,oslo\nhome,{near},{far}\n',
        f'from,to,"{heading}"\nhome,paris,{near}\nhome,oslo,{far}\n',
    ):
        latency = latency_from(text)
        assert (latency.rtt_ms["home"], latency.warnings) == (pytest.approx(HOME["home"]), ())


@pytest.mark.parametrize(
    "text",
    [
        ",paris (us),oslo [s]\nhome,12000,0.035\n",
        "site,paris_usec,oslo_usec\nhome,12000,35000\n",
        ",paris,oslo\nhome (µs),12000,35000\n",
        ",paris,oslo\nunit,us,ms\nhome,12000,35\n",
        "from,to,rtt\n,,(us)\nhome,paris,12000\nhome,oslo,35000\n",
        "from,to,value,unit\nhome,paris,12000,us\nhome,oslo,0.035,s\n",
        "RTT (us),paris,oslo\nhome,12 ms,35000000 ns\n",
        "from \\ to (µs),paris,oslo\nhome,12000,35000\n",
        "id,site (us),paris,oslo\n1,home,12000,35000\n",
        "Site(s),paris,oslo\nhome,12,35\n",
        "Region (US),paris,oslo\nhome,12,35\n",
    ],
)
def test_units_elsewhere_in_the_table(latency_from, text):
    latency = latency_from(text)
    assert (latency.rtt_ms["home"], latency.warnings) == (pytest.approx(HOME["home"]), ())


@pytest.mark.parametrize(
    "text",
    [
        "Round trips in microseconds\n\n,paris,oslo\nhome,12000,35000\n",
        "# unit: us\nsite paris oslo\nhome 12000 35000\n",
        "| |paris|oslo|\n|-|-|-|\n|home|0.012|0.035|\n\nAll figures are in seconds.\n",
    ],
)
def test_a_unit_in_the_text_around_is_used_with_a_warning(latency_from, text):
    latency = latency_from(text)
    assert latency.rtt_ms["home"] == pytest.approx(HOME["home"])
    assert "as the text around the table says" in latency.warnings[0]


def test_one_way_delays_draw_a_warning(latency_from):
    assert "not doubled" in latency_from("One-way delay,paris\nhome,6\n").warnings[0]


def test_values_that_look_like_microseconds_draw_a_warning(latency_from):
    assert "looks like microseconds" in latency_from(",a,b\nc,12000,35000\n").warnings[0]


@pytest.mark.parametrize(
    "names", [("NO", "ID", "SE"), ("max", "min", "a"), ("east-us", "west-us"), ("p94", "p95")]
)
def test_places_with_the_names_of_other_things(latency_from, names):
    rows = [[a, *("0" if a == b else "7" for b in names)] for a in names]
    text = "\n".join(",".join(row) for row in [["", *names], *rows])
    assert latency_from(text).rtt_ms == {a: {b: 7 for b in names if b != a} for a in names}


def test_a_table_of_one_source_needs_its_name(latency_from):
    for text in ("host,rtt\nparis,12\noslo,35\n", "Host,Min,Avg,Max\nparis,1,12,99\noslo,1,35,99"):
        assert latency_from(text, source="home").rtt_ms == HOME
        with pytest.raises(InputError, match="does not say where it was measured from"):
            latency_from(text)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Moved away\nAsk the team\n", "holds no round trips"),
        ("Dear all, this has moved.\nThanks, ops\n", "holds no round trips"),
        ("| Who | What |\n|---|---|\n| ops | links |\n", "holds no round trips"),
        ("km,paris,oslo\nhome,340,1500\n", "'km' is no round trip"),
        ("Packet loss (%),paris,oslo\nhome,1,2\n", "is no round trip"),
        ("from,to,metric,value\nhome,paris,jitter,1\n", "no metric is a round trip"),
        ("In ms, or µs\n\n,a,b,c\nd,1,2,3\n", "names both ms and µs"),
        ("| |a|\n|-|-|\n|b|1|2|\n", "line 3: expected 1 values"),
        ("| |a|\n|-|-|\n|b|1|\n\n| |a|\n|-|-|\n|b|2|\n", "several tables .* `sheet`"),
    ],
)
def test_what_is_no_table_of_round_trips(latency_from, text, cause):
    with pytest.raises(InputError, match=cause):
        latency_from(text)


def test_damaged_tables_are_read_soundly_or_refused(latency_from, damaged):
    read = 0
    for data in (data for text in (*DRAWN.values(), *EXTRAS) for data in damaged(text, 20)):
        try:
            rtt_ms = latency_from(data).rtt_ms
        except InputError:
            continue
        read += 1
        assert all(0 < x == rtt_ms[b][a] for a, row in rtt_ms.items() for b, x in row.items())
    assert read > 50

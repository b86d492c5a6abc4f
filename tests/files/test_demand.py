"""Demand tables as programs export them."""

import pytest

from overlane.errors import InputError
from tests.files.problems import DEMAND


def read_cleanly(demand):
    assert demand == {name: pytest.approx(row) for name, row in DEMAND.items()}
    assert not demand.warnings


@pytest.mark.parametrize(
    "title",
    ["", "ID", "Id", "No.", "#", "Nr", "row", "Row number", "Unnamed: 0", "index", "N°", "序号"],
)
def test_row_numbers_are_no_consumer(demand_from, title):
    read_cleanly(demand_from(f"{title},slot,west,east\n501,1,10,30\n777,2,20,40\n"))
    read_cleanly(demand_from(f"{title},west,east\n0,10,30\n1,20,40\n"))
    read_cleanly(demand_from(f"{title},consumer,Q1,Q2\n1,west,10,20\n2,east,30,40\n"))
    if title:
        read_cleanly(demand_from(f"slot,west,east,{title}\n1,10,30,8\n2,20,40,9\n"))


@pytest.mark.parametrize(
    ("label", "of_consumers", "of_slots"),
    [
        *((x, (40, 60), (30, 70)) for x in ("Total", "SUM", "Grand Total", "Gesamt", "EU total")),
        *((x, (20, 30), (15, 35)) for x in ("Avg.", "mean", "Median", "Moyenne", "Average (Mb/s)")),
        *((x, (30, 40), (20, 40)) for x in ("Max", "PEAK", "Daily maximum", "Máximo", "Peak:")),
        ("Min", (10, 20), (10, 30)),
        *((x, (14, 14), (7, 7)) for x in ("StdDev", "Std. dev.", "p95", "95th percentile")),
    ],
)
def test_summaries_are_no_demand(demand_from, label, of_consumers, of_slots):
    (a, b), (c, d) = of_consumers, of_slots
    for text in (
        f"slot,west,east,{label}\n1,10,30,{a}\n2,20,40,{b}\n",
        f"slot,west,east\n1,10,30\n2,20,40\n{label},{c},{d}\n",
        f"west,{label},east\n10,{a},30\n20,{b},40\n",
        f"consumer,Q1,Q2,{label}\nwest,10,20,{c}\neast,30,40,{d}\n{label},{a},{b},\n",
        f"consumer,slot,mbps\nwest,1,10\nwest,2,20\neast,1,30\neast,2,40\n{label},1,{a}\n",
        f"id,year,month,west,east\n1,2030,1,10,30\n2,2030,2,20,40\n{label},,,{c},{d}\n",
    ):
        read_cleanly(demand_from(text))


@pytest.mark.parametrize(
    "text",
    [
        "month,year,west,east\n1,2026,20,40\n12,2025,10,30\n",
        "Year,Month,Day,Hour,Min,west,east\n2030,1,31,23,30,10,30\n2030,2,1,0,0,20,40\n",
        "Date,Time (UTC),west,east\n2030-01-31,23:00,10,30\n,23:30,20,40\n",
        "Jahr;Monat;west;east\n2030;Mai;10;30\n;Juni;20;40\n",
        "date,weekday,west,east\n2030-01-31,Thu,10,30\n2030-02-01,Fri,20,40\n",
        "Hour of day,west,east\n0,10,30\n1,20,40\n",
        "slot_id,west,east\n7,10,30\n9,20,40\n",
        "start,end,west,east\n00:00,01:00,10,30\n01:00,02:00,20,40\n",
        ",west,east\n2030-01-31,10,30\n2030-02-01,20,40\n",
        "Row Labels,Sum of west,Sum of east\nJan,10,30\nFeb,20,40\nGrand Total,30,70\n",
        ",Jan,Feb\nwest,10,20\neast,30,40\n",
        "City,1,2\nwest,10,20\neast,30,40\n",
        "region,year,Q1,Q2\nwest,2030,10,20\neast,2030,30,40\n",
        "id,year,month,consumer,mbps\n1,2030,1,west,10\n2,2030,2,west,20\n3,2030,1,east,30\n"
        "4,2030,2,east,40\n",
        "   slot  west  east\n0     1    10    30\n1     2    20    40\n",
        "slot,west,east\n1,10,30\nslot,west,east\n2,20,40\n",
        "slot,west,,east\n1,10,,30\n2,20,,40\n",
        "Forecast:\n\n| Slot | **west** | east |\n|--:|--:|--:|\n| 1 | 10 | 30 |\n| 2 | 20 | 40 |\n"
        "| **Total** | **30** | **70** |\n",
        " slot | west | east\n------+------+-----\n 1 | 10 | 30\n 2 | 20 | 40\n(2 rows)",
        "slot,west (Gb/s),east [kbit/s]\n1,0.01,30000\n2,0.02,40000\n",
        "slot,west_mbps,east_mbps\n1,10,30\n2,20,40\n",
        "slot (Gbps),west,east\n1,0.01,0.03\n2,0.02,40 Mb/s\n",
        "Gb/s,west,east\n1,0.01,0.03\n2,0.02,0.04\n",
        "slot,west,east\n,Gb/s,MB/s\n1,0.01,3.75\n2,0.02,5\n",
        "slot,west,east,unit\n1,10,30,Mb/s\n2,0.02,0.04,Gb/s\n",
        "slot,west,east\n1,10 MBPS,3.75 MB/s\n2,20,40\n",
        "consumer,slot,gbps\nwest,1,0.01\nwest,2,0.02\neast,1,0.03\neast,2,0.04\n",
    ],
)
def test_other_layouts_and_units(demand_from, text):
    read_cleanly(demand_from(text))


@pytest.mark.parametrize(
    "names", [("SE", "NO", "ID"), ("city", "rural"), ("p94", "p95"), ("peak-district", "b", "c")]
)
def test_consumers_with_the_names_of_other_things(demand_from, names):
    rows = (",".join([str(slot), *[str(9 * slot)] * len(names)]) for slot in (1, 2))
    text = "\n".join([",".join(["slot", *names]), *rows]).replace("1,9", "1,3")
    assert tuple(demand_from(text)) == names


@pytest.mark.parametrize(
    "text",
    [
        *(f"{x},west,east\n2030,1,10,30\n2030,2,20,40\n" for x in ("FY,Q", "yr,mo", "Year,Half")),
        "Fiscal Year,iso_week,west,east\n2030,1,10,30\n2030,2,20,40\n",
        *(f"{x},west,east\n7,10,30\n9,20,40\n" for x in ("Hours", "Hour Ending", "unix_time")),
        "start,end,west,east\n0,12,10,30\n12,24,20,40\n",
        *(f"{x},slot,west,east\n501,1,10,30\n777,2,20,40\n" for x in ("Seq No", "ref", "X")),
        "slot,west,east\nday,10,30\nnight,20,40\nPeak,20,40\n",
        "slot,west,east\nwinter,10,30\nsummer,20,40\nOverall,15,35\n",
        "consumer,Q1,Q2\nAll regions,40,60\nwest,10,20\neast,30,40\n",
        "slot,west,east,Count\n1,10,30,2\n2,20,40,2\n",
        "slot,variable,value\n1,west,10\n2,west,20\n1,east,30\n2,east,40\n",
        "Row Labels,Sum of west,Sum of east\n2030,10,30\n2031,20,40\nGrand Total,30,70\n",
        "slot,westGbps,east (gigabits per second)\n1,0.01,0.03\n2,0.02,0.04\n",
    ],
)
def test_other_words_for_times_row_numbers_and_summaries(demand_from, text):
    read_cleanly(demand_from(text))


def test_short_names_do_not_make_id_a_consumer(demand_from):
    assert list(demand_from("id,slot,nyc,lax\n501,1,10,30\n777,2,20,40\n")) == ["nyc", "lax"]


def test_equal_consumers_do_not_summarise_each_other(demand_from):
    assert len(demand_from("slot,west,east,global\n1,10,10,10\n2,20,20,20\n")) == 3


def test_peak_beside_off_peak_is_a_slot(demand_from):
    read_cleanly(demand_from("slot,west,east\nOff-peak,10,30\nPeak,20,40\n"))


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("Demand in Gb/s\n\nslot,west\n1,0.01\n2,0.02\n", "read in Gb/s"),
        ("Tunti,west\n0,10\n1,20\n2,5\n3,5\n", "'Tunti' counts by one, and is read as the slots"),
        ("slot,both,west,east\n1,40,10,30\n2,60,20,40\n", "'both' is read as a consumer, but"),
        ("west,east\n10,30\n20,40\n30,70\n", "slot 3 is read as demand, but is the sum"),
    ],
)
def test_what_is_assumed_draws_a_warning(demand_from, text, warning):
    demand = demand_from(text)
    assert demand["west"][:2] == [10, 20] and warning in demand.warnings[0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("slot,west,east,Max\n1,10,30,7\n", "'Max' .* cannot be confirmed as the max"),
        ("slot,a,b,c,EU total\n1,1,2,4,3\n", "'EU total' would count the demand twice"),
        ("slot,west\n1,10\n2,20\nPeak,25\n", "line 4: 'Peak' would count"),
        ("slot,west\n1,10\n2,20\nKeskiarvo,15\n", "line 4: 'Keskiarvo' is unlike the other slots"),
        ("slot,west,id\n1,10,501\n2,20,777\n", "'id' could number the rows or hold demand"),
        ("Rivi,slot,west\n1,1,10\n2,2,20\n", "'Rivi' could number the rows"),
        ("ID,slot,US,DE\n501,1,10,30\n777,2,20,40\n", "'ID' could number the rows"),
        ("consumer,population,Q1,Q2\nwest,501,10,20\n", "'population' is unlike the other slots"),
        (",a,b\nc,1,2\nd,3,4\n", "title the first column"),
        ("slot,west,unit\n1,10,cats\n", "line 2: expected a unit of bandwidth"),
    ],
)
def test_what_is_in_doubt_is_refused(demand_from, text, cause):
    with pytest.raises(InputError, match=cause):
        demand_from(text)


@pytest.mark.parametrize(
    "text",
    [
        "id,year,month,west,east,Avg\n1,2030,1,10,30,20\n2,2030,2,20,40,30\nMax,,,20,40,30\n",
        ",Q1,Q2 (Gb/s)\nwest,10,20\neast,30,40\n",
        "| consumer | slot | mbps |\n|---|---|---|\n| west | 1 | 10 |\n| west | 2 | 20 |\n",
    ],
)
def test_a_damaged_table_is_read_soundly_or_refused(demand_from, damaged, text):
    refused = 0
    for data in damaged(text, 300):
        try:
            rows = list(demand_from(data).values())
        except InputError:
            refused += 1
        else:
            assert rows and all(len(row) == len(rows[0]) and min(row) >= 0 for row in rows)
    assert 0 < refused < 300

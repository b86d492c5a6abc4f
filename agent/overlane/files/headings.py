"""What the labels of a table say: which rows and columns are statistics, row numbers or times."""

import re
from functools import lru_cache
from unicodedata import combining, normalize

from overlane.files.units import MAX_HEADING_LENGTH, MBPS_PER_UNIT, MS_PER_UNIT, split_unit


def _by_word(groups: dict[str, str]) -> dict[str, str]:
    return {word: name for name, words in groups.items() for word in (name, *words.split())}


# English, and what German, French, Spanish, Italian and other spreadsheets write. No accents.
_STATISTICS = _by_word(
    {
        "sum": "total totals subtotal summe gesamt gesamtergebnis insgesamt somme suma soma somma "
        "tot totale totaal summa razem итого всего сумма 合计 合計 总计 σ",
        "mean": "average averages avg ave mittel mittelwert durchschnitt moyenne promedio media "
        "gemiddelde среднее 平均 平均值 ø",
        "median": "mediane mediana медиана",
        "max": "maximum maximo massimo peak highest spitze pic pointe pico максимум 最大 最大值",
        "min": "minimum minimo lowest минимум 最小 最小值",
        "spread": "std stdev stddev stdevp mdev deviation variance stabw standardabweichung "
        "ecarttype percentile pctl perzentil percentil quantile",
    }
)
_PERCENTILE = re.compile(r"p ?(25|50|75|90|95|98|99([.,_]?9+)?)|\d\d(\.\d+)? ?(%|%ile)|9[059]th")
_QUALIFIERS = (
    "grand sub overall all general row column daily hourly weekly monthly yearly annual standard "
    "st dev th of per the slot slots hour day demand traffic load value rtt latency"
)
_TIMES = _by_word(  # the coarsest first
    {
        "year": "yr fy yyyy jahr annee ano anno jaar год 年",
        "quarter": "qtr quartal trimestre",
        "month": "mth yyyymm yearmonth monat mois mes mese maand месяц 月",
        "week": "wk woche kw semaine semana settimana",
        "date": "yyyymmdd datum fecha дата 日期 日付",
        "day": "tag jour dia giorno dag день 日",
        "weekday": "wochentag dow",
        "period": "semester periode periodo zeitraum interval",
        "time": "timestamp datetime epoch unixtime ts t zeit uhrzeit zeitstempel temps tiempo tijd "
        "время 时间 時刻",
        "hour": "hr stunde heure hora ora uur час",
        "minute": "minuto",
        "second": "",
        "slot": "timeslot step timestep creneau",
    }
)
TIME_PARTS = tuple(dict.fromkeys(_TIMES.values()))
_ROW_NUMBER = re.compile(
    r"|#|№|n[°º]|index|idx|indice|unnamed: ?[\d.]+|level_0|\.\.\.\d+|"
    r"_?(row|record|line|seq|sequence)[ _.]?(id|no|nr|num|number|index|#)|"
    r"s[ ./]+no?|s[lr][ .]*no|serial( no| number)?|lfd[ .]*nr|"
    r"uuid|_id|number|nummer|numero|zeile|ligne|fila|序号|番号|№ п/п"
)
_ROW_NUMBER_OR_NAME = re.compile(
    r"id|no|nr|n|num|row|line|seq|key|pk|pos|item|rank|record|ref|code|x|column1"
)


def plain(label: str) -> str:
    """In lower case, and without accents or a final point or colon."""
    letters = normalize("NFD", label[:MAX_HEADING_LENGTH].casefold())
    return "".join(x for x in letters if not combining(x)).strip().rstrip(".:")


def words_of(label: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label)))


def time_part(word: str) -> str | None:
    """Which of `TIME_PARTS` one of a label's words names."""
    return _TIMES.get(word) or (_TIMES.get(word.removesuffix("s")) if len(word) > 3 else None)


def statistic_in(label: str) -> str | None:
    """`sum`, `mean`, `median`, `max`, `min` or `spread`, if any word of the label names one."""
    return next((_STATISTICS[word] for word in words_of(label) if word in _STATISTICS), None)


@lru_cache(maxsize=4096)  # a long table repeats its labels
def statistic_of(label: str) -> str | None:
    """As `statistic_in`, but only if the label names nothing else, as `Grand total (ms)`."""
    label = split_unit(split_unit(label, MS_PER_UNIT, bracketed=True)[0], MBPS_PER_UNIT)[0]
    text = plain(label)
    if _PERCENTILE.fullmatch(text) or re.sub(r"[\W_]", "", text) in ("ecarttype", "stdev"):
        return "spread"
    found = statistic_in(label)
    numbered = found != "spread" and re.search(r"\d", text)  # `max1` is a host
    others = set(words_of(label)).difference(_STATISTICS, _QUALIFIERS.split())
    return None if numbered or others else found


def numbers_rows(heading: str) -> bool:
    """Whether the heading can only be that of row numbers, as `#` or pandas's `Unnamed: 0`."""
    return bool(_ROW_NUMBER.fullmatch(plain(heading)))


def may_number_rows(heading: str) -> bool:
    """Also true of those that could be names: `NO` and `ID` are countries too."""
    return numbers_rows(heading) or bool(_ROW_NUMBER_OR_NAME.fullmatch(plain(heading)))

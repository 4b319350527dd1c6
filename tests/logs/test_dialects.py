"""A random table, written in a random dialect, must come back as it was."""

import csv
import gzip
import io
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import polars as pl
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.logs import SIX, read

UNITS = {"flow": "L/h", "T": "°C"}
TIME_FORMATS = [
    "{:%Y-%m-%dT%H:%M:%S%z}",
    "{:%Y-%m-%d %H:%M:%S.%f}",
    "{:%d.%m.%Y %H:%M:%S}",
    "{:%d/%m/%y %H:%M:%S}",
    "{:%m/%d/%Y %I:%M:%S %p}",
    "{:%d-%b-%y %H:%M:%S}",
    "{0:%b %d, %Y}|{0:%I:%M:%S %p}",
    "{0:%Y-%m-%d}|{0:%H:%M:%S}",
    "{1}",
    "{1}000",
    "{2:.8f}",
]

NO_READING = (-9999, -9999.9, -9999.99, -9999.999, -9999.9999)
numbers = st.integers(-(10**8), 10**8).map(lambda n: n / 10**4).filter(lambda number: number not in NO_READING)
cells = numbers | st.sampled_from(["", "Bad", "I/O Timeout", "(null)"])
tables = st.dictionaries(st.integers(1, 10 * 86400), st.tuples(cells, cells), max_size=12).map(
    lambda rows: {0: (0.5, 20.25)} | rows
)
dialects = st.fixed_dictionaries(
    {
        "layout": st.sampled_from(["wide", "long", "pairs"]),
        "time": st.sampled_from(TIME_FORMATS),
        "zone": st.sampled_from(["UTC", "Europe/Berlin", "Asia/Kolkata", "America/Chicago"]),
        "spell": st.sampled_from([str, str.upper, str.lower, " {} ".format]),
        "units": st.sampled_from(["none", "in name", "apart"]),
        "decimal": st.sampled_from(".,"),
        "title": st.sampled_from([[], [["Trend export"], []], [["Unit:", "R-101"], ["From:", "2026-03-17"]]]),
        "kind": st.sampled_from(["text", "text", "text", "gzip", "xlsx", "parquet"]),
        "separator": st.sampled_from(",;\t|"),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "newline": st.sampled_from(["\n", "\r\n", "\r"]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    }
)


def time_cells(seconds, dialect):
    moment = datetime.fromtimestamp(SIX + seconds, UTC).astimezone(ZoneInfo(dialect["zone"]))
    serial = (moment.replace(tzinfo=None) - datetime(1899, 12, 30)).total_seconds() / 86400
    return dialect["time"].format(moment, int(SIX + seconds), serial).split("|")


def lay_out(table, dialect):
    """The header rows and the data rows."""
    time = ["Date", "Time"] if "|" in dialect["time"] else ["Timestamp"]
    in_name, apart = dialect["units"] == "in name", dialect["units"] == "apart"
    names = [dialect["spell"](name) + f" [{unit}]" * in_name for name, unit in UNITS.items()]
    units, blank = [f"({unit})" for unit in UNITS.values()], [""] * len(time)
    rows = [
        (time_cells(seconds, dialect), [str(cell).replace(".", dialect["decimal"]) for cell in values])
        for seconds, values in table.items()
    ]
    if dialect["layout"] == "wide":
        return [time + names] + [blank + units] * apart, [when + values for when, values in rows]
    if dialect["layout"] == "pairs":
        header = [[*time, names[0], *time, names[1]]] + [[*blank, units[0], *blank, units[1]]] * apart
        return header, [[*when, values[0], *when, values[1]] for when, values in rows]
    return [["Tag", *time, "Value"] + ["Unit"] * apart], [
        [name, *when, value] + [unit] * apart
        for when, values in rows
        for name, unit, value in zip(names, UNITS.values(), values, strict=True)
    ]


def save(path, header, rows, dialect):
    if dialect["kind"] == "parquet" and dialect["layout"] != "pairs":
        pl.DataFrame(rows, schema=header[0], orient="row").write_parquet(path)
    elif dialect["kind"] == "xlsx":
        with xlsxwriter.Workbook(path, {"strings_to_numbers": True, "in_memory": True}) as book:
            sheet = book.add_worksheet()
            for number, row in enumerate(dialect["title"] + header + rows):
                sheet.write_row(number, 0, row)
    else:
        text = io.StringIO()
        options = {"delimiter": dialect["separator"], "lineterminator": dialect["newline"]}
        csv.writer(text, quoting=dialect["quoting"], **options).writerows(dialect["title"] + header + rows)
        data = text.getvalue().encode(dialect["encoding"])
        path.write_bytes(gzip.compress(data) if dialect["kind"] == "gzip" else data)


@settings(max_examples=150)
@given(table=tables, dialect=dialects, data=st.data())
def test_a_table_comes_back_from_any_dialect(tmp_path_factory, table, dialect, data):
    path = tmp_path_factory.getbasetemp() / "dialect"
    header, rows = lay_out(table, dialect)
    save(path, header, data.draw(st.permutations(rows)), dialect)
    assert read([path], {"timezone": dialect["zone"]})[0] == [
        (name, None, 2, seconds) if isinstance(cell, str) else (name, cell, 0, seconds)
        for seconds, values in sorted(table.items())
        for name, cell in zip(UNITS, values, strict=True)
        if cell != ""
    ]

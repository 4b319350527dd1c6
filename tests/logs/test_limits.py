"""Files that once took minutes or gigabytes. What they cost now is in tests/benchmarks/odd_files.py."""

import gc

import pytest
import xlsxwriter

from softsensor.errors import InputError
from softsensor.logs import describe_log, folders
from softsensor.logs.formats import sheet
from softsensor.logs.formats.files import open_sheets
from softsensor.logs.lab import injections
from softsensor.logs.tables import splitting, values
from softsensor.logs.tables.table import Table
from tests.support.logs import read, tank, write

A = "2026-03-17 06:00:00"
ROWS = f"{A},1\n" * 300


@pytest.mark.parametrize(
    "log", [f"time,flow{',' * 16_000}\n{ROWS}", f"time,flow\n{ROWS[:-1]}{',' * 16_000}\n"], ids="ab"
)
def test_trailing_commas_are_passed_over(read_text, log):
    assert len(read_text(log)[0]) == 300


def test_one_wide_row_does_not_widen_the_others(tmp_path):
    path = write(tmp_path, f"time,flow\n{ROWS}{',' * 9000}x\n{ROWS}")
    (only,) = open_sheets(path, tank().logs)
    assert max(len(batch) * len(batch.columns) for batch in only.batches(1)) <= sheet.BATCH_CELLS


def test_a_long_cell_is_read(read_text):
    assert len(read_text(f'time,flow,remark\n{A},1,{"x" * 131_073}\n{A},1, "a"\n')[0]) == 2


@pytest.mark.parametrize(
    ("log", "message"),
    [
        ("time" + ",x" * 10_000 + f"\n{A},1\n", "line 1: has 10,001 columns, and at most 10,000"),
        (f"time,flow,remark\n{A},1,\n{A},1,{'x' * 1_000_000}\n", "line 3: has a line of over 1,000,000 characters"),
        (f"time,flow\n{A},1\n" + "words\n" * 10_001, "line 3: over 10,000 rows from here on belong to no table"),
    ],
    ids=["columns", "line", "rows outside"],
)
def test_limits_of_text(read_text, log, message):
    with pytest.raises(InputError, match=message):
        read_text(log)


@pytest.mark.parametrize(
    ("module", "limit", "log", "message"),
    [
        (splitting, "MAX_TABLES", f"[a]\ntime,flow\n{A},1\n" * 3, "over 2 tables"),
        (values, "MAX_TAGS", f"tag,time,value\nflow,{A},1\nb,{A},1\nc,{A},1\n", "over 2 tags"),
        (injections, "MAX_INJECTIONS", f"Sample,Time\na,{A}\nb,{A}\nc,{A}\n\nSample,assay\na,1\n", "over 2 injections"),
    ],
    ids=["tables", "tags", "injections"],
)
def test_limits_of_tables(read_text, monkeypatch, module, limit, log, message):
    monkeypatch.setattr(module, limit, 2)
    with pytest.raises(InputError, match=message):
        read_text(log)


def test_the_limit_on_files(tmp_path, monkeypatch):
    monkeypatch.setattr(folders, "MAX_FILES", 1)
    for name in "ab":
        write(tmp_path, "", name)
    with pytest.raises(InputError, match=r"over 1 files.*folder\.files"):
        folders.list_files(tmp_path, ["*"])


def with_stray_cell(folder, cell):
    with xlsxwriter.Workbook(folder / "lab.xlsx") as book:
        page = book.add_worksheet()
        page.write_row("A1", ["sampled", "assay"])
        page.write_row("A2", [A, 1.5])
        page.write(cell, "x")
    return [folder / "lab.xlsx"]


def test_a_stray_cell_far_below_is_passed_over_and_one_in_the_far_corner_is_named(tmp_path):
    assert read(with_stray_cell(tmp_path, "A1048576"))[0] == [("assay", 1.5, 0, 0)]
    with pytest.raises(InputError, match="reaches to XFD1048576, and at most 12,000,000 cells"):
        read(with_stray_cell(tmp_path, "XFD1048576"))


def test_a_table_that_was_read_is_freed_without_waiting_for_the_collector(tmp_path):
    path = write(tmp_path, f"time,flow,quality\n{A},1,192\n")
    gc.collect()
    gc.disable()
    try:
        assert describe_log(path).tags
        assert not [one for one in gc.get_objects() if type(one) is Table and str(tmp_path) in one.place.name]
    finally:
        gc.enable()

"""Cells that a library alone would misread: formulas, dates, quotes, and what frames hold."""

import io
import zipfile

import numpy as np
import pandas as pd
import pytest

import ctbn_jax as ctbn
from ctbn_jax._io.files import as_utf8
from tests.io.test_tables import HEAD, cells, model, xlsx

pytestmark = pytest.mark.filterwarnings("error::ctbn_jax.CTBNWarning", "ignore:no time was spent")


def test_a_formula_that_was_never_computed(read):
    xlsxwriter = pytest.importorskip("xlsxwriter")

    def book(*value):
        with xlsxwriter.Workbook(file := io.BytesIO()) as own:
            sheet = own.add_worksheet()
            sheet.write_row(0, 0, ["id", "time", "Grade", "age"])
            sheet.write_row(1, 0, [1, 0, 1])
            sheet.write_formula("D2", "=2024-1970", None, *value)
        return file.getvalue()

    with pytest.raises(ctbn.CTBNError, match="cell D2: the formula has no saved value"):
        read(book(), covariates="age")
    assert len(read(book())) == 1
    assert read(book(54), covariates="age").covariates["age"].tolist() == [54]


def test_a_computed_zero_is_a_value(read):
    old = zipfile.ZipFile(io.BytesIO(xlsx([["id", "time", "Grade"], [1, "=1-1", 1]])))
    with zipfile.ZipFile(file := io.BytesIO(), "w") as new:
        for name in old.namelist():
            xml = old.read(name).replace(b' fullCalcOnLoad="1"', b"")
            new.writestr(name, xml.replace(b"<v />", b"<v>0</v>").replace(b"<v/>", b"<v>0</v>"))
    assert read(file.getvalue()).times.tolist() == [0]


def test_masked_cells_are_not_observed():
    masked = np.ma.masked_equal([1, -999, 2], -999)
    columns = {"id": [1, 1, 1], "time": [0, 1, 2], "Grade": masked, "x": masked / 1}
    table = ctbn.read_table(columns, model(), covariates="x")
    assert cells(table, "Grade") == ["1", "", "2"]
    np.testing.assert_array_equal(table.covariates["x"], [1, np.nan, 2])


@pytest.mark.parametrize(
    ("written", "hours"),
    [("-1 day, 23:00:00", -1), ("-1 days +23:00:00", -1), ("-1:30", -1.5), ("2 days, 0:30", 48.5)],
)
def test_durations(read, written, hours):
    assert read(f'{HEAD}1,"{written}",1', model("hour")).times.tolist() == [hours]


@pytest.mark.parametrize(
    ("first", "second", "hours"),
    [
        ("2024-01-31 23:00", "2024-01-31 24:00", 1),
        ("Tues 2 Jan 2024 11:00 a.m.", "2024Jan02 1:00 p.m.", 2),
        ("2024-03-30 12:00 GMT+1", "2024-03-31 12:00 GMT+2", 23),
        ("31.12.69", "1.1.70", 24),
        ("13JAN24:09:05:07", "14JAN24:10:05:07", 25),
        ("2016-12-31 22:00:00", "2016-12-31 23:59:60", 2),
        ("0099-12-31", "0100-01-01", 24),
        ("Jan 2 24", "3 Jan 24", 24),
    ],
)
def test_dates_that_a_library_alone_would_misread(read, first, second, hours):
    table = read(f"{HEAD}1,{first},1\n1,{second},2", model("hour"))
    assert (table.times.tolist(), cells(table, "Grade")) == ([0, hours], ["1", "2"])


@pytest.mark.parametrize("written", ["Jan 2024", "3/2024", "2024-13-01", "2024-01-02 10:00 EST"])
def test_no_part_of_a_date_is_made_up(read, written):
    with pytest.raises(ctbn.CTBNError, match="line 3"):
        read(f"{HEAD}1,2024-01-01,1\n1,{written},2")


def test_what_parquet_and_frames_hold(read):
    pyarrow, polars = pytest.importorskip("pyarrow"), pytest.importorskip("polars")
    from pyarrow import parquet

    base, hourly = {"id": [1, 1], "time": [0, 24], "Grade": [1, 2]}, model("hour")
    periods = pd.DataFrame(base | {"time": pd.period_range("2024-01-01", periods=2, freq="D")})
    nested = base | {"a": [[1], []], "b": [{"time": 1}] * 2}
    nested["c"] = pyarrow.array([[("k", 1)], []], pyarrow.map_(pyarrow.string(), pyarrow.int8()))
    parquet.write_table(pyarrow.table(nested), file := io.BytesIO())
    zoned = base | {"time": pd.date_range("2024-01-01", periods=2, tz="Asia/Tokyo")}
    wide = polars.DataFrame(base).cast({"time": polars.Int128})
    for content in (periods.to_parquet(), file.getvalue()):
        assert read(content, hourly).times.tolist() == [0, 24]
    for frame in (periods, zoned, wide, pyarrow.table(nested)):
        assert ctbn.read_table(frame, hourly).times.tolist() == [0, 24]
    binary = pd.DataFrame(base | {"id": [b"\x80\x81", b"\x90\x91"]})
    assert len(read(binary.to_parquet()).subjects) == 2
    assert list(read(pd.DataFrame(base, ["x", "y"]).to_parquet(), None).masks) == ["Grade"]


def test_lists_that_pandas_holds_in_arrow(read):
    pyarrow = pytest.importorskip("pyarrow")
    columns = {"id": [1, 1], "time": [0, 2], "Grade": [1, 2], "tags": [[1], []]}
    frame = pyarrow.table(columns).to_pandas(types_mapper=pd.ArrowDtype)
    assert read(frame.to_parquet()).times.tolist() == [0, 2]
    with pytest.raises(ctbn.CTBNError, match=r"row 0: .* is not a number"):
        ctbn.read_table(frame, model(), time="tags")


def test_numpys_years_are_all_as_long():
    years = np.array([0, 1, 2], "m8[Y]")
    for time in (years, list(years)):
        table = ctbn.read_table({"id": [1] * 3, "time": time, "Grade": [1] * 3}, model())
        assert table.times.tolist() == [0, 365.2425, 730.485]


@pytest.mark.parametrize("written", ["12:30.5", "99999999:00"])
def test_what_is_no_duration(read, written):
    with pytest.raises(ctbn.CTBNError, match=r"line 3: .* a duration"):
        read(f"{HEAD}1,0:00,1\n1,{written},2")


def test_digits_of_another_script(read):
    assert read(f"{HEAD}1,\u0663,1\n1,\u0664\u0662,2").times.tolist() == [3, 42]


def test_quotes_hide_neither_rows_nor_short_lines(read):
    with pytest.raises(ctbn.CTBNError, match="line 2: a quoted cell runs on to line 4"):
        read('id,time,Grade,note\n1,0,1,"x\n2,0,1,y\n3,0,1,"z"\n')
    with pytest.warns(ctbn.CTBNWarning, match="line 3: fewer cells"):
        read('id|time|Grade|note\n1|0|1|x\n2|0|"1|2"\n')


def test_a_cell_longer_than_those_at_the_top_is_read_whole(read):
    ids = [*range(300), "a" * 40 + "1", "a" * 40 + "2", "éééé1", "éééé2"]
    assert set(read(HEAD + "".join(f"{i},0,1\n" for i in ids)).subjects) == set(map(str, ids))
    with pytest.raises(ctbn.CTBNError, match="line 302: '9' is beyond the 3 columns"):
        read(HEAD + "".join(f"{i},0,1\n" for i in range(300)) + "1,2,3,,9\n")


def test_rows_of_another_width_than_the_rest(read):
    rows = "".join(f"1,{time},1\n" for time in range(2**18))  # pandas reads this many at once
    assert len(read(HEAD + rows + "2,0,1,\n")) == 2**18 + 1
    with pytest.raises(ctbn.CTBNError, match=f"line {2**18 + 2}: '9' is beyond"):
        read(HEAD + rows + "2,0,1,9\n")
    with pytest.raises(ctbn.CTBNError, match="line 2: '9' is beyond"):
        read(f"id,time,Grade,note\n1,0,1,{'x' * 2**18},9\n1,1,1,,\n")
    with pytest.warns(ctbn.CTBNWarning, match="fewer cells"):
        assert read("id;time;Grade;note\n1;0;1\n1;1.5;2\n").times.tolist() == [0, 1.5]


@pytest.mark.parametrize("word", ["É", "œ", "≥", "αβ", "ç", "°", "\xa0", "痛み", "À –"])
def test_short_texts_in_every_encoding(word, recwarn):
    for text in (f"id\ttime\t{word}\n0\t0\t{word}\n", f"id;time;x\n0;0.5;{word}\n1;1;{word}\n"):
        for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"):
            if (content := text.encode(encoding, "replace")).decode(encoding) == text:
                assert as_utf8(content, "file").decode() == text

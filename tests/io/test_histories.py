"""Histories as people have them: ties, open ends, stays, indexes, and what frames hold."""

import datetime
import io
import json
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

import ctbn_jax as ctbn
from ctbn_jax._cli.main import main
from ctbn_jax._io.files import as_utf8
from tests.io.test_tables import HEAD, cells, model, xlsx

pytestmark = pytest.mark.filterwarnings("error::ctbn_jax.CTBNWarning", "ignore:no time was spent")

RATINGS = """customer,date,rating
c1,15-01-2021,A
c1,14-02-2021,C
c1,14-02-2021,B
c2,25-01-2021,A
c3,15-01-2021,B
c3,24-02-2021,A
"""
RATED = {"net": model(rating=["A", "B", "C"]), "id": "customer", "time": "date"}
MSTATE = """"","id","from","to","trans","Tstart","Tstop","status"
"1",1,1,2,1,0,100,1
"2",1,1,3,2,0,100,0
"3",1,2,1,3,100,150,0
"4",1,2,3,4,100,150,1
"5",2,1,2,1,0,300,0
"6",2,1,3,2,0,300,0
"7",3,2,1,3,0,30,1
"8",3,2,3,4,0,30,0
"9",3,1,2,1,30,130,0
"10",3,1,3,2,30,130,1
"""
SURVIVAL = """id,tstart,tstop,istate,event
3,30,130,1,3
1,0,100,1,2
1,100,150,2,3
2,0,300,1,censor
3,0,30,2,1
"""
STAGES = model(stage=["1", "2", "3"])


def path(table, name):
    subjects = np.repeat(table.subjects, np.diff(table.starts)).tolist()
    return list(zip(subjects, table.times.tolist(), cells(table, name), strict=True))


def learned(capsys, tmp_path, content, *flags):
    (tmp_path / "data.csv").write_text(content)
    out = str(tmp_path / "model.json")
    arguments = ["learn", str(tmp_path / "data.csv"), "--observed", "complete", "--out", out]
    assert main([*arguments, *flags]) == 0, capsys.readouterr().err
    return np.asarray(next(iter(ctbn.load(out).cims.values())).rates)


def test_the_rates_of_ratings_and_of_stays(capsys, tmp_path):
    flags = ["--id", "customer", "--time", "date", "--same-time", "last", "--end", "16-03-2021"]
    rates = learned(capsys, tmp_path, RATINGS, *flags)
    assert [rates[0, 1], rates[1, 0]] == pytest.approx([1 / 100, 1 / 70])
    rates = learned(capsys, tmp_path, MSTATE)
    assert rates[:2] == pytest.approx(np.array([[0, 1 / 500, 1 / 500], [1 / 80, 0, 1 / 80]]))


def test_a_conflict_gives_the_date_the_count_and_the_flag(capsys, tmp_path):
    (file := tmp_path / "data.csv").write_text(RATINGS + "c2,25-01-2021,B\n")
    assert main(["convert", str(file), str(tmp_path / "o.csv"), "--id=customer", "--time=date"])
    error = capsys.readouterr().err
    for words in ("line 3 and line 4", "14-02-2021", "2 conflicts", "--same-time last"):
        assert words in error


@pytest.mark.parametrize("keep", ["first", "last"])
def test_same_time_keeps_the_row_that_pandas_would(keep):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.integers(1, [9, 9, 4, 4, 99], size=(200, 5)))
    frame.columns = ["id", "time", "A", "B", "age"]
    net = model(A=["1", "2", "3"], B=["1", "2", "3"])
    table = ctbn.read_table(frame, net, covariates="age", same_time=keep)
    expected = frame.drop_duplicates(["id", "time"], keep=keep).sort_values(["id", "time"])
    assert table.lines.tolist() == expected.index.tolist()
    assert cells(table, "B") == expected["B"].astype(str).tolist()
    assert table.covariates["age"].tolist() == expected["age"].tolist()


@pytest.mark.parametrize(("keep", "grade", "age"), [("first", "2", 5), ("last", "3", 7)])
def test_in_a_log_only_one_variables_rows_compete(read, keep, grade, age):
    log = "id,time,variable,state,age\n1,0,Grade,1,4\n1,0,Café,no,\n"
    log += "1,1,Grade,2,5\n1,1,Café,yes,6\n1,1,Grade,3,7\n1,2,,,\n"
    table = read(log, same_time=keep, covariates="age")
    assert cells(table, "Grade") == ["1", grade, grade]
    assert cells(table, "Café") == ["no", "yes", "yes"]
    assert table.covariates["age"][1] == age


def test_an_end_is_a_time_a_date_or_a_column(read):
    content = "id,time,Grade,until\n1,0,1,\n1,2,2,5\n2,1,3,5\n3,5,1,5\n"
    expected = [("1", 0, "1"), ("1", 2, "2"), ("1", 5, "2"), ("2", 1, "3"), ("2", 5, "3")]
    for end in (5, "5", "until"):
        assert path(read(content, end=end), "Grade") == [*expected, ("3", 5, "1")]
    assert read(content, end=120, time_unit="hour").times[-1] == 5
    # Only the end shows that the day comes first.
    dated = HEAD + "1,01/02/2024,1\n1,02/02/2024,2\n2,03/02/2024,1\n"
    assert read(dated, end="13/02/2024").times.tolist() == [0, 1, 12, 0, 10]
    frame = pd.read_csv(io.StringIO(dated), parse_dates=["time"], dayfirst=True)
    for end in (datetime.date(2024, 2, 13), np.datetime64("2024-02-13"), "13 Feb 2024"):
        assert ctbn.read_table(frame, model(), end=end).times.tolist() == [0, 1, 12, 0, 10]
    with pytest.warns(ctbn.CTBNWarning, match="line 4: this subject has no 'until'"):
        assert read(content.replace("3,5\n", "3,\n"), end="until").starts.tolist() == [0, 3, 4, 5]
    for options, message in (
        ({"end": 4}, "line 5 .*after the end of observation"),
        ({"end": "untl"}, "'untl' is no column"),
        ({"end": "2024-01-01"}, "is not a number"),
        ({"end": 9, "observed": "panel"}, "for complete paths"),
        ({"end": "Grade"}, "line 2 and line 3 .*both '1' and '2'"),
    ):
        with pytest.raises(ctbn.CTBNError, match=message):
            read(content, **options)


def test_lost_last_stays_are_reported(read):
    options = RATED | {"same_time": "last"}
    with pytest.warns(ctbn.CTBNWarning, match=r"last stays are lost \(3 of them\).*`end=`"):
        ctbn.Dataset(RATED["net"], read(RATINGS, **options), observed="complete")
    with pytest.warns(ctbn.CTBNWarning, match="last stays are lost"):
        ctbn.learn(read(RATINGS, **options))
    closed = read(RATINGS + "c2,26-01-2021,A\n", **options)
    dead = read("id,time,rating\n1,0,A\n1,1,B\n1,2,C\n2,0,B\n2,1,A\n2,3,C", RATED["net"])
    for table in (closed, dead, read(RATINGS, **options, end="2021-02-24")):
        ctbn.Dataset(RATED["net"], table, observed="complete")


STAYS = {
    "mstate": (MSTATE, {}),
    "mstate with lengths": (MSTATE.replace("\n", ",7\n").replace(",7", ",time", 1), {}),
    "survival": (SURVIVAL, {}),
    "zero for no event": (SURVIVAL.replace("censor", "0").replace("istate", "stage"), {}),
    "blank for no event": (SURVIVAL.replace("censor", "").replace("istate", "state"), {}),
    "only deaths as events": (SURVIVAL.replace("1,2\n", "1,censor\n"), {}),
    "other names": (
        SURVIVAL.replace("tstart,tstop,istate,event", "a,b,stage,how").replace("censor", "lost"),
        {"time": "a", "stop": "b", "event": "how", "censored": "lost"},
    ),
}


@pytest.mark.parametrize("form", STAYS)
def test_stays(read, form):
    content, options = STAYS[form]
    assert path(read(content, STAGES, **options), "stage") == [
        *[("1", 0, "1"), ("1", 100, "2"), ("1", 150, "3"), ("2", 0, "1"), ("2", 300, "1")],
        *[("3", 0, "2"), ("3", 30, "1"), ("3", 130, "3")],
    ]


def test_stays_with_dates_covariates_and_several_variables(read):
    table = read(
        "id,start,stop,Grade,Café,event,dose\n1,01/02/2024,03/02/2024,1,no,censor,5\n"
        "1,03/02/2024,04/02/2024,1,no,yes,6\n1,04/02/2024,13/02/2024,1,yes,Grade=3,7\n",
        covariates="dose",
    )
    assert table.times.tolist() == [0, 2, 3, 12]
    assert cells(table, "Grade") == ["1", "1", "1", "3"]
    assert cells(table, "Café") == ["no", "no", "yes", "yes"]
    assert table.covariates["dose"].tolist() == [5, 6, 7, 7]


def test_a_gap_between_stays_is_not_time_at_risk(read):
    with pytest.warns(ctbn.CTBNWarning, match=r"line 3: .*not observed.*'1 \(2\)'"):
        table = read("id,tstart,tstop,state,event\n1,0,10,1,censor\n1,25,30,1,2\n", STAGES)
    value = ctbn.log_likelihood(STAGES, ctbn.Dataset(STAGES, table, observed="complete"))
    assert value == pytest.approx(-2 * 15)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1,0,10,1,2\n1,9,12,2,censor", "line 2 and line 3 .*overlap"),
        ("1,5,4,1,censor", "line 2: this stay stops before it starts"),
        ("1,0,,1,censor", "line 2: the column 'tstop' has no time"),
        ("1,0,10,1,2\n1,10,12,3,censor", "line 2 and line 3 .*both '2' and '3' at time 10"),
        ("1,0,10,1,2\n1,10,10,2,3", "same_time='last'"),
        ("1,0,10,2,1\n2,0,5,2,0", "must name the state entered"),
        ("1,0,10,1,4", "line 2: '4' is not a state"),
    ],
)
def test_stays_that_cannot_be(read, rows, message):
    with pytest.raises(ctbn.CTBNError, match=message):
        read("id,tstart,tstop,state,event\n" + rows, STAGES)


def test_stays_that_leave_something_open(read):
    content, net = "id,tstart,tstop,state,event\n1,0,1,1,0\n2,0,1,0,2\n", model(s=["0", "1", "2"])
    with pytest.raises(ctbn.CTBNError, match="could be the state 0"):
        read(content, net)
    assert cells(read(content, net, censored="0"), "s") == ["1", "1", "0", "2"]
    assert cells(read(content, net, censored="none"), "s") == ["1", "0", "0", "2"]
    with pytest.warns(ctbn.CTBNWarning, match="last stay counts as censored"):
        read(content.replace("event", "status"), net)
    with pytest.raises(ctbn.CTBNError, match="stays are complete paths"):
        read(content, net, observed="panel")


def test_tmerge_keeps_the_time_of_follow_up(read):
    content = "id,time,tstart,tstop,stage,endpt\n1,9,0,5,1,2\n1,9,5,9,2,3\n"
    assert read(content, STAGES, event="endpt").times.tolist() == [0, 5, 9]
    with pytest.warns(ctbn.CTBNWarning, match="suggest stays.*`layout='stays'`"):
        read(content, STAGES, time="tstart")
    assert read(content, STAGES, time="tstart", layout="wide").times.tolist() == [0, 5]


def test_same_time_does_not_choose_among_the_rows_of_one_stay(read):
    with pytest.raises(ctbn.CTBNError, match=r"line 3: this stay ends in another state"):
        read(MSTATE.replace("status", "d"), STAGES, same_time="last")
    with pytest.raises(ctbn.CTBNError, match="line 3: 'trans' differs among the rows of one stay"):
        read(MSTATE, STAGES, covariates="trans", same_time="last")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("from,to,delta\n1,0,5,1,2,1\n2,0,7,1,2,0", "ending in its 'to', whatever 'delta' says"),
        ("state,event\n1,0,5,1,0\n2,0,7,1,1\n3,0,7,1,2", "line 3: the event '1' is the state of"),
    ],
)
def test_events_that_may_mean_something_else(read, content, message):
    with pytest.warns(ctbn.CTBNWarning, match=message):
        read("id,tstart,tstop," + content, STAGES)


@pytest.mark.parametrize("decimal", [None, ","])
def test_an_end_that_is_a_number_has_no_decimal_mark(read, decimal):
    table = read("id;time;Grade\n1;0;1\n1;2,5;2", end=10.125, decimal=decimal)
    assert table.times.tolist() == [0, 2.5, 10.125]


def test_an_end_may_be_spelt_in_two_ways(read):
    assert read("id,time,Grade,e\n1,0,1,5\n1,2,2,5.0", end="e").times.tolist() == [0, 2, 5]


@pytest.mark.parametrize("stay", ["20240101,20240231", "20240101,99991231", "2024-1-1,9999-12-31"])
def test_a_stop_that_is_no_date(read, stay):
    with pytest.raises(ctbn.CTBNError, match=r"line 2: .* in the column 'stop'"):
        read(f"id,start,stop,state,event\n1,{stay},1,", STAGES)


def test_index_columns(read):
    indexed = ",id,day,state,arm\n0,1,0,1,x\n1,1,5,2,x\n2,2,0,1,y\n"
    with pytest.raises(ctbn.CTBNError, match="'time' is not a column; choose from 'id', 'day'"):
        read(indexed, None)
    subset = '"id" "day" "state" "arm"\n"3" 1 0 1 "x"\n"8" 1 5 2 "x"\n"9" 2 0 1 "y"\n'
    for content in (indexed, "Unnamed: 0" + indexed, "...1" + indexed, subset):
        table = read(content, None, time="day")
        assert (list(table.masks), table.times.tolist()) == (["state", "arm"], [0, 5, 0])


def test_subjects_with_blank_covariates_can_be_left_out(read):
    content = "id,time,Grade,age,sex\n1,0,1,5,F\n1,1,2,,\n2,0,1,,M\n2,1,2,6,M\n3,0,1,7,\n4,0,2,8,M"
    with pytest.warns(ctbn.CTBNWarning, match="2 of 4 subjects left out.*'age' or 'sex'"):
        table = read(content, covariates=["age", "sex"], blank_covariates="drop")
    assert path(table, "Grade") == [("1", 0, "1"), ("1", 1, "2"), ("4", 0, "2")]
    assert table.lines.tolist() == [2, 3, 7]
    with pytest.raises(ctbn.CTBNError, match=r"line 4 .*`blank_covariates='drop'`"):
        ctbn.fit(model(), read(content, covariates="age"), observed="panel", covariates=["age"])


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


@pytest.mark.slow
def test_a_query_does_not_import_pandas():
    code = (
        "import sys; from ctbn_jax._cli.main import main; "
        "main(['query', 'drug', 'Pain', '--at', '1', '--json']); assert 'pandas' not in sys.modules"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True)
    assert "marginals" in json.loads(done.stdout)

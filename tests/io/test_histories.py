"""Histories as people have them: ties, open ends, stays and indexes."""

import datetime
import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import ctbn_jax as ctbn
from ctbn_jax._cli.main import main
from tests.io.test_tables import HEAD, cells, model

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


@pytest.mark.slow
def test_a_query_does_not_import_pandas():
    code = (
        "import sys; from ctbn_jax._cli.main import main; "
        "main(['query', 'drug', 'Pain', '--at', '1', '--json']); assert 'pandas' not in sys.modules"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True)
    assert "marginals" in json.loads(done.stdout)

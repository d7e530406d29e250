"""Tables and event logs read as complete paths."""

import numpy as np
import pytest

import ctbn_jax as ctbn

from ..learning_data import complete_statistics

A, B = ctbn.Variable("A", ["a", "b", "c"]), ctbn.Variable("B", ["no", "yes"])
NET = ctbn.Network(
    [ctbn.CIM(A, [[0, 1, 0], [1, 0, 1], [0, 1, 0]]), ctbn.CIM(B, [1 - np.eye(2)] * 3, [A])]
)
WIDE = "id,time,A,B 1,0,a,no 1,1,b,no 1,3,b,yes 1,7,b,yes 2,5,c,yes 2,5.5,b,yes"
LOGS = {
    "ended by a blank": "id,time,variable,state 1,0,A,a 1,0,B,no 1,1,A,b 1,3,B,yes 1,7,, "
    "2,5,A,c 2,5,B,yes 2,5.5,A,b",
    "untidy, and ended by a repeat": "State,Variable,Time,ID B,a,5.5,2 YES,b,3,1 b,A,7,1 a,A,0,1 "
    "no,B,0,1 c,A,5,2 yes,B,5,2 b,A,1,1",
}
PYAGRUM = (
    "IdSample,time,var,state 0,0,A,a 0,0,B,no 0,1,A,a 0,3,B,no 0,4,A,b 0,7,A,c 0,7,B,yes "
    "1,0,A,c 1,0,B,yes 1,7,A,c 1,7,B,yes"
)


@pytest.fixture
def read(tmp_path):
    def read(rows, net=NET, **options):
        (path := tmp_path / "data.csv").write_text(rows.replace(" ", "\n"))
        return ctbn.read_table(path, net, **options)

    return read


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rows", [WIDE, *LOGS.values()], ids=["wide", *LOGS])
def test_statistics_by_hand(read, rows):
    statistics = complete_statistics(read(rows), NET)
    assert statistics.time["A"].tolist() == [1, 6, 0.5]
    assert statistics.counts["A"].tolist() == [[0, 1, 0], [0, 0, 0], [0, 1, 0]]
    assert statistics.time["B"].tolist() == [[1, 0], [2, 4], [0, 0.5]]
    assert np.argwhere(statistics.counts["B"]).tolist() == [[1, 0, 1]]


def test_changes_on_one_row_count_against_the_states_before_it(read):
    table = read("id,time,A,B 1,0,a,no 1,1,b,yes 1,2,c,no")
    with pytest.warns(ctbn.CTBNWarning, match=r"line 3 \(subject 1\).* on 2 rows"):
        counts = complete_statistics(table, NET).counts["B"]
    assert np.argwhere(counts).tolist() == [[0, 0, 1], [1, 1, 0]]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("id,time,A,B 9,0,a,no 9,1,,no", r"line 3 \(subject 9\): A is not observed"),
        ("id,time,A,B 9,0,a|b,no", "line 2.*A has a set of states"),
        ("id,time,variable,state 1,0,A,a 1,0,B,no 2,0,A,a 2,1,B,no", "line 4.*B is not observed"),
        ("id,time,variable,state 1,0,A,a 1,0,B,no 1,0,A,b", "line 2 and line 4.*'a' and 'b'"),
        ("id,time,variable,state 1,0,A,a 1,1,C,a", "line 3: 'C' is not a variable"),
        ("id,time,variable,state 1,0,A,a 1,1,,a", "line 3: this row has a state, and no variable"),
        (PYAGRUM.replace("0,1,A,a", "0,1,A,b"), "line 4: A leaves a state that it did not start"),
        (PYAGRUM.replace(" 0,7,B,yes", ""), "line 5: B has no row at the end"),
    ],
)
def test_refusals(read, rows, message):
    with pytest.raises(ctbn.CTBNError, match=message):
        complete_statistics(read(rows), NET)


def test_a_log_read_as_a_panel_says_nothing_between_its_rows(read):
    table = read(LOGS["ended by a blank"], observed="panel")
    assert table.masks["B"].all(1).tolist() == [False, True, False, True, False, True]


def test_a_table_that_the_model_cannot_have_made_is_refused(read):
    with pytest.raises(ctbn.CTBNError, match="other variables or states"):
        ctbn.Dataset(NET, read("id,time,A,B 1,0,a,no", None), observed="complete")
    data = ctbn.Dataset(NET, read("id,time,A,B 9,0,a,no 9,1,c,no"), observed="complete")
    with pytest.raises(ctbn.ImpossibleEvidenceError, match=r"line 3 \(subject 9\).* A=a->c"):
        ctbn.log_likelihood(NET, data)


@pytest.mark.parametrize("net", [NET, None])
def test_pyagrum_rows_name_the_state_left(read, net):
    statistics = complete_statistics(read(PYAGRUM, net), NET)
    assert statistics.time["A"].tolist() == [1, 3, 10]
    assert statistics.counts["A"].tolist() == [[0, 1, 0], [0, 0, 1], [0, 0, 0]]
    assert statistics.time["B"].tolist() == [[1, 0], [2, 1], [0, 10]]


def test_pyagrums_own_file(shared, drug, read):
    path = shared / "formats" / "drug.pyagrum.csv"
    statistics = complete_statistics(ctbn.read_table(path, drug), drug)
    np.testing.assert_allclose(
        statistics.time["Barometer"], [32.848050, 156.008064, 51.143886], atol=1e-6
    )
    assert statistics.counts["Barometer"].tolist() == [[0, 9, 0], [4, 0, 9], [0, 10, 0]]
    assert sum(np.sum(counts) for counts in statistics.counts.values()) == 572
    with pytest.warns(ctbn.CTBNWarning, match="layout='pyagrum'"):
        read(path.read_text().replace("IdSample,time,var", "id,time,variable"), drug)

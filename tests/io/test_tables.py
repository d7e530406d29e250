"""Every way of saving a table gives the clean table, or an error that names the line."""

import datetime
import gzip
import io
import zipfile

import numpy as np
import pytest

import ctbn_jax as ctbn
from ctbn_jax._io.tabular import grid, sources, workbook

CLEAN = """id,time,Grade,Café,age
1,0,1,no,50.5
1,1.5,2,,52
1,14,2|3,yes,
2,0,1,yes,61
2,0.25,,no,61.25
10,0,3,no,40
"""
ROWS = [line.split(",") for line in CLEAN.splitlines()]


def model(time_unit="day", **states):
    states = states or {"Grade": ["1", "2", "3"], "Café": ["no", "yes"]}
    variables = [ctbn.Variable(name, own) for name, own in states.items()]
    return ctbn.Network([ctbn.CIM(v, 1 - np.eye(v.size)) for v in variables], time_unit=time_unit)


NET = model()


def cells(table, name):
    states = np.array(next(v for v in table.variables if v.name == name).states)
    return ["" if mask.all() else "|".join(states[mask]) for mask in table.masks[name]]


def assert_clean(table):
    assert list(table.subjects) == ["1", "2", "10"]
    assert table.starts.tolist() == [0, 3, 5, 6]
    assert table.times.tolist() == [0, 1.5, 14, 0, 0.25, 0]
    assert cells(table, "Grade") == ["1", "2", "2|3", "1", "", "3"]
    assert cells(table, "Café") == ["no", "", "yes", "yes", "no", "no"]
    np.testing.assert_array_equal(table.covariates["age"], [50.5, 52, np.nan, 61, 61.25, 40])


def joined(rows, separator=",", cell=str):
    return "".join(separator.join(map(cell, row)) + "\n" for row in rows)


def with_times(write):
    start = datetime.datetime(2024, 2, 3)
    return [ROWS[0]] + [
        [i, write(start + datetime.timedelta(float(t) + 40 * int(i))), *rest]
        for i, t, *rest in ROWS[1:]
    ]


def dated(pattern):
    return joined(with_times(lambda when: when.strftime(pattern)), "\t")


def xlsx(*sheets, edit=lambda sheet: None):
    book = pytest.importorskip("openpyxl").Workbook()
    book.remove(book.active)
    for number, rows in enumerate(sheets):
        sheet = book.create_sheet(f"S{number}")
        for row in rows:
            sheet.append([None if cell == "" else cell for cell in row])
        edit(sheet)
    book.save(file := io.BytesIO())
    return file.getvalue()


def rezipped(content, change):
    old = zipfile.ZipFile(io.BytesIO(content))
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if "sheet1" in name else old.read(name))
    return file.getvalue()


FORMS = {
    "clean": CLEAN,
    "no last line end": CLEAN.rstrip(),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": joined(ROWS, "\t"),
    "bars": joined(ROWS, "|", lambda c: f'"{c}"' if "|" in c else c),
    "aligned with spaces": joined(ROWS, "  ", lambda c: (c or "NA").rjust(6)),
    "decimal commas": "sep=;\n" + joined(ROWS, ";").replace(".", ","),
    "quoted decimal commas": joined(ROWS, ",", lambda c: f'"{c}"').replace(".", ","),
    "quoted": joined(ROWS, ",", lambda c: f'"{c}"'),
    "spaces around quotes": joined(ROWS, " , ", lambda c: f'"{c}"'),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": joined(ROWS, "\t").encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-le"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "decomposed accent": CLEAN.replace("é", "e\u0301"),
    "titles": 'Visits by id and time\n"5" wide, printed",,,,\n\n' + CLEAN,
    "blank rows": CLEAN.replace("\n2,0,", "\n\n,,,,\n \n2,0,") + ",,,,\n\n",
    "blank cells only": CLEAN + ",,,,\n",
    "repeated header": joined([*ROWS[:4], ROWS[0], *ROWS[4:]]),
    "stray spaces": joined(ROWS, ",", lambda c: f" {c}\xa0"),
    "upper case": CLEAN.upper(),
    "NA": joined(ROWS, ",", lambda c: c or "NA"),
    "#N/A": joined(ROWS, ",", lambda c: c or "#N/A"),
    "floats": joined(ROWS, ",", lambda c: f"{c}.0" if c.isdigit() else c),
    "booleans": CLEAN.replace("yes", "TRUE").replace("no", "FALSE"),
    "spaced sets": CLEAN.replace("2|3", "3 | 2.0"),
    "extra columns": joined([["note", *row, '"a, ""b""\nc"', ""] for row in ROWS]),
    "separator after each row": joined([ROWS[0]] + [[*row, ""] for row in ROWS[1:]]),
    "R's row names": joined([ROWS[0]] + [[k, *row] for k, row in enumerate(ROWS[1:], 1)]),
    "any order": joined([ROWS[k][::-1] for k in (0, 6, 3, 4, 1, 5, 2)]),
    "ISO dates": dated("%Y-%m-%dT%H:%M:%S"),
    "day first": dated("%d/%m/%Y %H:%M"),
    "month first": dated("%m/%d/%y %I:%M %p"),
    "dotted dates": dated("%d.%m.%Y %H:%M:%S"),
    "month names": dated("%a, %B %d, %Y %H:%M"),
    "short month names": dated("%d-%b-%y %H:%M"),
    "SAS dates": dated("%d%b%Y:%H:%M:%S"),
    "durations": joined(
        [ROWS[0]] + [[i, f"{float(t) * 24:.0f}:00:00", *rest] for i, t, *rest in ROWS[1:]]
    ),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_saved_forms(read, form):
    assert_clean(read(FORMS[form], covariates="age"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("cp1252"), "Windows-1252"),
        (CLEAN + "Exported by the clinic\n", "line 8: 'Exported by the clinic' is not data"),
        (CLEAN.replace("\n2,0,", "\n# second\n2,0,"), "line 5: '# second' is not data"),
        (CLEAN.replace("yes,\n", "yes\n"), "line 4: fewer cells"),
        (CLEAN + "1,1.5,2,,52\n", "line 8: it has the subject and time of an earlier line"),
        (CLEAN.replace("1,0,1,no,50.5", "1,0,1|2,,50.5\n1,0,1|3,no,"), "read as one"),
    ],
)
def test_forms_read_with_a_warning(read, content, message):
    with pytest.warns(ctbn.CTBNWarning, match=message):
        assert_clean(read(content, covariates="age"))


HEAD = "id,time,Grade\n"


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", ["empty"]),
        (HEAD, ["no row of data"]),
        (HEAD[:-1], ["no row of data"]),
        ("subject,time,Grade\n1,0,1", ["'id' is not a column", "'subject'", "`id=`"]),
        ("id;tme;Grade\n1;0;1", ["did you mean 'tme'"]),
        ("id,time,Stage\n1,0,1", ["no column is named after a variable", "Stage"]),
        ("id,time,Grade,Grade\n1,0,1,2", ["columns 3 and 4"]),
        (HEAD + "7,0,1\n7,1,2\n7,0,2", ["line 2 and line 4", "subject 7", "'1' and '2' at time 0"]),
        (HEAD + "1,0,1\n1,1,5\n1,2,4", ["line 3", "'5' is not a state of Grade"]),
        (HEAD + "\n1,0,1\n\n\n1,1,5\n1,2,1", ["line 6", "'5' is not a state"]),
        (HEAD + "1,0,1|", ["line 2", "'1|' is not a state"]),
        (HEAD + "1,0,1\n,1,2", ["line 3", "names no subject"]),
        (HEAD + "1,0,1\nnan,1,2", ["line 3", "names no subject"]),
        (HEAD + "1,0,1\n1,,2", ["line 3", "has no time"]),
        (HEAD + "1,0,1\n1", ["line 3", "has no time"]),
        (HEAD + "P 1,0,1\nP 1,,", ["line 3", "has no time"]),
        (HEAD + "1,0,1\n1,inf,2", ["line 3", "'inf'", "not a number"]),
        (HEAD + "1,0,1\n1,1_0,2", ["line 3", "'1_0'"]),
        (HEAD + "1,-1e308,1\n1,1e308,2", ["line 2", "too large"]),
        (HEAD + "1,0,1\n1,2,5,2", ["line 3", "beyond the 3 columns"]),
        (HEAD + '1,0,"1\n1,1,2\n', ["line 2", "not closed"]),
        (HEAD + '1,0,1\n1,"1,250",2', ["line 3", "1250 or 1.25", "`decimal=','`"]),
        ("id;time;Grade\n1;0;1\n1;1.250;2", ["line 3", "1.25 or 1250", "`decimal=','`"]),
        (HEAD + "1,01/01/2024,1\n1,01/02/2024,2", ["line 3", "1 February 2024 or 2 January"]),
        (HEAD + "1,13/01/2024,1\n1,01/14/2024,2", ["line 3", "does not fit the order dmy"]),
        (HEAD + "1,2023-02-28,1\n1,2023-02-29,2", ["line 3", "not a valid date"]),
        (HEAD + "1,2023-02-28,1\n1,5,2", ["line 3", "not a valid date"]),
        (HEAD + "1,2023-02-01 10:00Z,1\n1,2023-02-02 10:00,2", ["line 3", "no time zone"]),
        ('Title\n\nid,time,Grade,note\n1,0,1,"a\nb"\n\n1,1,9,c', ["line 7", "'9'"]),
        (HEAD + "1,0,1\n1,1,\0002", ["line 3", "zero byte"]),
        (b"PK\x03\x04 cut short", ["xlsx"]),
        (b"\xd0\xcf\x11\xe0", ["old or encrypted"]),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], ["gzip"]),
        (b"PAR1\x15\x00\x00", ["Parquet"]),
    ],
)
def test_refusals_name_the_place_and_the_cause(read, content, words):
    with pytest.raises(ctbn.CTBNError) as error:
        read(content)
    assert all(word in str(error.value) for word in ["data.csv", *words]), error.value


@pytest.mark.parametrize(
    ("times", "options", "gap"),
    [
        (("01/01/2024", "01/02/2024"), {"date_order": "dmy"}, 31),
        (("01/01/2024", "01/02/2024"), {"date_order": "mdy"}, 1),
        (("24/01/01", "24/02/01"), {"date_order": "ymd"}, 31),
        (("31/12/99", "1/1/00"), {}, 1),
        (("1st Sept 2024", "2024/9/3"), {}, 2),
        (("2024-03-30T12:00+01:00", "2024-03-31T12:00+02:00"), {}, 23 / 24),
        (("2024-01-01 12:00 AM", "2024-01-01 12:00 PM"), {}, 0.5),
        (("0", "1,250"), {"decimal": ","}, 1.25),
        (("0", "1,250"), {"decimal": "."}, 1250),
        (("0", "1.250"), {"decimal": ","}, 1250),
        (("0,5", "1.250"), {}, 1249.5),
        (("0.5", "1,250"), {}, 1249.5),
        (("\N{MINUS SIGN}1", "1 250,5"), {}, 1251.5),
        (("0", "１．５"), {}, 1.5),
        (("0", "36"), {"time_unit": "hours"}, 1.5),
    ],
)
def test_times(read, times, options, gap):
    table = read(HEAD + "".join(f'1,"{time}",1\n' for time in times), **options)
    assert np.diff(table.times) == pytest.approx([gap], rel=1e-15)


def test_dates_take_the_models_unit(read):
    content = HEAD + "1,2020-01-01,1\n1,2024-01-01,2"
    assert read(content, model("Years")).times.tolist() == [0, 4]
    assert (found := read(content, None)).times.tolist() == [0, 1461]
    assert found.time_unit == "day"
    with pytest.warns(ctbn.CTBNWarning, match="YYYYMMDD"):
        assert read(content.replace("-", "")).times.tolist() == [0, 1461]
    with pytest.warns(ctbn.CTBNWarning, match="spreadsheet's numbers for dates"):
        read(HEAD + "1,43831,1\n1,45292,2", model("year"))
    for unit, message in ((None, "no time_unit"), ("cycle", "'cycle'")):
        with pytest.raises(ctbn.CTBNError, match=message):
            read(content, model(unit))


def test_an_exact_name_beats_every_other_reading(read):
    states = ["NA", "2", "2.0", "a", "A", "a|A", "=x", "'=y", "None", " b", "b"]
    net = model(X=states)
    rows = [["id", "time", "X"]] + [
        [1, k, f'"{s}"'] for k, s in enumerate([*states, "'=x", "none"])
    ]
    table = read(joined(rows), net)
    assert table.masks["X"].sum() == len(table)
    assert table.masks["X"].argmax(1).tolist() == [*range(len(states)), 6, 8]
    for cell, message in (("2.00", "could be '2' or '2.0'"), ("na", "or not observed")):
        with pytest.raises(ctbn.CTBNError, match=message):
            read(f"id,time,X\n1,0,{cell}", net)


def test_a_stray_quote_swallows_no_row_in_silence(read):
    with pytest.warns(ctbn.CTBNWarning, match="line 2: a quoted cell runs on to line 3"):
        read('id,time,Grade,note\n1,0,1,"see below\n1,1,2,5"\n')


def test_a_variable_with_no_column_is_hidden(read):
    assert read(HEAD + "1,0,2").masks["Café"].all()
    with pytest.warns(ctbn.CTBNWarning, match="Café has no column.*'Cafe'"):
        assert read("id,time,Grade,Cafe\n1,0,2,no").unread == ("Cafe",)


def test_ids_are_text(read):
    with pytest.warns(ctbn.CTBNWarning, match="look alike"):
        table = read(
            HEAD + "".join(f"{i},0,1\n" for i in ("p10", "p9", "P9", "1.1", "1.10", 2**70))
        )
    assert list(table.subjects) == ["1.1", "1.10", str(2**70), "P9", "p10", "p9"]
    assert read(HEAD + "P10,0,1\nP9,0,1").subjects == ("P9", "P10")
    with pytest.warns(ctbn.CTBNWarning, match="'7' and '007' look alike"):
        read(HEAD + "7,0,1\n007,0,1")
    with pytest.warns(ctbn.CTBNWarning, match="line 3: 'Total' is read as a subject"):
        read(HEAD + "7,0,1\nTotal,0,1")
    assert read("time,Grade\n0,1\n1,2", id=None).starts.tolist() == [0, 2]


@pytest.mark.filterwarnings("ignore:.*read as one")
def test_covariates(read):
    rows = "id,time,Grade,x\n" + "".join(f"1,{k},1,{{}}\n" for k in range(6))
    with pytest.warns(ctbn.CTBNWarning, match="'F' and 'f'"):
        table = read(rows.format("F", "f", "F ", "NA", "M", "3+"), covariates=["X"])
    assert table.covariates["X"].tolist() == ["F", "F", "F", "", "M", "3+"]
    with pytest.raises(ctbn.CTBNError, match=r"line 4: '5o'.*not a number"):
        read(rows.format(41, 42, "5o", 44, 45, 46), covariates=["x"])
    with pytest.raises(ctbn.CTBNError, match=r"line 2: '#DIV/0!'.*not a number"):
        read(rows.format("#DIV/0!", *[0.5] * 5), covariates=["x"])
    with pytest.warns(ctbn.CTBNWarning, match="line 4: .* 'x' is read as categories"):
        table = read(rows.format(1, 2.0, "3+", 1, 2, ""), covariates=["x"])
    assert table.covariates["x"].tolist() == ["1", "2", "3+", "1", "2", ""]
    with pytest.raises(ctbn.CTBNError, match=r"line 2 and line 3.*x is both"):
        read("id,time,Grade,x\n1,0,1,5\n1,0,1,6", covariates=["x"], variables="Grade")


def test_variables_are_found_without_a_model(read):
    with pytest.warns(ctbn.CTBNWarning, match="'Yes' and 'yes'"):
        table = read(",id,time,A,B\n0,1,0,10,yes\n1,1,1,2.0,Yes\n2,1,2,2,yes\n3,1,3,NA,none", None)
    assert table.variables == (ctbn.Variable("A", [2, 10]), ctbn.Variable("B", ["none", "yes"]))
    assert cells(table, "A") == ["10", "2", "2", ""]
    with pytest.raises(ctbn.CTBNError, match=r"101 different values.*`variables=`"):
        read(HEAD + "".join(f"1,{k},{k}\n" for k in range(101)), None)


@pytest.mark.parametrize("seed", range(5))
def test_what_was_written_is_read(read, seed):
    random = np.random.default_rng(seed)
    states = [
        "s" * random.integers(1, [8, 20, 80][seed % 3]) + f"é{k}" for k in range(3 + 5 * seed)
    ]
    ids, times = random.integers(30, size=1000), random.lognormal(0, 12, 1000)
    chosen = random.integers(len(states), size=1000)
    rows = [
        [i, repr(t), f'"{states[s]}"'] for i, t, s in zip(ids, times.tolist(), chosen, strict=True)
    ]
    order = np.lexsort((times, ids))
    table = read(joined([["id", "time", "X"], *rows]), model(X=states))
    np.testing.assert_array_equal(table.times, times[order])
    np.testing.assert_array_equal(table.masks["X"].argmax(1), chosen[order])
    np.testing.assert_array_equal(table.lines, order + 2)


@pytest.mark.parametrize("mark", ".,")
def test_decimals_round_as_pythons_float_does(read, mark):
    random = np.random.default_rng(0)
    usual = list(map(repr, random.uniform(0.01, 1000, 20_000).tolist()))
    digits = ["".join(map(str, random.integers(10, size=n))) for n in range(27) for _ in range(30)]
    odd = [text[:at] + "." + text[at:] for text in digits for at in range(len(text) + 1)]
    halfway = [str(2**53 + 1), str(2**62 + 2**9), "4503599627370496.5", "0." + "0" * 21 + "1"]
    texts = [text for text in (*usual, *digits, *odd, *halfway) if text.strip(".")]
    rows = [[k, text.replace(".", mark), 1] for k, text in enumerate(texts)]
    table = read(joined([ROWS[0][:3], *rows], "\t"))
    assert table.times.tolist() == list(map(float, texts))


@pytest.mark.slow
def test_frames_and_parquet(read):
    pandas, polars = pytest.importorskip("pandas"), pytest.importorskip("polars")
    pytest.importorskip("pyarrow")
    frame = pandas.read_csv(io.StringIO(CLEAN))
    spans = pandas.to_timedelta(frame["time"], unit="D")
    zoned = (pandas.Timestamp("2024-03-25", tz="UTC") + spans).dt.tz_convert("Europe/Paris")
    frames = [
        frame,
        frame.convert_dtypes(),
        frame.astype({"Grade": "category", "Café": object}),
        frame.set_index(["id", "time"]),
        frame.assign(time=spans),
        frame.assign(time=zoned),
        frame.assign(time=zoned.dt.tz_convert(None)),
    ]
    others = [polars.from_pandas(own, include_index="id" not in own) for own in frames]
    for source in (*frames, *others, others[0].lazy(), frame.to_dict("list")):
        assert_clean(ctbn.read_table(source, NET, covariates="age"))
    for own in frames:
        assert_clean(read(own.to_parquet(), covariates="age"))
    with pytest.raises(ctbn.CTBNError, match=r"data frame, row 2: .* no time"):
        ctbn.read_table(frame.assign(time=zoned.where(frame.index != 2)), NET)


@pytest.mark.parametrize("source", [3, [[1, 2]], {"id": [1], "time": [0, 1]}, {"id": 1}, {}])
def test_what_is_not_a_table(source):
    with pytest.raises(ctbn.CTBNError):
        ctbn.read_table(source, NET)


@pytest.mark.parametrize("name", ["paths.csv", "paths.tsv", "paths.parquet"])
def test_what_simulation_writes_reads_back_exactly(tmp_path, name):
    if name.endswith("parquet"):
        pytest.importorskip("pyarrow")
    states = ["=1+1", 'a,"b"', "NA", " x", "-1", "two\nlines"]
    net, times = model(**{"@X": states}), np.random.default_rng(0).random(5).cumsum()
    paths = ctbn.Paths(
        net.structure.variables,
        *map(np.array, ([[0]], [times], [[0] * 5], [range(1, 6)], [5], [True], 9.0)),
    )
    ctbn.save_paths(paths, tmp_path / name)
    table = ctbn.read_table(tmp_path / name, net)
    assert table.times.tolist() == [0, *times, 9]
    assert cells(table, "@X") == [*states, states[-1]]


def test_workbooks(read):
    rows = [["Visits"], [], *with_times(lambda when: when)]
    rows = [[int(c) if str(c).isdigit() else c for c in row] for row in rows]
    book = xlsx([["About this file"]], rows, edit=lambda sheet: sheet.merge_cells("A4:A6"))
    assert_clean(table := read(book, covariates="age"))
    assert table.place(1).endswith("sheet 'S1', row 5 (subject 1)")
    wrong_size = rezipped(xlsx(ROWS), lambda xml: xml.replace(b'ref="A1:E7"', b'ref="A1:C3"'))
    assert_clean(read(wrong_size, covariates="age"))
    assert_clean(read(xlsx(ROWS[:2], ROWS), covariates="age", sheet="S1"))
    with pytest.raises(ctbn.CTBNError, match="'S0' and 'S1' both hold a table"):
        read(xlsx(ROWS, ROWS))
    with pytest.raises(ctbn.CTBNError, match="cell C2: the formula has no saved value"):
        read(xlsx([ROWS[0], [1, 0, "=1+1"]]))


def test_limits(read, monkeypatch):
    book = xlsx(ROWS)
    with pytest.raises(ctbn.CTBNError, match="entities"):
        read(rezipped(book, lambda xml: b'<!DOCTYPE a [<!ENTITY b "c">]>' + xml))
    monkeypatch.setattr(workbook, "MAX_EXPANDED_BYTES", 2**20)
    with pytest.raises(ctbn.CTBNError, match="expands past the limit of 1 MiB"):
        read(rezipped(book, lambda xml: xml + b" " * 2**20))
    monkeypatch.setattr(workbook, "MAX_SHEET_CELLS", 2**14)
    with pytest.raises(ctbn.CTBNError, match="16,384 cells"):
        read(xlsx(ROWS, edit=lambda sheet: sheet.cell(2, 2**14, "far")))
    monkeypatch.setattr(sources, "MAX_BYTES", 2**20)
    for content in (bytes(2**20 + 1), gzip.compress(bytes(2**20 + 1), mtime=0)):
        with pytest.raises(ctbn.CTBNError, match="limit of 1 MiB"):
            read(content)
    monkeypatch.setattr(grid, "MAX_CELLS", 20)
    for form in ("clean", "aligned with spaces"):
        with pytest.raises(ctbn.CTBNError, match="limit of 20 cells"):
            read(FORMS[form])

"""Each warning about a file or a column ends when its remedy is followed."""

import re
import warnings
from datetime import date

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from matchid import read_table, write_table
from matchid.inputs import id_codes, is_categorical
from matchid.tables import write
from matchid.tables.tidy import Label


def ends(words, doubted, *remedies):
    """The first call warns once, in these words, and each of the others gives no warning."""
    with pytest.warns(UserWarning, match=re.escape(words)) as told:
        doubted()
    assert len({str(each.message) for each in told}) == 1
    with warnings.catch_warnings(action="error"):
        return [remedy() for remedy in remedies]


@pytest.mark.parametrize(
    ("text", "advice", "options", "expected"),
    [
        (b"a,b\nZo\xeb,1\n", "encoding='cp1252'", {"encoding": "cp1252"}, ["Zoë"]),
        ("a,b\nx,a\nx,b\n", "header=1", {"header": 1}, ["x", "x"]),
        ("a,b\n1,2\nNA,3\n", "missing='NA'", {"missing": "NA"}, [1]),
        ("a,b\n1,2\nNA,3\n", "ids='a'", {"ids": "a"}, ["1", "NA"]),
        ("a,b\nx,1\nN.D.,2\nN.D.,3\n", "missing='N.D.'", {"missing": "N.D."}, ["x"]),
        ("a,b\nnot available,2\nnot available,3\n", "ids='a'", {"ids": "a"}, ["not available"] * 2),
        ("a,b\n1.1,2\n1.10,3\n", "ids='a'", {"ids": "a"}, ["1.1", "1.10"]),
        ("a\tb\n1.234\t2\n", "decimal='.'", {"decimal": "."}, [1.234]),
        ("a\tb\n1.234\t2\n", "decimal=','", {"decimal": ","}, [1234]),
        ("a,b\n05/01/2021,1\n", "'%d/%m/%Y'", {"dates": {"a": "%d/%m/%Y"}}, ["2021-01-05"]),
        ("a,b\n05/01/2021,1\n", "'%m/%d/%Y'", {"dates": {"a": "%m/%d/%Y"}}, ["2021-05-01"]),
        ("a,b\n25/01/21,1\n", "'%d/%m/%y'", {"dates": {"a": "%d/%m/%y"}}, ["2021-01-25"]),
        ("a,b\n20210105,1\n", "'%Y%m%d'", {"dates": {"a": "%Y%m%d"}}, ["2021-01-05"]),
        ("a,b\n20210105,1\n", "{'a': None}", {"dates": {"a": None}}, [20210105]),
    ],
)
def test_an_option_settles_a_text_file(save, text, advice, options, expected):
    path = save(text)
    (table,) = ends(advice, lambda: read_table(path), lambda: read_table(path, **options))
    column = table["a"].dropna()
    assert (column.astype(str) if column.dtype.kind == "M" else column).tolist() == expected


@pytest.mark.parametrize(
    ("text", "advice", "old", "new", "rows"),
    [
        ("a\tb\nx\t1\t2\ny\t3\t4\n", "Add the missing name", "a\t", "id\ta\t", 2),
        ('a,b\n"x,1\ny",2\nz,3\n', "remove the stray quotes", '"', "", 3),
        ("a,b\nx,1\na,b\ny,2\n", "Remove them from the file", "1\na,b", "1", 2),
        ("a,b\nx,1\ny,2\n\nPreliminary,\n", "with 'Note:'", "Prel", "Note: Prel", 2),
        ("a,b\nx,1\ny,2\n\nz,\n", "remove the empty line", "\n\n", "\n", 3),
        ("a,b\nAsh,1\nASH,2\n", "spell them alike in the file", "ASH", "Ash", 2),
        ("a,b\nx,1\ny,2\nTotal,3\n", "remove it from the file", "Total,3\n", "", 2),
        ("a,b\nS1,1\n4.8E+11,2\n", "export them again", "4.8E+11", "480002000001", 2),
        ("a,b\n25/01/21,1\n", "write the years in full", "/21", "/1921", 1),
    ],
)
def test_an_edit_settles_a_text_file(save, text, advice, old, new, rows):
    path, edited = save(text), save(text.replace(old, new), "edited.csv")
    (table,) = ends(advice, lambda: read_table(path), lambda: read_table(edited))
    assert len(table) == rows


@pytest.mark.parametrize("text", ['a,b\n"x,1\ny",2\nz,3\n', "a,b\n1.1,2\n1.10,3\n"])
def test_a_reading_that_cannot_be_confirmed_says_so(save, text):
    ends("you can ignore this warning", lambda: read_table(save(text)))


def test_an_option_settles_a_stata_file(tmp_path):
    path = tmp_path / "data.dta"
    labels = {"a": {-9: "Refused"}}
    pyreadstat.write_dta(pd.DataFrame({"a": [-9, 4]}), path, variable_value_labels=labels)
    blanked, plain = ends(
        "in missing=, or pass value_labels=False",
        lambda: read_table(path),
        lambda: read_table(path, missing=-9),
        lambda: read_table(path, value_labels=False),
    )
    assert (blanked.a.dropna().tolist(), plain.a.tolist()) == ([4], [-9, 4])

    pyreadstat.write_dta(pd.DataFrame({"a": [1.0, 999999999]}), path, variable_format={"a": "%td"})
    days, counts = ends(
        "missing=999999999 to confirm, or dates={'a': None}",
        lambda: read_table(path),
        lambda: read_table(path, missing=999999999),
        lambda: read_table(path, dates={"a": None}),
    )
    assert days.a.dropna().tolist() == [pd.Timestamp("1960-01-02")]
    assert counts.a.tolist() == [1, 999999999]


def test_a_worksheets_dates_among_text(tmp_path):
    def read(cell, **options):
        table = pd.DataFrame({"a": [date(2020, 1, 5), cell], "b": 1.5})
        table.to_excel(tmp_path / "data.xlsx", index=False)
        return read_table(tmp_path / "data.xlsx", **options).a

    columns = ends(
        "holds both dates and text",
        lambda: read("pending"),
        lambda: read("pending", missing="pending"),
        lambda: read("2020-01-06"),
        lambda: read("pending", ids="a"),
    )
    assert [column.dtype.kind == "M" for column in columns] == [True, True, False]


@pytest.mark.parametrize(
    ("advice", "doubted", "remedy"),
    [
        ("Make them missing", ({"a": [1, np.inf]}, "dta"), ({"a": [1, np.nan]}, "dta")),
        ("write a .parquet file", ({"a": [1, np.inf]}, "dta"), ({"a": [1, np.inf]}, "parquet")),
        ("Rename it first", ({"a b": [1, 2]}, "dta"), ({"ab": [1, 2]}, "dta")),
        ("write an .xlsx file", ({"a": ["007", "7"]}, "csv"), ({"a": ["007", "7"]}, "xlsx")),
    ],
)
def test_a_table_can_be_written_without_a_warning(tmp_path, advice, doubted, remedy):
    def written(columns, extension):
        write_table(pd.DataFrame(columns), tmp_path / f"out.{extension}")
        return tmp_path / f"out.{extension}"

    (path,) = ends(advice, lambda: written(*doubted), lambda: written(*remedy))
    pd.testing.assert_frame_equal(read_table(path), pd.DataFrame(remedy[0]), check_dtype=False)


def test_many_labels_can_be_written_as_text_with_pandas_2(tmp_path, monkeypatch):
    monkeypatch.setattr(write, "_OLD_PANDAS", True)
    labels = pd.Index([Label(f"Firm {k:030}").of(k) for k in range(1000)], object)
    table = pd.DataFrame({"a": pd.Categorical.from_codes(range(1000), labels)})
    path = tmp_path / "out.dta"
    ends(
        ".astype(str)",
        lambda: write_table(table, path),
        lambda: write_table(table.astype(str), path),
    )
    assert read_table(path).a.tolist() == list(labels)


@pytest.mark.parametrize("keep_blanks", [False, True])
@pytest.mark.parametrize(
    ("advice", "ids", "remedies"),
    [
        ("or else rename it", ["NA", "NA", "x"], [[None, None, "x"], ["Namibia", "Namibia", "x"]]),
        ("with a visible label", ["", "x"], [[None, "x"], ["no", "x"]]),
        ("write them alike", ["Ash", "Ash "], [["Ash", "Ash"]]),
        ("export them again as text", ["4.8E+11", "S1"], [["480002000001", "S1"]]),
        ("store them as text", [1e17, 2e17], [["100000000000000001", "200000000000000003"]]),
        ("store them as text", [4.80002e11, 3.60001e11], [["480002000001", "360001000002"]]),
    ],
)
def test_an_edit_settles_a_column_of_ids(advice, ids, remedies, keep_blanks):
    def coding(values):
        return lambda: id_codes(pd.DataFrame({"a": values}), ["a"], keep_blanks)

    ends(advice, coding(ids), *map(coding, remedies))


def test_read_table_joins_ids_that_pandas_leaves_apart(save):
    path = save("a,b\nAsh,1\nAsh ,2\n")
    ((codes, _),) = ends(
        "use matchid.read_table",
        lambda: id_codes(pd.read_csv(path), ["a"]),
        lambda: id_codes(read_table(path), ["a"]),
    )
    assert codes.tolist() == [0, 0]


def test_a_type_settles_digits_kept_as_text():
    data = pd.DataFrame({"a": ["007", "8"]})
    assert ends(
        ".astype('category'), or use pandas.to_numeric",
        lambda: is_categorical(data, "a"),
        lambda: is_categorical(data.astype("category"), "a"),
        lambda: is_categorical(data.apply(pd.to_numeric), "a"),
    ) == [True, False]

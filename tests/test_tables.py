import gzip
import warnings

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import matchid
from matchid import InputError, read_table
from matchid.tables import limit

PLAIN = "élève,firm,wage\n007,1,1.5\n7,2,-2.25\nNA,2,\nZoë,1,1200.125\n"
EUROPEAN = PLAIN.replace(",", ";").replace(".", ",")
TABLE = pd.DataFrame(
    {
        "élève": ["007", "7", "NA", "Zoë"],
        "firm": [1, 2, 2, 1],
        "wage": [1.5, -2.25, np.nan, 1200.125],
    }
)


@pytest.fixture
def save(tmp_path):
    def write(content, name="data.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


SPELLINGS = {
    "plain": PLAIN,
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "UTF-16": PLAIN.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": PLAIN.encode("utf-16-be"),
    "UTF-32": PLAIN.encode("utf-32"),
    "Windows line ends": PLAIN.replace("\n", "\r\n") + "\x1a",
    "old Mac line ends": PLAIN.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "thousands": EUROPEAN.replace("1200", "1.200"),
    "quoted thousands": PLAIN.replace("1200.125", '"1,200.125"'),
    "sep line": "sep=;\n" + EUROPEAN,
    "title": "Wages, 2020\n\n" + PLAIN,
    "title over decimal commas": "Wages, 2020\n" + EUROPEAN,
    "padded title": "Wages;;\n;;\n" + EUROPEAN,
    "empty rows": PLAIN.replace("\n", "\n\n,,\n  \n"),
    "stray spaces": PLAIN.replace(",", " , ").replace("\n", "\u00a0\n"),
    "spaces around quotes": PLAIN.replace("007,1", ' "007" , "1" '),
    "trailing separators": PLAIN.replace("\n", ",\n"),
    "Stata's dot": PLAIN.replace("2,\n", "2,.\n"),
    "R's NA": PLAIN.replace("2,\n", "2,NA\n"),
    "true minus": PLAIN.replace("-", "\u2212"),
    "decomposed accents": PLAIN.replace("élève", "e\u0301le\u0300ve"),
    "gzip": gzip.compress(EUROPEAN.encode("utf-16")),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_table(save, spelling):
    name = "DATA.CSV.GZ" if spelling == "gzip" else "DATA.CSV"
    pd.testing.assert_frame_equal(read_table(save(SPELLINGS[spelling], name)), TABLE)


WRITERS = {
    "xlsx": lambda table, path: table.to_excel(path, index=False, startrow=2, startcol=1),
    "dta": lambda table, path: table.to_stata(path, write_index=False, version=118),
    "sav": pyreadstat.write_sav,
    "parquet": lambda table, path: table.to_parquet(path),
    "tsv": lambda table, path: table.to_csv(path, sep="\t", index=False),
}


@pytest.mark.parametrize("extension", WRITERS)
def test_every_format_gives_the_same_table(tmp_path, extension):
    path = tmp_path / f"data.{extension}"
    WRITERS[extension](TABLE, path)
    path = path.rename(path.with_suffix(f".{extension.upper()}"))
    pd.testing.assert_frame_equal(read_table(path), TABLE)
    chosen = read_table(path, ids="firm", missing=["-2.25", "NA"])
    assert chosen.firm.tolist() == ["1", "2", "2", "1"]
    assert chosen.isna().sum().tolist() == [1, 0, 2]


@pytest.mark.parametrize("extension", ["xlsx", "dta", "sav", "parquet", "csv.gz"])
def test_a_damaged_file_is_named(save, extension):
    with pytest.raises(InputError, match="Cannot read 'data"):
        read_table(save(gzip.compress(PLAIN.encode())[:30], f"data.{extension}"))


def test_a_code_page_is_read_but_never_guessed_in_silence(save):
    with pytest.warns(UserWarning, match="encoding='cp1252'"):
        pd.testing.assert_frame_equal(read_table(save(PLAIN.encode("cp1252"))), TABLE)
    japanese = save("名前,y\n、山田,1\n".encode("cp932"))
    assert read_table(japanese, encoding="cp932")["名前"].tolist() == ["、山田"]
    with warnings.catch_warnings(action="ignore"), pytest.raises(InputError, match="encoding="):
        read_table(japanese)


def test_long_ids_keep_every_digit(save, tmp_path):
    a, b = 9007199254740993, 12345678901234567890123
    table = read_table(save(f"a,b,c\n{a},{b},{a}.0\n,{b + 1},\n{a - 1},{b},1.0\n"))
    assert table.a.dropna().tolist() == [a, a - 1]
    assert table.b.tolist() == [str(b), str(b + 1), str(b)]
    assert table.c[0] == a

    import pyarrow as pa
    import pyarrow.parquet as pq

    pq.write_table(pa.table({"a": [a, None]}), tmp_path / "ids.parquet")
    assert read_table(tmp_path / "ids.parquet").a.dropna().tolist() == [a]


def test_ids_that_differ_invisibly_are_one_id(save):
    table = read_table(save("id,y\nZoë Li,1\nZoe\u0308 Li,2\nZoë\u00a0Li,3\n"))
    assert table.id.tolist() == ["Zoë Li"] * 3


def test_ids_that_look_like_one_number_are_not_merged_in_silence(save):
    path = save("id,y\n1.1,1\n1.10,2\n")
    with pytest.warns(UserWarning, match="'1.1' and '1.10'.*ids='id'"):
        read_table(path)
    assert read_table(path, ids="id").id.tolist() == ["1.1", "1.10"]


def test_a_row_of_totals_is_kept_and_pointed_out(save):
    with pytest.warns(UserWarning, match="Line 4 .* totals"):
        assert read_table(save("id,y\na,1\nb,2\nTotal,3\n")).y.tolist() == [1, 2, 3]


def test_floats_survive_the_round_trip_exactly(tmp_path, monkeypatch):
    monkeypatch.setattr("matchid.tables.grid._CHUNK_CELLS", 5000)
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=12000) * 10.0 ** rng.integers(-30, 30, 12000)})
    table.assign(y=1e9 + rng.normal(size=12000)).to_csv(tmp_path / "x.csv", sep=";", decimal=",")
    assert read_table(tmp_path / "x.csv").x.tolist() == table.x.tolist()


def test_na_among_whole_numbers_could_be_either(save):
    path = save("id,y\n1,0.5\nNA,1.5\n")
    with pytest.warns(UserWarning, match="line 3.*ids='id'"):
        assert read_table(path).id.isna().tolist() == [False, True]
    assert read_table(path, ids="id").id.tolist() == ["1", "NA"]
    assert read_table(path, missing="NA").id.isna().tolist() == [False, True]


@pytest.mark.parametrize(
    ("content", "message", "argument", "expected"),
    [
        ("a;y\nx;1.234\n", "'1.234' on line 2.*decimal=", {"decimal": ","}, 1234),
        ("a;y\nx;1,234\n", "'1,234' on line 2.*decimal=", {"decimal": ","}, 1.234),
        ('a,y\nx,"1,234"\n', "decimal=", {"decimal": "."}, 1234),
        ("a,b;y\nx,z;4\n", "sep=", {"sep": ";"}, 4),
        ("Run,today,\na,b,y\nx,z,4\n", "header=", {"header": 2}, 4),
    ],
)
def test_ambiguity_names_the_argument_that_settles_it(save, content, message, argument, expected):
    with pytest.raises(InputError, match=message):
        read_table(save(content))
    assert read_table(save(content), **argument).y.tolist() == [expected]


def test_another_column_can_settle_the_decimal_mark(save):
    assert read_table(save("a;y\n0,5;1.234\n")).y.tolist() == [1234]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "empty"),
        ("a,a\n1,2\n", "several columns named 'a'"),
        ("1,2\n3,4\n", "holds numbers where the column names"),
        ("a,b\n1,2\n3,4\n5,6,7\n", "Line 4 .* 3 cells"),
        ("a,b,c\n1,2,3\n4,5,6\n7,8", "Line 4 .* 2 cells"),
        ('a,b\n1,"2\n3,4\n', "Line 2 .* stray quote"),
        (b"PK\x03\x04", "not a text file"),
        (PLAIN.encode() + "Zoë,1,2\n".encode("cp1252"), "mostly UTF-8, but not at"),
    ],
)
def test_a_broken_table_is_refused_with_its_cause(save, content, message):
    with pytest.raises(InputError, match=message):
        read_table(save(content))


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ({"ids": "frim"}, "Did you mean 'firm'"),
        ({"encoding": "nonsense"}, "encoding="),
        ({"sep": ";;"}, "one character"),
        ({"header": 0}, "at least 1"),
    ],
)
def test_a_bad_argument_is_named(save, argument, message):
    with pytest.raises(InputError, match=message):
        read_table(save(PLAIN), **argument)


def test_an_absent_file_or_unknown_format_is_named(save, tmp_path):
    with pytest.raises(InputError, match="no file"):
        read_table(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="Cannot tell the format"):
        read_table(save(PLAIN, "data.rds"))


def test_a_workbook_with_two_tables_needs_a_sheet(tmp_path):
    with pd.ExcelWriter(tmp_path / "two.xlsx") as workbook:
        TABLE.head(2).to_excel(workbook, sheet_name="old", index=False)
        TABLE.to_excel(workbook, sheet_name="new", index=False)
    with pytest.raises(InputError, match="sheet='old'"):
        read_table(tmp_path / "two.xlsx")
    pd.testing.assert_frame_equal(read_table(tmp_path / "two.xlsx", sheet="new"), TABLE)


def test_value_labels_become_categories_only_where_nothing_is_lost(tmp_path):
    codes = pd.DataFrame({"sector": [2, 1, 2], "age": [30, 99, 40], "teacher": [1, 2, 3]})
    labels = {
        "sector": {1: "farm", 2: "bank"},
        "age": {99: "99 or more"},
        "teacher": {1: "Lee", 2: "Lee", 3: "Ito"},
    }
    codes.to_stata(tmp_path / "codes.dta", write_index=False, value_labels=labels)
    table = read_table(tmp_path / "codes.dta")
    assert table.sector.tolist() == ["bank", "farm", "bank"]
    pd.testing.assert_frame_equal(table[["age", "teacher"]], codes[["age", "teacher"]])
    pd.testing.assert_frame_equal(read_table(tmp_path / "codes.dta", value_labels=False), codes)


def test_a_stray_word_among_decimal_commas_is_the_one_named(save):
    table = read_table(save("i;j;y;x\na;c;1;0,5\na;d;2;refused\nb;c;3;1,5\nb;d;5;2,5\n"))
    with pytest.raises(InputError, match="row 1 has 'refused'"):
        matchid.match_effects(table, y="y", left="i", right="j", x=["x"])


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(limit.MAX_BYTES + 1)
    with pytest.raises(InputError, match="limit of 4 GB"):
        read_table(tmp_path / "huge.csv")


@pytest.mark.parametrize("extension", ["csv.gz", "xlsx", "parquet"])
def test_the_limit_counts_unpacked_bytes(tmp_path, monkeypatch, extension):
    path = tmp_path / f"packed.{extension}"
    write = WRITERS.get(extension, lambda table, path: table.to_csv(path, index=False))
    write(pd.DataFrame({"a": [1.5] * 3000, "b": 2.5}), path)
    monkeypatch.setattr(limit, "MAX_BYTES", path.stat().st_size + 1)
    with pytest.raises(InputError, match="more than the limit"):
        read_table(path)

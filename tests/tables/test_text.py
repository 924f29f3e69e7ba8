"""Delimited text: every spelling gives the same table, and every guess gives a warning."""

import gzip
import warnings

import numpy as np
import pandas as pd
import pytest

import matchid
from matchid import InputError, read_table
from tests.tables.examples import PLAIN, TABLE, values

EUROPEAN = PLAIN.replace(",", ";").replace(".", ",")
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
    "spaces": PLAIN.replace("2,\n", "2,.\n").replace(",", "   "),
    "source line": PLAIN + "\nSource: payroll, 2020\n",
    "padded notes": PLAIN + "Notes: hourly,,\nAll ages,,\n",
    "note as wide as a row": PLAIN + "Sources: payroll, census, tax\n",
    "failed formula": PLAIN.replace("2,\n", "2,#DIV/0!\n"),
    "zero-width space": PLAIN.replace("Zoë", "Zo\u200bë"),
    "gzip": gzip.compress(EUROPEAN.encode("utf-16")),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_table(save, spelling):
    name = "DATA.CSV.GZ" if spelling == "gzip" else "DATA.CSV"
    pd.testing.assert_frame_equal(read_table(save(SPELLINGS[spelling], name)), TABLE)


def test_a_code_page_is_read_but_never_guessed_in_silence(save):
    with pytest.warns(UserWarning, match="encoding='cp1252'"):
        pd.testing.assert_frame_equal(read_table(save(PLAIN.encode("cp1252"))), TABLE)
    japanese = save("名前,y\n、山田,1\n".encode("cp932"))
    assert read_table(japanese, encoding="cp932")["名前"].tolist() == ["、山田"]
    with warnings.catch_warnings(action="ignore"), pytest.raises(InputError, match="encoding="):
        read_table(japanese)


def test_long_ids_keep_every_digit(save):
    a, b = 9007199254740993, 12345678901234567890123
    table = read_table(save(f"a,b,c\n{a},{b},{a}.0\n,{b + 1},\n{a - 1},{b},1.0\n"))
    assert table.a.dropna().tolist() == [a, a - 1]
    assert table.b.tolist() == [str(b), str(b + 1), str(b)]
    assert table.c[0] == a


def test_ids_that_differ_invisibly_are_one_id(save):
    table = read_table(save("id,y\nZoë Li,1\nZoe\u0308 Li,2\nZoë\u00a0Li,3\n"))
    assert table.id.tolist() == ["Zoë Li"] * 3


def test_ids_that_look_like_one_number_are_not_merged_in_silence(save):
    path = save("id,y\n1.1,1\n1.10,2\n")
    with pytest.warns(UserWarning, match="'1.1' and '1.10'.*ids='id'"):
        read_table(path)
    assert read_table(path, ids="id").id.tolist() == ["1.1", "1.10"]


def test_floats_survive_the_round_trip_exactly(tmp_path):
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
        ("a,b,c\n1,2,3\n4\n5,6,7\nSource: us\n", "Line 3 .* 1 cells"),
        ("id,wage\n1,12,5\n2,13,5\n", "Line 2 .* 3 cells"),
        ("worker,firm,,\nAsh,North,41,1702\nAsh,East,35,1682\n", "header=1 or header=2"),
        ("worker,,,\nAsh,North,a,b\nAsh,East,c,d\n", "header=1 or header=2"),
        ("x\ty\na\t1\t2\na\t3\t4\n", "Line 2 .* 3 cells"),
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
        ({"dates": "wage"}, "must give formats"),
        ({"missing": {"wag": -9}}, "Did you mean 'wage'"),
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
        read_table(save(PLAIN, "data.json"))


def test_a_stray_word_among_decimal_commas_is_the_one_named(save):
    table = read_table(save("i;j;y;x\na;c;1;0,5\na;d;2;refused\nb;c;3;1,5\nb;d;5;2,5\n"))
    with pytest.raises(InputError, match="row 1 has 'refused'"):
        matchid.match_effects(table, y="y", left="i", right="j", x=["x"])


@pytest.mark.parametrize("other", ["0,5", "0.5", "x", "3"])
@pytest.mark.parametrize(("sep", "wage"), [(",", 1.234), ("\t", 1.234), (";", 1234)])
def test_another_column_never_changes_a_number(save, sep, wage, other):
    path = save(f'a{sep}y\n"{other}"{sep}1.234\n')
    with warnings.catch_warnings(record=True, action="always") as told:
        try:
            assert read_table(path).y.tolist() == [wage]
        except InputError as error:
            told.append(error)
    assert bool(told) == (sep != "," or other == "0,5")
    assert read_table(path, decimal=",").y.tolist() == [1234]


def test_decimal_commas_between_semicolons_let_the_reading_go_on(save):
    with pytest.warns(UserWarning, match="'1,234' on line 2.*decimal=','.*arises in 'z'"):
        assert read_table(save("a;y;z\n0,5;1,234;1.234\n")).values.tolist() == [[0.5, 1.234, 1234]]


def test_na_without_quotes_is_missing_only_where_all_text_has_them(save):
    rows = '"id","n"\n"NA",1\nNA,NA\nNA,3\n"b",4\n'
    assert values(read_table(save(rows)).id) == ["NA", None, None, "b"]
    path = save('id,name\nNA,"Li, Z"\nNA,"Ng, A"\nb,"Wu, B"\n')
    with pytest.warns(UserWarning, match="'NA' on line 2 and in 1 more.*missing='NA'") as told:
        assert read_table(path).id.tolist() == ["NA", "NA", "b"]
    assert told[0].filename == __file__
    assert read_table(path, ids="id").id.tolist() == ["NA", "NA", "b"]
    assert values(read_table(path, missing="NA").id) == [None, None, "b"]


@pytest.mark.parametrize(
    ("cell", "text"),
    [
        ('"Best" Foods', '"Best" Foods'),
        ('5" disks', '5" disks'),
        ('"say ""hi"""', 'say "hi"'),
        (r'"say \"hi\""', 'say "hi"'),
        ('"C:\\"', "C:\\"),
        ('"two\nlines"', "two\nlines"),
    ],
)
def test_quotes_inside_a_name_are_kept(save, cell, text):
    table = read_table(save(f"n\tfirm\ty\n1\t{cell}\t2\n3\tz\t4\n", "data.tsv"))
    assert table.values.tolist() == [[1, text, 2], [3, "z", 4]]


def test_stray_quotes_that_swallow_rows_are_pointed_out(save):
    with pytest.warns(UserWarning, match="Lines 2 to 4 .* one row"):
        read_table(save('n,firm,y\n1,"Big,2\n3,b,4\n5,Small",6\n7,c,8\n'))


def test_lone_text_under_an_empty_row_is_left_out_and_pointed_out(save):
    with pytest.warns(UserWarning, match="Line 7 .*'Made by the office'"):
        pd.testing.assert_frame_equal(read_table(save(PLAIN + "\nMade by the office\n")), TABLE)
    for row in ("Ng,,", "\n12,,", "* Ng,1,2.5"):
        assert len(read_table(save(f"{PLAIN}{row}\n"))) == 5


def test_a_header_one_name_short_is_taken_for_row_names_with_a_warning(save):
    with pytest.warns(UserWarning, match="row names"):
        table = read_table(save("x\ty\nAsh\t1\t2\nElm\t3\t4\n"))
    assert table.to_dict("list") == {"column 1": ["Ash", "Elm"], "x": [1, 3], "y": [2, 4]}


def test_a_heading_over_some_columns_is_not_the_header(save):
    assert list(read_table(save(",,Pay,Pay\nworker,firm,2019,2020\na,b,1,2\n"))) == [
        *("worker", "firm", "2019", "2020")
    ]


@pytest.mark.parametrize("ids", [(), "id"])
@pytest.mark.parametrize("first", ["1.23457E+17", "60000100001", "7", "S1"])
@pytest.mark.parametrize("rounded", ["4.80002E+11", "1E+12", "1.23456789012345E+17"])
def test_ids_that_a_spreadsheet_has_rounded_are_pointed_out(save, first, rounded, ids):
    with pytest.warns(UserWarning, match="last digits are lost"):
        read_table(save(f"id,y\n{first},1\n{rounded},2\n{rounded},3\n"), ids=ids)


def test_a_quantity_may_be_large(save):
    assert read_table(save("gdp,y\n4.80002E+11,1\n2.5,2\n")).gdp.tolist() == [4.80002e11, 2.5]


@pytest.mark.parametrize("word", ["None", "nONE", "..", "n.a.", "N.a.", "Null", "NAN", ".a"])
def test_a_word_for_missing_is_a_doubtful_label_and_a_missing_number(save, word):
    path = save(f"id,y\nAsh,1.5\n{word},{word}\n {word} ,2.5\n")
    with pytest.warns(UserWarning, match="on line 3 and in 1 more, and it was kept as a label"):
        table = read_table(path, header=1)
    assert (values(table.id), values(table.y)) == (["Ash", word, word], [1.5, None, 2.5])


@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("name", ["Ash", "Zoë Li"])
def test_single_spaces_may_enclose_an_empty_cell(save, index, name):
    table = pd.DataFrame({"a": [name, None, "b"], "b": [None, 1.5, 2.5], "c": [0.5, 1.5, None]})
    read = read_table(save(table.to_csv(sep=" ", index=index), "data.txt"))
    assert [values(read[k]) for k in table] == [values(table[k]) for k in table]


def test_a_gap_among_aligned_columns_is_not_guessed_at(save):
    with pytest.raises(InputError, match=r"Line 6 .* 2 cells"):
        read_table(save("a   b  c\n" + "10  2  3\n" * 4 + "10  2\n", "data.txt"))


@pytest.mark.parametrize(
    "content",
    [
        "ann,acme,2.5\nbob,zed,3.5\ncy,yew,1.5\n",
        "W1,F1,2020,male\nW2,F1,2021,female\nW3,F2,2021,female\n",
        "ann,acme,NA\nbob,acme,3.5\ncy,yew,1.5\n",
    ],
)
def test_a_file_with_no_header_never_loses_its_first_row_in_silence(save, content):
    with pytest.warns(UserWarning, match="Line 1 .* looks like the rows below.*header=1"):
        read_table(save(content))
    assert len(read_table(save(content), header=1)) == 2


@pytest.mark.parametrize(
    "content",
    ["id,union\n1,union\n2,other\n", "country,code,2019,2020\nPeru,PE,1,2\nChad,TD,3,4\n"],
)
def test_a_name_may_be_a_year_or_one_of_its_own_values(save, content):
    assert read_table(save(content)).columns.tolist() == content.split()[0].split(",")


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("header", ["worker,firm,wage", '"worker","firm","wage"'])
def test_files_joined_end_to_end_keep_their_numbers(save, mark, header):
    joined = "".join(f"{mark}{header}\n{k},firm,{k}.5\n" for k in (1, 2, 3))
    with pytest.warns(UserWarning, match="Line 3 .* repeats the header.* 2 in all"):
        table = read_table(save(joined))
    assert table.to_numpy().tolist() == [[k, "firm", k + 0.5] for k in (1, 2, 3)]


@pytest.mark.parametrize("unseen", ["\x00", "\x7f", "\u00ad", "\u200e"])
def test_ids_that_differ_by_a_control_character_are_pointed_out(save, unseen):
    with pytest.warns(UserWarning, match="has both 'Alder' and"):
        read_table(save(f"worker,wage\nAlder,1\nAlder{unseen},2\n"))

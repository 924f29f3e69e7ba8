"""Every format gives the same table, under the same rules."""

import bz2
import decimal
import gzip
import lzma
import re
import zipfile
from datetime import date
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import rdata

from matchid import InputError, read_table
from matchid.tables import source
from tests.tables.examples import FILES, PLAIN, TABLE, WRITERS, values, written

in_every_format = pytest.mark.parametrize("extension", WRITERS)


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


def test_a_workbook_with_two_tables_needs_a_sheet(tmp_path):
    with pd.ExcelWriter(tmp_path / "two.xlsx") as workbook:
        TABLE.head(2).to_excel(workbook, sheet_name="old", index=False)
        TABLE.to_excel(workbook, sheet_name="new", index=False)
    with pytest.raises(InputError, match="sheet='old'"):
        read_table(tmp_path / "two.xlsx")
    pd.testing.assert_frame_equal(read_table(tmp_path / "two.xlsx", sheet="new"), TABLE)
    pd.testing.assert_frame_equal(read_table(tmp_path / "two.xlsx", sheet=1), TABLE)
    assert len(read_table(tmp_path / "two.xlsx", sheet=0)) == 2
    with pytest.raises(InputError, match=r"sheet=2 .* 'old', 'new'"):
        read_table(tmp_path / "two.xlsx", sheet=2)


@in_every_format
@pytest.mark.parametrize("missing", [["-99", "-9.9"], [-99, -9.9], ["-99.0", "-9,9"]])
def test_missing_means_the_value(tmp_path, extension, missing):
    table = pd.DataFrame(
        {
            "whole": [-99, 1, 2],
            "wide": [-99.0, -9.9, 2.5],
            "single": np.float32([-99, -9.9, 2.5]),
            "text": ["-99.0", "-99", "-099"],
            "id": [-99.0, 1, 2],
        }
    )
    read = read_table(written(table, tmp_path, extension), missing=missing, ids="id")
    assert [values(read[name]) for name in ("whole", "wide", "single", "text")] == [
        *([None, 1, 2], [None, None, 2.5], [None, None, 2.5], [None, None, "-099"])
    ]
    assert read.id.isna().tolist() == [True, False, False]


@in_every_format
def test_a_missing_code_can_belong_to_one_column(tmp_path, extension):
    path = written(pd.DataFrame({"firm": [99, 1], "age": [99, 30]}), tmp_path, extension)
    assert read_table(path, missing={"age": 99}).isna().sum().tolist() == [0, 1]


def test_a_code_too_long_for_single_precision_is_found_only_there(tmp_path):
    table = pd.DataFrame({"single": np.float32([99999999, 1]), "wide": [1e8, 1]})
    read = read_table(written(table, tmp_path, "dta"), missing=99999999)
    assert read.isna().sum().tolist() == [1, 0]


@in_every_format
@pytest.mark.parametrize("dtype", [object, "category"])
def test_labels_are_tidied_alike(tmp_path, extension, dtype):
    firms = pd.Series(["Zoë Li", " Zoe\u0308\u00a0Li ", "#N/A", "gone", "Ng"], dtype=dtype)
    path = written(pd.DataFrame({"firm": firms, "y": range(5)}), tmp_path, extension)
    if (extension, dtype) == ("dta", "category"):  # two codes are two agents, whatever their labels
        with pytest.warns(UserWarning, match="uses a label twice"):
            assert read_table(path, missing="gone").firm.nunique() == 3
    else:
        assert values(read_table(path, missing="gone").firm) == ["Zoë Li"] * 2 + [None, None, "Ng"]


@in_every_format
@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.parametrize(
    ("firms", "message"),
    [
        (["North", "b", "NORTH"], "only in case"),
        (["O'Neil", "b", "O’Neil"], "quote marks"),
        (["'North'", "b", "North"], "quote marks"),
        (["Ash Inc.", "b", "Ash Inc"], "or the like"),
        (["Ｎ–1", "b", "N-1"], "or the like"),
        (["A  B", "b", "A B"], "spaces"),
        (["a", "b", "Average"], r"totals or averages.*drop\(index=2\)"),
        (["Total", "b", "Total"], r"totals.*drop\(index=2\)"),
        (["Total", "b", "c"], r"totals.*drop\(index=0\)"),
    ],
)
def test_doubtful_labels_are_kept_and_pointed_out(tmp_path, extension, dtype, firms, message):
    table = pd.DataFrame({"firm": pd.Series(firms, dtype=dtype), "y": range(3)})
    with pytest.warns(UserWarning, match=message):
        assert read_table(written(table, tmp_path, extension)).firm.tolist() == firms


def test_a_grade_called_average_is_no_summary(save):
    assert len(read_table(save("grade,y\nAverage,1\nGood,2\nAverage,3\n"))) == 3


@pytest.mark.parametrize("extension", ["xlsx", "dta", "sav", "parquet"])
def test_stored_numbers_and_stored_text_keep_their_types(tmp_path, extension):
    table = pd.DataFrame({"wage": [1.768, 1.5], "sectors": ["1,2", "3"], "id": ["1.1", "1.10"]})
    pd.testing.assert_frame_equal(read_table(written(table, tmp_path, extension)), table)


def test_a_worksheet_column_of_mixed_cells(tmp_path):
    workbook = openpyxl.Workbook()
    for row in [
        ["Wages"],
        ["id", "wage", "note", "hired"],
        [12, 1.768, 1.768, date(2021, 1, 5)],
        ["12", "n/a", "1,5", "13/01/2021"],
        ["x", "#VALUE!", None, None],
        [],
        ["Source: payroll"],
    ]:
        workbook.active.append(row)
    workbook.active.merge_cells("A1:D1")
    workbook.save(tmp_path / "mixed.xlsx")
    with pytest.warns(UserWarning, match="'hired' holds both dates and text"):
        table = read_table(tmp_path / "mixed.xlsx")
    assert [values(table[name]) for name in ("id", "wage", "note")] == [
        *(["12", "12", "x"], [1.768, None, None], ["1.768", "1,5", None])
    ]


def test_naming_the_decimal_mark_reads_a_worksheets_text_cells_only(tmp_path):
    table = pd.DataFrame({"id": ["007", "1", "2"], "wage": [1.768, "1.768", "n/a"], "y": "1,5"})
    read = read_table(written(table, tmp_path, "xlsx"), decimal=",")
    assert [values(column) for _, column in read.items()] == [
        ["007", "1", "2"],
        [1.768, 1768, None],
        [1.5] * 3,
    ]


def test_value_labels_become_categories_only_where_nothing_is_lost(tmp_path):
    codes = pd.DataFrame({"sector": [2, 1, 2], "age": [30, 99, 40], "teacher": [1, 2, 3]})
    labels = {
        "sector": {1: "farm", 2: "bank"},
        "age": {99: "refused"},
        "teacher": {1: "Lee", 2: "Lee", 3: "Ito"},
    }
    codes.to_stata(path := tmp_path / "codes.dta", write_index=False, value_labels=labels)
    with pytest.warns(UserWarning, match="'age' labels 99 as 'refused'.* arises in 'teacher'"):
        table = read_table(path)
    assert table.sector.tolist() == ["bank", "farm", "bank"]
    assert table.sector.cat.categories.tolist() == ["farm", "bank"]
    pd.testing.assert_frame_equal(table[["age", "teacher"]], codes[["age", "teacher"]])
    pd.testing.assert_frame_equal(read_table(path, value_labels=False), codes)
    for missing in (99, "refused"):
        table = read_table(path, missing=missing, ids="teacher")
        assert values(table.age) == [30, None, 40] and table.teacher.tolist() == ["1", "2", "3"]


@pytest.mark.parametrize("encoding", ["latin-1", "latin_1", "cp1252", "ISO-8859-15"])
def test_an_old_stata_file_takes_pythons_names_for_encodings(tmp_path, encoding):
    TABLE.set_axis(list("abc"), axis=1).to_stata(tmp_path / "old.dta", version=114)
    assert read_table(tmp_path / "old.dta", encoding=encoding).a.tolist()[-1] == "Zoë"


@pytest.mark.parametrize(
    "file", sorted({*FILES.glob("r_*")} - {FILES / "r_tibble.rds"}), ids=lambda f: f.name
)
def test_what_r_saves_is_read_alike(file):
    assert {name: values(column) for name, column in read_table(file).iloc[:, -5:].items()} == {
        "worker": ["007", "NA", None, 'Zoë "Z" Li'],
        "firm": ["South", "North", None, "South"],
        "hours": [40, None, 35, 20],
        "wage": [1.5, -2.25, None, 1200.125],
        "hired": [
            pd.Timestamp(day) if day else None
            for day in ("2021-01-05", "", "1959-12-31", "9999-12-31")
        ],
    }


def test_rs_own_column_types():
    table = read_table(FILES / "r_tibble.rds", missing=-9)
    assert values(table.id) == [10**17 + 1, None, 10**17 + 2]
    assert values(table["shift"]) == ["day", "night", None]
    assert values(table.union) == [True, None, False]
    assert table.seen[0] == pd.Timestamp("2021-01-05 10:30")


def test_ids_from_as_character_keep_their_gaps_and_digits():
    firms = read_table(FILES / "as_character_missing.rds").firm
    assert values(firms) == values(read_table(FILES / "as_character_missing.csv", ids="firm").firm)
    assert firms.isna().sum() == 60
    table = read_table(FILES / "as_character_spelling.rds")
    assert table["int"].tolist() == ["100000", "200000", "7", "12000000"]


def resaved(name, tmp_path, change):
    """One of R's files, with its last column changed."""
    parsed = rdata.parser.parse_file(FILES / name)
    change(parsed.object.value[-1])
    rdata.unparser.unparse_file(tmp_path / name, parsed)
    return tmp_path / name


def test_values_declared_missing_are_missing_in_rs_files(tmp_path):
    assert values(read_table(FILES / "declared_missing.rds").l) == [10, 20, None, 15, None, 12]

    def as_range(column):
        column.attributes.tag.value.value = b"na_range"
        column.attributes.value[0].value = np.array([-np.inf, 10])

    table = read_table(resaved("declared_missing.rds", tmp_path, as_range))
    assert values(table.l) == [None, 20, None, 15, None, 12]


def test_a_matrix_in_rs_frame_is_read_if_it_has_one_column(tmp_path):
    z = read_table(FILES / "scaled.rds").z
    assert (z.mean(), z.std()) == pytest.approx((0, 1))

    def doubled(column):
        column.value, column.attributes.value[0].value = np.zeros(12), np.int32([6, 2])

    with pytest.raises(InputError, match=r"Column 'z' .* a matrix"):
        read_table(resaved("scaled.rds", tmp_path, doubled))


def test_rs_row_names_are_kept():
    assert read_table(FILES / "named_rows.rds").values.tolist() == [["Ash", 1], ["Elm", 2]]


def test_spss_user_missing_values_are_missing(tmp_path):
    pyreadstat.write_sav(TABLE, str(tmp_path / "a.sav"), missing_ranges={"firm": [2]})
    assert values(read_table(tmp_path / "a.sav").firm) == [1, None, None, 1]


def test_spss_may_label_text_and_leave_a_label_empty(tmp_path):
    labels = {"sex": {"f": "Female", "m": "Male"}, "n": {1: " "}}
    table = pd.DataFrame({"sex": ["m", "f"], "n": [1, 2]})
    pyreadstat.write_sav(table, str(tmp_path / "a.sav"), variable_value_labels=labels)
    assert read_table(tmp_path / "a.sav").values.tolist() == [["Male", 1], ["Female", 2]]


@in_every_format
@pytest.mark.parametrize("ids", [[], ["a", "b", "c"]])
def test_a_column_may_be_wholly_missing(tmp_path, extension, ids):
    table = pd.DataFrame({"n": [1, 2], "a": -9, "b": "", "c": np.nan})
    read = read_table(written(table, tmp_path, extension), missing=-9, ids=ids)
    assert read.count().tolist() == [2, 0, 0, 0]


def test_parquet_keeps_every_digit(tmp_path):
    long, exact = 2**53 + 1, decimal.Decimal
    columns = {"a": [long, None], "b": [exact(long), None], "c": [exact(10**20 + 1), None]}
    pq.write_table(
        pa.table(columns | {"d": [exact("1.10"), None], "e": [[1], []]}), tmp_path / "a.pq"
    )
    first = read_table(tmp_path / "a.pq", missing=-9).astype(object).iloc[0].tolist()
    assert first[:4] == [long, long, str(10**20 + 1), 1.1]


@pytest.mark.parametrize("drop", [True, False])
def test_a_parquet_index_is_a_column_once(tmp_path, drop):
    path = written(TABLE.set_index("élève", drop=drop), tmp_path, "parquet")
    pd.testing.assert_frame_equal(read_table(path), TABLE)


def test_a_parquet_folder_is_one_table(tmp_path):
    TABLE.to_parquet(folder := tmp_path / "panel", partition_cols=["firm", "élève"], index=False)
    (folder / "_SUCCESS").touch()
    table = read_table(folder).sort_values("élève", ignore_index=True)
    pd.testing.assert_frame_equal(table[TABLE.columns], TABLE)
    (folder / "more.csv").touch()
    with pytest.raises(InputError, match="is a folder"):
        read_table(folder)


@in_every_format
def test_a_packed_file_is_unpacked(tmp_path, save, extension):
    path = written(TABLE, tmp_path, extension)
    for suffix, packer in {"gz": gzip, "bz2": bz2, "xz": lzma}.items():
        packed = save(packer.compress(path.read_bytes()), f"{path.name}.{suffix}")
        pd.testing.assert_frame_equal(read_table(packed), TABLE)
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.write(path, f"folder/{path.name}")
        archive.writestr(f"__MACOSX/._{path.name}", "")
        archive.writestr("README.txt", "")
    pd.testing.assert_frame_equal(read_table(tmp_path / "a.zip"), TABLE)
    with zipfile.ZipFile(tmp_path / "a.zip", "a") as archive:
        archive.writestr("other.csv", PLAIN)
    with pytest.raises(InputError, match=r"'other\.csv'.* one table at a time"):
        read_table(tmp_path / "a.zip")


@pytest.mark.parametrize("extension", [*WRITERS, "csv.gz"])
def test_a_table_too_large_for_the_memory_is_refused(tmp_path, monkeypatch, extension):
    path = tmp_path / f"packed.{extension}"
    write = WRITERS.get(extension, lambda table, path: table.to_csv(path, index=False))
    write(pd.DataFrame({"a": [1.5] * 3000, "b": 2.5}), path)
    monkeypatch.setattr(source, "free_memory", lambda _: path.stat().st_size * 1.5)
    with pytest.raises(InputError, match=r"GB of memory or more, and .* is free"):
        read_table(path)


def test_the_limit_counts_cells_as_well_as_bytes(save, tmp_path, monkeypatch):
    workbook = openpyxl.Workbook()
    workbook.active["A1"] = workbook.active["Z9999"] = "stray"
    workbook.save(tmp_path / "far.xlsx")
    monkeypatch.setattr(source, "free_memory", lambda _: 1e6)
    for path in (tmp_path / "far.xlsx", save("a,b\n" + "1,2\n" * 50_000)):
        with pytest.raises(InputError, match="GB of memory"):
            read_table(path)


@pytest.mark.parametrize(
    "stated", ["", '<dimension ref="A1:B2"/>', '<dimension ref="A1:ZZ999999"/>']
)
def test_a_workbook_is_judged_by_its_cells_whatever_size_it_states(tmp_path, stated):
    def saved(far):
        workbook = openpyxl.Workbook()
        workbook.active.append(["a", "b"])
        workbook.active.append([1, 2])
        workbook.active["BZ1000000"].number_format, workbook.active["BZ1000000"] = "0.0", far
        workbook.save(tmp_path / "true.zip")
        path = tmp_path / "far.xlsx"
        with zipfile.ZipFile(tmp_path / "true.zip") as true, zipfile.ZipFile(path, "w") as copy:
            for name in true.namelist():
                copy.writestr(name, re.sub(b"<dimension.*?>", stated.encode(), true.read(name)))
        return path

    assert read_table(saved(None)).values.tolist() == [[1, 2]]
    with pytest.raises(InputError, match="row 1,000,000 and column 78"):
        read_table(saved("x"))


def test_text_counts_at_its_size_in_memory(tmp_path, monkeypatch):
    pd.DataFrame({"note": ["long " * 200] * 5000}).to_parquet(tmp_path / "a.parquet")
    rdata.write_rds(tmp_path / "a.rds", pd.DataFrame({"id": ["a"] * 5000}, dtype=object))
    monkeypatch.setattr(source, "free_memory", lambda _: 2e6)
    for name in ("a.parquet", "a.rds"):
        with pytest.raises(InputError, match="GB of memory"):
            read_table(tmp_path / name)


@pytest.mark.skipif(not psutil.LINUX, reason="Only Linux enforces these limits")
@pytest.mark.parametrize(("kind", "taken"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_the_processs_own_limit_counts(monkeypatch, kind, taken):
    most = getattr(psutil.Process().memory_info(), taken) + 10**8
    limits = {getattr(psutil, kind): (most, most)}
    monkeypatch.setattr(psutil.Process, "rlimit", lambda _, k: limits.get(k, (-1, -1)))
    assert source.free_memory() == pytest.approx(1e8, rel=0.5)


@pytest.mark.skipif(not psutil.LINUX, reason="Only Linux enforces these limits")
@pytest.mark.parametrize("extension", ["csv", "parquet"])
def test_what_an_earlier_read_mapped_in_reserve_counts_as_free(tmp_path, monkeypatch, extension):
    path = tmp_path / f"second.{extension}"
    write = WRITERS.get(extension, lambda table, path: table.to_csv(path, index=False))
    write(pd.DataFrame({"a": np.arange(50_000), "b": 2.5}), path)
    used = SimpleNamespace(rss=2e8, data=2e8 + 2**30, vms=2e9)
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: used)
    monkeypatch.setattr(psutil.Process, "rlimit", lambda *_: (used.vms + 1e5,) * 2)
    assert len(read_table(path)) == 50_000
    used.data = used.rss  # the same addresses, mapped for something else
    with pytest.raises(InputError, match="GB of memory"):
        read_table(path)


def test_na_among_a_worksheets_whole_numbers_could_be_either(tmp_path):
    with pytest.warns(UserWarning, match="'NA' on line 5 among whole numbers"):
        read_table(written(pd.DataFrame({"id": [1, "NA"], "y": 0.5}), tmp_path, "xlsx"))


def test_a_containers_limit_counts(save, monkeypatch):
    monkeypatch.setattr(source, "_CONTAINER_LIMITS", [save("max", "a"), save("2000000000\n", "b")])
    assert source.free_memory() < 2e9


def test_running_out_of_memory_is_a_clear_error(save, monkeypatch):
    monkeypatch.setattr("matchid.tables.read.tidy_text", lambda *_, **__: np.empty(2**55))
    with pytest.raises(InputError, match=r"Memory ran out while reading 'data\.csv'"):
        read_table(save(PLAIN))


def test_sheet_chooses_among_the_data_frames_of_an_rdata_file(tmp_path):
    path = tmp_path / "two.RData"
    trade, tariffs = pd.DataFrame({"a": [1.5, 2.5]}), pd.DataFrame({"b": [3.5, 4.5]})
    rdata.write_rda(path, {"years": np.arange(3.0), "trade": trade, "tariffs": tariffs})
    with pytest.raises(InputError, match=r"'trade', 'tariffs'.*sheet='trade'"):
        read_table(path)
    for sheet, table in ("trade", trade), ("tariffs", tariffs), (1, tariffs):
        assert read_table(path, sheet=sheet).to_dict() == table.to_dict()
    with pytest.raises(InputError, match=r"sheet='trades' is not known.*'trade'"):
        read_table(path, sheet="trades")


@pytest.mark.parametrize(
    ("cell", "read", "warns"),
    [
        ("><f>B3*2</f><v></v>", None, True),
        ('><f t="shared" si="0"/>', None, True),
        ("><f>B3*2</f><v>4.5</v>", 4.5, False),
        (' t="str"><f>""</f><v></v>', None, False),
    ],
)
def test_a_formula_with_no_saved_value_is_pointed_out(tmp_path, recwarn, cell, read, warns):
    book = openpyxl.Workbook()
    for row in ["worker", "pay", "twice"], [1, 1.25, 2.5], [2, 2.25, 0]:
        book.active.append(row)
    book.save(tmp_path / "plain.xlsx")
    path = tmp_path / "formula.xlsx"
    with zipfile.ZipFile(tmp_path / "plain.xlsx") as plain, zipfile.ZipFile(path, "w") as edited:
        for name in plain.namelist():
            xml = plain.read(name).decode()
            edited.writestr(name, re.sub(r'<c r="C3".*?</c>', f'<c r="C3"{cell}</c>', xml))
    last = read_table(path)["twice"].iloc[-1]
    assert pd.isna(last) if read is None else last == read
    assert ["formulas with no saved value (1 " in str(w.message) for w in recwarn] == [True] * warns

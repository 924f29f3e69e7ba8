import re
import warnings
from datetime import date

import numpy as np
import pandas as pd
import polars as pl
import pytest

from matchid import InputError, Summary, load_dataset
from matchid.inputs import as_pandas, id_codes, is_categorical, numeric_column, require_columns


@pytest.mark.parametrize(
    ("values", "categorical"),
    [
        (["K", "1", "pre"], True),
        (["-1.5", "2", None], False),
        ([1, 2, None], False),
    ],
)
def test_text_is_categories_unless_it_spells_quantities(values, categorical):
    assert is_categorical(pd.DataFrame({"x": values}, dtype=object), "x") is categorical


def test_digits_as_text_are_categories_and_the_user_is_told():
    data = pd.DataFrame({"x": ["007", "7", None]})
    with pytest.warns(UserWarning, match="such as '007'") as told:
        assert is_categorical(data, "x")
    assert told[0].filename == __file__
    assert is_categorical(data.astype("category"), "x")


in_every_text_type = pytest.mark.parametrize("dtype", [object, "string", "category"])


def codes(ids, dtype=None):
    data = pd.DataFrame({"n": 1, "id": pd.Series(ids, dtype=dtype)})
    found, labels = id_codes(data, ["n", "id"])
    assert labels["id"].iloc[found[found >= 0]].tolist() == data["id"][found >= 0].tolist()
    return found.tolist()


@in_every_text_type
@pytest.mark.parametrize("blank", ["", "  ", "\t", "\u00a0", "\u200b", ".", " #N/A"])
def test_a_blank_is_missing_and_the_user_is_told(blank, dtype):
    with pytest.warns(UserWarning, match="'id' has empty text.* counts as missing"):
        assert codes(["b", blank, "a", None, blank], dtype) == [1, -1, 0, -1, -1]


@in_every_text_type
def test_a_covariates_blank_is_a_category_and_the_user_is_told(dtype):
    data = pd.DataFrame({"union": pd.Series(["yes", "", None, ""], dtype=dtype)})
    with pytest.warns(UserWarning, match="'union' has empty text.* counts as a category"):
        found, levels = id_codes(data, ["union"], keep_blanks=True)
    assert (found.tolist(), levels["union"].tolist()) == ([1, 0, -1, 0], ["", "yes"])


@in_every_text_type
@pytest.mark.parametrize(
    "word",
    [
        *("NA", "None", "nOnE", " NULL ", "N.A.", "..", "nan", "-", ".b", "N.D.", "n/d", "???"),
        *("not available", "Not Stated", "NOT_APPLICABLE", "[Unknown]", "No data", "Don't know"),
    ],
)
def test_a_word_for_missing_is_kept_and_pointed_out_if_it_joins_rows(word, dtype):
    with pytest.warns(UserWarning, match=re.escape(f"{word!r} in 2 rows")):
        assert codes([word, "x", word], dtype) == [0, 1, 0]
    assert codes([word, "x", "x"], dtype) == [0, 1, 1]


def test_ordinary_ids_give_no_warning():
    names = ["Nana", "Nonesuch", "007", "7", "1E5", "12E+3", "N", "A.", "Zoë Li", "0"]
    names += ["ND", "SD", "TBA", "Nat", "Nile", "Notting", "Unknown Pleasures", "No. 5"]
    assert len(set(codes(names * 2))) == len(names)
    rng = np.random.default_rng(0)
    for digits in range(3, 19):
        for count in (2, 10, 1000):
            codes(rng.integers(10 ** (digits - 1), 10**digits, count))
        codes(10**digits + np.arange(50))
        codes(10 ** (digits - 2) * np.arange(50))


@pytest.mark.parametrize("name", ["baseball", "flights", "machines", "star", "vietnam"])
def test_the_bundled_datas_labels_give_no_warning(name):
    data = load_dataset(name)
    with warnings.catch_warnings(action="error"):
        for column in data.select_dtypes(exclude="number"):
            id_codes(data, [column])


@pytest.mark.parametrize(
    ("ids", "dtype", "message"),
    [
        ([7, "7", "b"], object, "both 7 and '7'"),
        (["Ash", "Ash ", "b"], "category", "both 'Ash' and 'Ash '"),
        (["4.80002E+11", "S1", "60000100001"], None, "last digits are lost"),
        (["4,8E+11", "S1", "2"], None, "last digits are lost"),
        ([str(1.2345678901234567e17), "1.0", "2.0"], None, "last digits are lost"),
        ([4.80002e11, 3.60001e11, 60000100001], None, "zeros after 6 digits"),
        ([110101199003074000, 110101199003075000, 5], "category", "zeros after 15 digits"),
        ([1e17, 2e17, 3.0], object, "stored as float64"),
    ],
)
def test_ids_that_were_split_or_rounded_are_pointed_out(ids, dtype, message):
    with pytest.warns(UserWarning, match=message):
        assert len(set(codes(ids, dtype))) == 3


def test_ids_need_no_order_but_must_be_single_values():
    with pytest.warns(UserWarning, match="mixes text"):
        assert codes([date(2020, 1, 1), "Ash", 1.5, "Ash"]) == [0, 1, 2, 1]
    for read in (lambda data, name: id_codes(data, [name]), is_categorical, numeric_column):
        with pytest.raises(InputError, match="'x' holds lists"):
            read(pd.DataFrame({"x": [[1], [2]]}), "x")


@pytest.mark.parametrize("dtype", ["category", object])
@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2020", periods=3),
        pd.date_range("2020", periods=3, tz="UTC"),
        pd.period_range("2020", periods=3, freq="M"),
        pd.to_timedelta([1, 2, 3], "D"),
    ],
)
def test_dates_do_not_pass_as_numbers_however_they_are_held(times, dtype):
    with pytest.raises(InputError, match=r"Convert it to numbers|should hold numbers"):
        numeric_column(pd.DataFrame({"x": pd.Series(times).astype(dtype)}), "x")


def test_values_in_place_of_a_name_are_refused():
    data = pd.DataFrame({"w": [1, 2]})
    for values in (data.w, np.ones(2), ["w"]):
        with pytest.raises(InputError, match="Give a column's name"):
            require_columns(data, [values])


def test_every_polars_type_arrives_and_a_query_runs_once():
    runs = []
    frame = pl.DataFrame(
        {
            "wide": pl.Series([10**30 + 1, None], dtype=pl.Int128),
            "nested": pl.Series([[1], None], dtype=pl.List(pl.Int128)),
            "clock": pl.Series([1, None]).cast(pl.Time),
            "long": [2**62 + 1, None],
        }
    )
    table = as_pandas(frame.lazy().map_batches(lambda rows: runs.append(1) or rows))
    assert (table.wide[0], table.long[0], table.nested[0]) == (10**30 + 1, 2**62 + 1, [1])
    assert table.iloc[1].isna().all() and len(runs) == 1


def test_a_summary_shows_all_text_as_typed():
    table = pd.DataFrame({"<b>": ["<b>"]}, index=["<b>"])
    html = Summary("<b>", {"<b>": "<b>"}, {"<b>": table}, ["<b>"])._repr_html_()
    assert "<b>" not in html and html.count("&lt;b&gt;") == 8

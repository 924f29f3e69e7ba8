"""Awkward tables give the right answer, and unusable ones a clear error."""

import numpy as np
import pandas as pd
import pytest

from matchid import InputError, max_score

# Other files test the warnings. Many of these fits violate an assumption on purpose.
pytestmark = pytest.mark.filterwarnings("ignore::matchid.InferenceWarning")

TERMS = [("b0", "s0"), ("b1", "s1")]


@pytest.fixture
def data(simulate):
    return simulate(0).round(2).assign(town=lambda d: np.arange(len(d)) % 2)


@pytest.mark.parametrize(
    "convert",
    [
        lambda town: town + 0.5,
        lambda town: town.map({0: "007", 1: "7"}),
        lambda town: town.map({0: "a b", 1: "<b>"}),
        lambda town: town.astype("Int64") + 2**60,
        lambda town: pd.Categorical(town, categories=[5, 1, 3, 0]),
    ],
)
def test_market_ids_of_any_type(data, convert):
    fit = max_score(data.assign(town=convert(data.town)), TERMS, market="town")
    assert fit.n_markets == 2
    pd.testing.assert_frame_equal(fit.bounds, max_score(data, TERMS, market="town").bounds)


def test_a_market_may_span_columns_or_hold_one_agent(data):
    data["year"] = np.arange(len(data)) == len(data) - 1
    fit = max_score(data, TERMS, market=["town", "year"])
    assert fit.n_markets == 3
    assert fit.score == max_score(data.iloc[:-1], TERMS, market="town").score


@pytest.mark.parametrize("dtype", ["Int64", "Float64", "category", "string", object])
def test_traits_of_any_numeric_type(data, dtype):
    whole = (data * 100).round()
    fit = max_score(whole.astype(dtype), TERMS, transfer="price")
    pd.testing.assert_frame_equal(fit.bounds, max_score(whole, TERMS, transfer="price").bounds)


def test_any_column_names(data):
    names = {"b0": "n", "s0": "estimate", "b1": "âge de l'acheteur", "s1": 0, "price": "constant"}
    terms = [(names[b], names[s]) for b, s in TERMS]
    fit = max_score(data.rename(columns=names), terms, constant=True, transfer="constant")
    assert list(fit.coef.index) == ["âge de l'acheteur*0", "constant"]
    assert fit.score == max_score(data, TERMS, constant=True, transfer="price").score


def test_bounds_by_name(data):
    fit = max_score(data.dropna(), TERMS, constant=True, bounds={"constant": (-3, 0.1)})
    assert fit.bounds.loc["constant"].tolist() == [-3, 0.1]


def test_an_unmatched_agents_price_may_be_zero(data):
    fit = max_score(data.fillna({"price": 0}), TERMS, transfer="price")
    assert fit.score == max_score(data, TERMS, transfer="price").score


@pytest.mark.parametrize(
    ("row", "columns", "value", "message"),
    [
        (3, ["s1"], np.nan, r"seller's traits are incomplete in row 3: 's1' is missing but 's0'"),
        (3, ["b1"], "n/a", r"'b1' should hold numbers, but row 3 has 'n/a'"),
        (3, ["b1"], np.inf, r"'b1' is infinite in row 3"),
        (3, ["b1"], 1e300, r"'b1' has 1e\+300 in row 3"),
        (3, ["price"], np.nan, r"match in row 3 has no price: 'price'"),
        (3, ["price"], "free", r"'price' should hold numbers"),
        (25, ["price"], 2.0, r"row 25 is unmatched, yet 'price' is 2"),
        (3, ["b0", "b1", "s0", "s1"], np.nan, r"neither a buyer nor a seller in row 3"),
        (3, ["town"], None, r"market, 'town', is missing in row 3"),
    ],
)
def test_a_bad_cell_is_named(data, row, columns, value, message):
    data = data.astype(object)
    data.loc[row, columns] = value
    with pytest.raises(InputError, match=message):
        max_score(data, TERMS, transfer="price", market="town")


@pytest.mark.parametrize("matches", [0, 1])
def test_fewer_than_two_matches(data, matches):
    with pytest.raises(InputError, match="at least two matches"):
        max_score(data.drop(data.dropna().index[matches:]), TERMS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terms": [("b0", "s0"), ("b1", "s11")]}, "Did you mean 's1'"),
        ({"transfer": "prise"}, "Did you mean 'price'"),
        ({"market": "Town"}, "Did you mean 'town'"),
        ({"market": ["b0", "s0"], "rows": 5}, "market of its own"),
        ({"terms": ("b0", "s0")}, "must pair a buyer's column"),
        ({"terms": "b0*s0"}, "list of pairs"),
        ({"terms": [("b0", "s0")]}, "nothing to estimate"),
        ({"terms": [("b0", "s0")] * 2}, "Two terms are named"),
        ({"terms": [("b0", "s0"), ("s0", "b1")]}, "used for both sides"),
        ({"terms": [("b0", None), ("b1", None)]}, "column of the seller's"),
        ({"constant": "yes"}, "True or False"),
        ({"scale": "free"}, "needs transfers"),
        ({"scale": 0}, "other than zero"),
        ({"ir_weight": -1}, "zero or more"),
        ({"ir_weight": np.nan}, "finite"),
        ({"bounds": (1, 1)}, "the lower first"),
        ({"bounds": (0, np.inf)}, "finite"),
        ({"bounds": {"b1*s": (0, 1)}}, r"Did you mean 'b1\*s1'"),
        ({"method": "exakt"}, "Did you mean 'exact'"),
        ({"steps": 400}, 'method="evolution"'),
        ({"ir_weight": 10**400}, "finite"),
        ({"sample": 0}, "whole number"),
        ({"seed": -1}, "whole number"),
        (
            {"terms": [*TERMS, ("b0", "s1"), ("b1", "s0")], "constant": True, "method": "exact"},
            "at most 3 free coefficients",
        ),
    ],
)
def test_a_bad_argument_is_explained(data, options, message):
    options = {"terms": TERMS} | options
    with pytest.raises(InputError, match=message):
        max_score(data.iloc[: options.pop("rows", None)], **options)


def test_too_many_inequalities_are_refused_and_a_sample_is_offered():
    traits = np.random.default_rng(0).normal(size=(100_000, 2))
    data = pd.DataFrame(np.tile(traits, 2), columns=["b0", "b1", "s0", "s1"])
    with pytest.raises(InputError, match=r"4,999,950,000 pairwise.*20,000,000.*sample="):
        max_score(data, TERMS)
    fit = max_score(data, TERMS, sample=5000)
    assert fit.score == fit.n_inequalities == 5000
    assert "random sample of 5,000 of the 4,999,950,000" in fit.summary()


def test_score_at_takes_names_and_checks_values(data):
    fit = max_score(data, TERMS, constant=True)
    expected = fit.score_at([0.5, -9])
    assert fit.score_at({"constant": -9, "b1*s1": 0.5}) == expected
    assert fit.score_at(pd.Series({"constant": -9, "b1*s1": 0.5})) == expected
    masked = np.ma.array([1, 1], mask=[0, 1])
    for values in ([1, 0.5, -9], 1, [np.nan, 1], masked, "high", {"constant": 1}, {"cost": 1}):
        with pytest.raises(InputError, match="values"):
            fit.score_at(values)

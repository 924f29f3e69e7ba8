"""Distances, shared categories and users' own functions, in maximum score."""

import pickle
from fractions import Fraction
from itertools import combinations, permutations

import numpy as np
import pandas as pd
import polars as pl
import pytest

from matchid.errors import InputError
from matchid.score import distance, max_score, pair_term, same, simulated_moments
from matchid.score.maxscore import inequalities

# Other files test the warnings. Many of these fits violate an assumption on purpose.
pytestmark = pytest.mark.filterwarnings("ignore::matchid.InferenceWarning")

# Each term, and its value in rational numbers for a buyer's row and a seller's row.
PRODUCT = ("b0", "s0"), lambda b, s: b["b0"] * s["s0"]
DISTANCE = distance("b1", "s1"), lambda b, s: abs(b["b1"] - s["s1"])
SAME = same("b2", "s2"), lambda b, s: Fraction(b["b2"] == s["s2"])
SQUARE = (
    pair_term(lambda b, s: (b - s) ** 2, "b1", "s1"),
    lambda b, s: (b["b1"] - s["s1"]) ** 2,
)


def table(seed, matches, offset=0):
    """Short decimals, so that inequalities tie, and one unmatched agent a side."""
    columns = ["b0", "b1", "b2", "s0", "s1", "s2", "price"]
    tenths = np.random.default_rng(seed).integers(1, 5, (matches + 2, 7)) / 10
    data = pd.DataFrame(tenths, columns=columns)
    data[["b1", "s1"]] = (data[["b1", "s1"]] + offset).round(1)
    data.loc[0, ["b0", "b1", "b2", "price"]] = np.nan
    data.loc[1, ["s0", "s1", "s2", "price"]] = np.nan
    return data


def assert_exact(oracle, data, defined, transfer=None, scale=1, ir_weight=0):
    terms, functions = zip(*defined, strict=True)
    rows = [
        {key: Fraction(str(value)) for key, value in row.items() if pd.notna(value)}
        for row in data.to_dict("records")
    ]

    def surplus(b, s):
        met = "b0" in b and "s0" in s
        return np.array([f(b, s) if met else Fraction(0) for f in functions])

    def plane(gain, price):
        price = price if transfer else 0
        return (-price, *gain) if scale == "free" else (scale * gain[0] - price, *gain[1:])

    planes = []
    for one, two in permutations(rows, 2) if transfer else combinations(rows, 2):
        gain = surplus(one, one) - surplus(one, two)
        gain += 0 if transfer else surplus(two, two) - surplus(two, one)
        planes.append((plane(gain, one.get("price", 0) - two.get("price", 0)), 1))
    planes += [(plane(surplus(r, r), r["price"]), ir_weight) for r in rows if "price" in r]
    fit = max_score(data, terms, transfer=transfer, scale=scale, ir_weight=ir_weight)
    score, bounds = oracle.maximum(planes, [(-10, 10)] * len(fit.coef))
    assert fit.score == score
    np.testing.assert_allclose(fit.bounds, bounds, atol=1e-8)


@pytest.mark.parametrize("transfer", [None, "price"])
@pytest.mark.parametrize("seed", range(2))
def test_the_search_is_exact_with_any_term_in_any_place(oracle, seed, transfer):
    data = table(seed, 3)
    assert_exact(oracle, data, [PRODUCT, DISTANCE, SAME], transfer, ir_weight=2)
    assert_exact(oracle, data, [DISTANCE, SQUARE, PRODUCT], transfer, scale=-1)


def test_a_free_scale_is_exact_too(oracle):
    assert_exact(oracle, table(0, 3), [SAME, DISTANCE], "price", scale="free", ir_weight=1)


@pytest.mark.parametrize("seed", range(3))
def test_rounding_in_large_decimals_breaks_no_tie(oracle, seed):
    assert_exact(oracle, table(seed, 14, offset=1e9), [PRODUCT, DISTANCE])
    assert_exact(oracle, table(seed, 14, offset=170), [SAME, SQUARE])
    data, terms = table(seed, 14, offset=12), [PRODUCT[0], DISTANCE[0], SQUARE[0]]
    single = max_score(data.astype("float32"), terms)
    pd.testing.assert_frame_equal(single.bounds, max_score(data, terms).bounds)


def test_a_function_equal_to_a_product_gives_its_fit(simulate, monkeypatch):
    monkeypatch.setattr(inequalities, "PAIRS_PER_CALL", 7)
    data = simulate(0, n=30).sample(frac=1, random_state=0)
    data["town"] = np.arange(len(data)) % 2
    options = {"constant": True, "market": "town", "ir_weight": 3, "sample": 300}
    own = [pair_term(np.multiply, f"b{k}", f"s{k}", name=f"b{k}*s{k}") for k in (0, 1)]
    fits = (max_score(data, terms, **options) for terms in (own, [("b0", "s0"), ("b1", "s1")]))
    with pytest.warns(UserWarning, match="depend on the search box"):
        pd.testing.assert_frame_equal(*(fit.conf_int(subsamples=10) for fit in fits))


def test_distance_in_the_plane_is_euclidean(simulate):
    data = simulate(0, slopes=(1, 0.5, 0.5))
    by_hand = pair_term(lambda a, b, c, d: np.hypot(a - c, b - d), ["b1", "b2"], ["s1", "s2"])
    plane, own = (
        max_score(data, [("b0", "s0"), term])
        for term in (distance(["b1", "b2"], ["s1", "s2"]), by_hand)
    )
    assert [*plane.coef.index, *own.coef.index] == [
        "distance(b1, b2, s1, s2)",
        "lambda(b1, b2, s1, s2)",
    ]
    np.testing.assert_allclose(pickle.loads(pickle.dumps(plane)).bounds, own.bounds)


@pytest.mark.parametrize(
    "convert",
    [
        lambda data: data.astype({"b2": "string", "s2": "string"}),
        lambda data: data.astype({"b2": "category", "s2": "Int64"}),
        lambda data: data.assign(s2=pd.Categorical(data.s2, categories=[9, 4, 3, 2, 1])),
        lambda data: pl.from_pandas(data.astype({"b2": "string", "s2": "string"})),
    ],
)
def test_categories_are_compared_by_value(convert):
    data, terms = (10 * table(0, 20)).round(), [PRODUCT[0], SAME[0]]
    expected = max_score(data, terms).bounds
    pd.testing.assert_frame_equal(max_score(convert(data), terms).bounds, expected)


@pytest.mark.parametrize("estimator", [max_score, simulated_moments])
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: distance(["b1", "b2"], "s1"), "as many coordinates"),
        (lambda: distance("b1", None), "name of a buyer's column"),
        (lambda: distance("b1", "s11"), "Did you mean 's1'"),
        (lambda: distance("s0", "b1"), "used for both sides"),
        (lambda: distance("b1", "text"), "should hold numbers"),
        (lambda: same(["b1", "b2"], ["s1", "s2"]), "one column per side"),
        (lambda: same("b2", "text"), "no category in common"),
        (lambda: same("b2", "gappy"), "traits are incomplete in row 5"),
        (lambda: np.minimum, "Wrap a function in matchid.pair_term"),
        (lambda: pair_term("b1", "s1", np.minimum), "takes a function first"),
        (lambda: pair_term(max, "b1", "s1"), "given 2 arrays"),
        (lambda: pair_term(lambda b, s: np.ma.log(b - s), "b1", "s1"), "is nan where"),
        (lambda: pair_term(lambda b, s: b.abs(), "b1", "s1"), "AttributeError"),
        (lambda: pair_term(lambda b, s: np.eye(9)[b, s], "b1", "s1"), "IndexError"),
        (lambda: pair_term(np.dot, "b1", "s1"), "one number for each pair"),
        (
            lambda: pair_term(lambda b, s: 1 / (b - s), "b1", "s1"),
            r"is inf where b1 = (.*), s1 = \1",
        ),
    ],
)
def test_a_bad_term_is_explained(estimator, make, message):
    data = table(0, 8)
    data = data.assign(text=data.s2.map("x{}".format, "ignore"), gappy=data.s2.drop(5))
    with pytest.raises(InputError, match=message):
        estimator(data, [("b0", "s0"), make()])


@pytest.mark.filterwarnings("ignore:Column '.2' mixes text")
@pytest.mark.parametrize(("ours", "theirs"), [("Ohio", "OHIO "), (7, "07")])
def test_a_category_spelt_in_two_ways_is_pointed_out(ours, theirs):
    data = table(0, 20).astype({"b2": object, "s2": object})
    data.loc[5, ["b2", "s2"]] = ours, theirs
    with pytest.warns(UserWarning, match=f"{ours!r} in 'b2' and {theirs!r} in 's2'") as caught:
        max_score(data, [PRODUCT[0], SAME[0]])
    assert caught[0].filename == __file__
    data.loc[5, "s2"] = ours  # the remedy, after which any warning is an error
    max_score(data, [PRODUCT[0], SAME[0]])


@pytest.mark.parametrize("estimator", [max_score, simulated_moments])
def test_whole_numbers_can_look_a_pair_up_in_a_table(simulate, estimator):
    data = simulate(0, n=30)  # with unmatched agents, so that the numbers are stored as floats
    data = data.assign(buyer=data.b1.rank() - 1, seller=data.s1.rank() - 1)
    products = np.outer(data.b1.dropna().sort_values(), data.s1.dropna().sort_values())
    looked_up = pair_term(lambda b, s: products[b, s], "buyer", "seller", name="b1*s1")
    fits = [estimator(data, [("b0", "s0"), term]) for term in (looked_up, ("b1", "s1"))]
    np.testing.assert_allclose(fits[0].coef, fits[1].coef, rtol=1e-6)


def test_whole_numbers_do_not_overflow(simulate):
    data = (simulate(0).dropna() * 1e9).round().astype("int64")
    squares = pair_term(lambda b, s: (b * s) ** 2 / 1e18, "b1", "s1")
    by_hand = data.assign(b1=(data.b1 / 1e9) ** 2, s1=data.s1.astype(float) ** 2)
    fits = (
        max_score(data, [("b0", "s0"), squares]),
        max_score(by_hand, [("b0", "s0"), ("b1", "s1")]),
    )
    np.testing.assert_allclose(fits[0].bounds, fits[1].bounds, rtol=1e-6)


def test_ids_too_long_for_a_function_are_pointed_out():
    data = table(0, 20).dropna().assign(b2=2**60 + np.arange(20), s2=2**60 + np.arange(20))
    with pytest.warns(UserWarning, match="15 digits of '[bs]2', so some of its values merge"):
        max_score(data, [PRODUCT[0], pair_term(np.equal, "b2", "s2")])
    assert max_score(data, [PRODUCT[0], SAME[0]]).bounds.lower.iloc[0] > -1
    renumbered = data.assign(b2=data.b2 - 2**60, s2=data.s2 - 2**60)
    max_score(renumbered, [PRODUCT[0], pair_term(np.equal, "b2", "s2")])


@pytest.mark.parametrize("blank", ["", "  ", "."])
def test_a_blank_is_no_category(blank):
    data, terms = table(0, 20), [PRODUCT[0], SAME[0]]
    as_text = data.assign(b2=data.b2.map(str, "ignore"), s2=data.s2.map(str, "ignore"))
    saved = as_text.fillna({"b2": blank, "s2": blank})  # as Stata saves an absent partner
    with pytest.warns(UserWarning, match="missing"):
        assert max_score(saved, terms).bounds.equals(max_score(data, terms).bounds)
    saved.loc[5, ["b2", "s2"]] = blank
    with pytest.warns(UserWarning), pytest.raises(InputError, match="row 5: 'b2' is missing"):
        max_score(saved, terms)

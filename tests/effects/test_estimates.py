"""Point estimates against dense least squares and linearmodels, and their invariances."""

import pickle

import numpy as np
import pandas as pd
import polars
import pytest
from linearmodels import PanelOLS
from numpy.testing import assert_allclose
from scipy import stats

from matchid import load_dataset
from matchid.effects import match_effects

# The arithmetic is tested here, also on data that fail the fit's checks.
pytestmark = pytest.mark.filterwarnings("ignore::matchid.InferenceWarning")

X = ["x1", "x2"]
OPTIONS = [(w, how) for w in (None, "w") for how in ("pairs", "observations")]


@pytest.mark.parametrize(("weights", "normalization"), OPTIONS)
@pytest.mark.parametrize("shape", [(14, 6), (5, 12)])
@pytest.mark.parametrize("seed", range(3))
def test_agrees_with_dense_constrained_least_squares(
    panel, dense, seed, shape, weights, normalization
):
    data = panel(seed, *shape)
    fit = match_effects(data, "y", "i", "j", X, weights, normalization=normalization)
    expected = dense(data, X, weights, normalization)
    table, test = fit.inference(), fit.test()
    assert_allclose(table["estimate"], expected.match, atol=1e-10)
    assert_allclose(table["std_error"], expected.std_error, atol=1e-10)
    assert table["bridge"].tolist() == expected.bridge.tolist()
    assert test["statistic"] == pytest.approx(expected.f, rel=1e-10)
    assert (test["df_num"], test["df_den"]) == expected.df
    assert test["p_value"] == pytest.approx(stats.f.sf(expected.f, *expected.df), rel=1e-7, abs=0)
    margin = stats.t.ppf(0.9, expected.df[1]) * expected.std_error
    assert_allclose(fit.inference(0.8)["upper"], expected.match + margin, atol=1e-9)
    assert_allclose(fit.inference(0.8)["lower"], expected.match - margin, atol=1e-9)
    squares = [expected.match**2, expected.match**2 - expected.std_error**2]
    assert_allclose(fit.variance(), np.average(squares, axis=1, weights=expected.pair_weight))


ERRORS = [
    ({}, []),
    ({"vcov": "robust"}, []),
    *(({"cluster": name}, [name]) for name in ("i", "j", "group")),
    ({"cluster": ["j", "group"]}, ["both"]),
    ({"vcov": "two-way"}, ["i", "j"]),
    ({"time": "t"}, ["pair"]),
    ({"time": "t", "errors_follow": "left"}, ["i"]),
    ({"time": "t", "cluster": "j"}, ["j"]),
]


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(("options", "ways"), ERRORS)
def test_coefficients_agree_with_linearmodels(panel, weights, options, ways):
    data = panel(1, 40, 12)
    data["kind"] = np.resize(["b", "a", "c", "a", "b"], len(data))
    pairs = data.groupby(["i", "j"])
    data = data.assign(pair=pairs.ngroup(), t=data.index, both=9 * data["j"] + data["group"])
    repeated = data.set_index([pairs.ngroup(), pairs.cumcount()])[
        pairs["y"].transform("size").values > 1
    ]
    exog = pd.get_dummies(repeated[[*X, "kind"]], drop_first=True, dtype=float)
    model = PanelOLS(
        repeated["y"], exog, weights=weights and repeated[weights], entity_effects=True
    )
    if ways:
        peer = model.fit(cov_type="clustered", clusters=repeated[ways])
    else:
        peer = model.fit(cov_type="robust" if options else "unadjusted")
    fit = match_effects(data, "y", "i", "j", [*X, "kind"], weights, **options)
    assert fit.coef.index.tolist() == ["x1", "x2", "kind[b]", "kind[c]"]
    assert_allclose(fit.coef["estimate"], peer.params, rtol=1e-10)
    assert_allclose(fit.coef["std_error"], peer.std_errors, rtol=1e-10)
    assert_allclose(fit.cov, peer.cov, rtol=1e-8)
    assert list(fit.cov) == list(fit.cov.index) == list(fit.coef.index)
    df = repeated[ways].nunique().min() - 1 if ways else peer.df_resid
    for level, table in (0.95, fit.coef), (0.8, fit.tidy(0.8)), (0.5, fit.conf_int(0.5)):
        expected = stats.t.interval(level, df, peer.params, peer.std_errors)
        assert_allclose(table[["lower", "upper"]].T, expected)
    assert fit.tidy().equals(fit.coef)
    assert fit.conf_int().equals(fit.coef[["estimate", "lower", "upper"]])
    assert fit.nobs == len(data)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.filterwarnings("ignore:The inplace keyword")  # in pyfixest
@pytest.mark.parametrize("ways", [["i", "group"], ["group", "j"], ["group", "other"]])
def test_two_way_errors_agree_with_pyfixest(panel, weights, ways):
    import pyfixest

    data = panel(1, 120, 25, 0.2).assign(pair=lambda d: d.groupby(["i", "j"]).ngroup())
    data["group"], data["other"] = np.random.default_rng(0).integers(40, size=(2, len(data)))
    data = data[data.duplicated("pair", keep=False)]
    ssc = pyfixest.ssc(G_adj=False)  # as with one clustering, we do not scale by G / (G - 1)
    vcov = {"CRV1": "+".join(ways)}
    peer = pyfixest.feols("y ~ x1 + x2 | pair", data, vcov, weights=weights, ssc=ssc)
    fit = match_effects(data, "y", "i", "j", X, weights, ways, vcov="two-way")
    # It takes n - 1 for n, and counts an intercept.
    assert_allclose(fit.coef["std_error"], peer.se(), rtol=1 / len(data))


@pytest.mark.filterwarnings("ignore:The inplace keyword")
def test_fits_stand_beside_pyfixest_in_a_table_of_models(panel):
    import maketables
    import pyfixest

    data = panel(1, 40, 12).assign(pair=lambda d: d.groupby(["i", "j"]).ngroup())
    fits = [match_effects(data, "y", "i", "j", x) for x in (None, X)]
    peer = pyfixest.feols("y ~ x1 + x2 | pair", data, "iid", fixef_rm="none")
    table = maketables.ETable([*fits, peer], coef_fmt="b:.4f* (se:.4f)")
    cells = table.df.droplevel(0)
    for name in *X, "Observations":
        assert cells.loc[name].iloc[1] == cells.loc[name].iloc[2]
    assert cells.loc["x1"].iloc[0] == ""
    assert cells.loc["i × j"].tolist() == ["x", "x", "-"]
    assert f"{fits[1].coef.at['x2', 'estimate']:.4f}***" in table.make("tex")


def test_the_summary_has_the_coefficients_then_the_test_and_the_mean_square(panel):
    fit = match_effects(panel(), "y", "i", "j", X)
    text, tables = str(fit), fit.summary().tables
    shown = "Coefficients (classical standard errors, 95% intervals)"
    test, squares = "F test that every match effect is zero", "Mean square of the match effects"
    places = [text.index(name) for name in ("Cycles", shown, test, squares, "Bridges")]
    assert places == sorted(places)
    assert_allclose(tables[test], [fit.test()])
    assert_allclose(tables[squares], [fit.variance()])
    assert tables[shown.replace("Coefficients", "Covariates")].equals(fit.coef)
    t = fit.coef["estimate"] / fit.coef["std_error"]
    assert_allclose(tables[shown]["p_value"], 2 * stats.t.sf(t.abs(), fit.df_resid))


def test_the_summary_tells_one_composite_cluster_from_two_ways(panel):
    def summary(**options):
        return match_effects(panel(), "y", "i", "j", "x1", cluster=["i", "j"], **options).summary()

    assert "not two-way clustering" in summary()
    assert "two-way standard errors" in summary(vcov="two-way")
    assert "not two-way" not in summary(vcov="two-way")
    assert "so few clusters" in summary(vcov="two-way")


def test_a_negative_two_way_variance_gives_way_to_a_conservative_one():
    i, j, t = np.indices((4, 4, 2)).reshape(3, -1)
    data = pd.DataFrame({"i": i, "j": j, "x": t, "y": t * ((-1) ** (i + j) + 0.1 * i + 0.2 * j)})
    both, *ways = (
        match_effects(data, "y", "i", "j", "x", **options)
        for options in ({"vcov": "two-way"}, {"cluster": "i"}, {"cluster": "j"})
    )
    assert_allclose(both.coef["std_error"], np.hypot(*(way.coef["std_error"] for way in ways)))
    assert "conservative" in both.summary()


@pytest.mark.parametrize("weights", [None, "w"])
def test_rows_are_those_of_the_regression_on_the_users_own_index(panel, weights):
    data = panel(2)
    data = data.set_axis(data["group"].map("g{}".format))
    data.iloc[3, data.columns.get_loc("x1")] = np.nan
    fit = match_effects(data, "y", "i", "j", X, weights)
    used, usable = data.dropna(), data["x1"].notna()
    data.iloc[:, data.columns.get_loc("y")] = 0.0  # a later edit must not reach the fit
    with pytest.warns(UserWarning, match=r"repeated labels.*data.assign\(\*\*fit.rows\(\)\)"):
        joined = data.assign(**fit.rows())
    assert joined.loc[~usable, "left_effect":].isna().all(axis=None)
    rows, root = joined[usable], np.sqrt(used[["w"]].values) if weights else 1
    design = np.c_[used[X], pd.get_dummies(used.groupby(["i", "j"]).ngroup())].astype(float)
    fitted = design @ np.linalg.lstsq(root * design, root * used[["y"]].values)[0].ravel()
    assert_allclose(rows["fitted"], fitted)
    assert_allclose(rows["residual"], used["y"] - fitted, atol=1e-10)
    for column, table, key in (
        ("left_effect", fit.left_effects, ["i"]),
        ("right_effect", fit.right_effects, ["j"]),
        ("match_effect", fit.matches, ["i", "j"]),
    ):
        merged = used.merge(table, how="left", on=key)
        assert rows[column].tolist() == merged["estimate"].tolist()
        assert rows["component"].tolist() == merged["component"].tolist()
    assert fit.nobs == len(used)


def test_a_polars_frame_gives_the_same_fit(panel):
    data = panel().assign(kind=lambda d: np.where(d["x2"] > 0, "b", "c"))
    one, other = (
        match_effects(frame, "y", "i", "j", ["x1", "kind"], "w", vcov="robust")
        for frame in (data, polars.from_pandas(data))
    )
    for method in "tidy", "inference", "rows":
        pd.testing.assert_frame_equal(getattr(one, method)(), getattr(other, method)())


@pytest.mark.parametrize(("weights", "normalization"), OPTIONS)
def test_parts_add_up_and_sum_to_zero(panel, weights, normalization):
    data = panel(2)
    fit = match_effects(data, "y", "i", "j", X, weights, normalization=normalization)
    rows = data.merge(fit.matches)
    rows["w"] = rows["w"] if weights else 1.0
    fitted = rows["estimate"] + rows[X] @ fit.coef["estimate"]
    for key, table in ("i", fit.left_effects), ("j", fit.right_effects):
        effects = table.set_index(key)
        fitted += rows[key].map(effects["estimate"])
        size = rows.groupby(key)["w"].sum() if normalization == "observations" else 1
        sums = (effects["estimate"] * size).groupby(effects["component"]).sum()
        assert_allclose(sums, 0, atol=1e-10)
        assert effects["n"].tolist() == rows.groupby(key).size().tolist()
    fitted += rows["component"].map(fit.intercepts["estimate"])
    residual = rows["w"] * (rows["y"] - fitted)
    assert_allclose(residual.groupby([rows["i"], rows["j"]]).sum(), 0, atol=1e-10)


def test_machines_is_the_two_way_analysis_of_variance():
    data = load_dataset("machines")
    fit = match_effects(data, "score", "worker", "machine")
    cell = data.pivot_table("score", "worker", "machine").to_numpy()
    expected = cell - cell.mean(axis=0) - cell.mean(axis=1, keepdims=True) + cell.mean()
    assert_allclose(fit.matches["estimate"], expected.ravel())
    assert_allclose(fit.intercepts["estimate"], cell.mean())
    assert_allclose(fit.inference()["std_error"], 0.4138, atol=5e-5)
    assert_allclose(fit.test()[:3], [46.130, 10, 36], atol=5e-4)
    assert fit.variance()["corrected"] == pytest.approx(7.7275, abs=5e-5)


@pytest.mark.parametrize("seed", range(5))
def test_order_labels_and_sides_do_not_matter(panel, seed):
    data, rng = panel(seed), np.random.default_rng(seed)
    names = {i: f"s{k}" for i, k in enumerate(rng.permutation(100))}
    changed = data.sample(frac=1, random_state=seed).assign(i=lambda d: d["i"].map(names))
    one = match_effects(data, "y", "i", "j", X).inference()
    other = match_effects(changed, "y", "j", "i", X).inference()
    both = one.assign(i=one["i"].map(names)).merge(other, on=["i", "j"])
    assert len(both) == len(one)
    for column in "estimate", "std_error", "shrunk", "n", "bridge":
        assert_allclose(both[f"{column}_x"], both[f"{column}_y"], atol=1e-10)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("normalization", ["pairs", "observations"])
def test_agents_own_effects_leave_match_effects_alone(panel, seed, normalization):
    data = panel(seed)
    alpha, beta = 1000 * np.random.default_rng(seed).normal(size=(2, 100))
    moved = data.assign(y=data["y"] + alpha[data["i"]] + beta[data["j"]])
    before, after = (
        match_effects(d, "y", "i", "j", X, normalization=normalization) for d in (data, moved)
    )
    assert_allclose(after.matches["estimate"], before.matches["estimate"], atol=1e-9)


def test_large_means_and_unlike_scales_cost_no_precision(panel):
    data = panel()
    data[["y", "x2"]] = (data[["y", "x2"]] * 2**10).round() / 2**20  # exact beside 1e9
    scaled = data.assign(y=data["y"] + 1e9, x1=data["x1"] * 1e-12, x2=data["x2"] + 1e9)
    scaled["w"] *= 1e12
    plain, fit = (match_effects(d, "y", "i", "j", X, "w", vcov="robust") for d in (data, scaled))
    assert_allclose(fit.coef, plain.coef.mul([1e12, 1], axis=0), rtol=1e-9)
    for column in "estimate", "std_error":
        assert_allclose(fit.inference()[column], plain.inference()[column], atol=1e-14)
    assert_allclose(fit.test(), plain.test(), rtol=1e-8)


def test_result_survives_pickling_and_edits_to_its_tables(panel):
    fit = match_effects(panel(), "y", "i", "j", X)
    expected = fit.inference()
    fit.matches.loc[:, ["n", "estimate"]] = 0
    fit.coef.loc[:, "estimate"] = 0.0
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).inference(), expected)


@pytest.mark.parametrize("closeness", [1, 1e-3])
def test_the_size_of_a_block_of_rows_does_not_matter(panel, monkeypatch, closeness):
    data = panel().assign(x2=lambda d: d["x1"] + closeness * d["x2"])
    expected = match_effects(data, "y", "i", "j", X, "w", "group").coef
    monkeypatch.setattr("matchid.effects.within.BLOCK_ROWS", 7)
    assert_allclose(match_effects(data, "y", "i", "j", X, "w", "group").coef, expected)

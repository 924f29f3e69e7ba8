"""How covariates enter: dates, rounding error, and levels that the pairs make redundant."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from matchid import InputError
from matchid.effects import match_effects

DAYS = ["2021-11-20", "2021-01-05", "2021-02-03"]
DATE_TYPES = {
    "datetime64": lambda days: days,
    "zoned": lambda days: days.dt.tz_localize("Asia/Tokyo"),
    "date": lambda days: days.dt.date,
    "datetime": lambda days: days.astype(object),
    "period": lambda days: days.dt.to_period("D"),
    "arrow": lambda days: days.dt.date.astype("date32[pyarrow]"),
    "categorical": lambda days: days.astype("category"),
}


@pytest.mark.parametrize("convert", DATE_TYPES.values(), ids=DATE_TYPES)
def test_dates_enter_as_indicators_with_the_earliest_as_base(panel, convert):
    data = panel()
    data["text"] = np.resize(np.array([*DAYS, *DAYS, None]), len(data))
    data["date"] = convert(pd.to_datetime(data["text"]))
    fit = match_effects(data, "y", "i", "j", "date")
    expected = match_effects(data.assign(text="day " + data["text"]), "y", "i", "j", "text")
    assert fit.coef.index.tolist() == ["date[2021-02-03]", "date[2021-11-20]"]
    assert_allclose(fit.coef, expected.coef)
    assert fit.n_dropped == expected.n_dropped > 0


def test_times_of_day_and_quarters_keep_their_names(panel):
    data = panel()
    data["at"] = np.resize(pd.to_datetime(["2021-01-05 09:30", "2021-01-05 00:00"]), len(data))
    data["quarter"] = pd.period_range("2020Q4", periods=3, freq="Q")[data["group"] % 3]
    names = match_effects(data, "y", "i", "j", ["at", "quarter"]).coef.index.tolist()
    assert names == ["at[2021-01-05 09:30:00]", "quarter[2021Q1]", "quarter[2021Q2]"]


def test_the_summary_says_how_each_covariate_entered(panel):
    data = panel().astype({"group": "category"})
    facts = match_effects(data, "y", "i", "j", ["x1", "group"]).summary().facts
    assert facts["Covariate x1"] == "a number"
    assert facts["Covariate group"] == "indicators, against 0"


@pytest.mark.parametrize("dtype", [object, "string", "category"])
@pytest.mark.parametrize("blank", ["", " ", "."])
def test_a_blank_level_is_a_level(panel, blank, dtype):
    data = panel()
    named = data.assign(union=np.resize(["no", "part", "yes", "yes", None], len(data)))
    unnamed = named.replace({"union": {"no": blank}}).astype({"union": dtype})
    with pytest.warns(UserWarning, match="'union' has empty text"):
        fit = match_effects(unnamed, "y", "i", "j", "union")
    expected = match_effects(named, "y", "i", "j", "union")
    pd.testing.assert_frame_equal(fit.coef, expected.coef)
    assert fit.n_dropped == named["union"].isna().sum()


@pytest.mark.parametrize("dtype", [object, "string"])
def test_numbers_as_text_are_one_slope_and_the_user_is_told(panel, dtype):
    data = panel().eval("dose = group / 2")
    text = data.astype({"dose": str}).astype({"dose": dtype})
    with pytest.warns(UserWarning, match="'dose' holds numbers as text.*one slope"):
        fit = match_effects(text, "y", "i", "j", "dose")
    assert_allclose(fit.coef, match_effects(data.astype(object), "y", "i", "j", "dose").coef)


@pytest.fixture
def careers():
    """Two jobs of three years each. Within a job, tenure is the year plus a constant."""
    rng = np.random.default_rng(0)
    worker, job, k = np.indices((200, 2, 3)).reshape(3, -1)
    firm = (rng.integers(8, size=200)[worker] + job * rng.integers(1, 8, size=200)[worker]) % 8
    tenure = rng.uniform(0, 20, 400)[2 * worker + job] + k
    data = pd.DataFrame({"i": worker, "j": firm, "year": 2010 + 3 * job + k + worker % 3})
    data = data.assign(tenure=tenure, x=rng.normal(size=len(k)), y=rng.normal(size=len(k)))
    return data.assign(when=data["year"].astype("category"))


@pytest.mark.parametrize("x", [["when", "tenure"], ["tenure", "when"], ["tenure", "year"]])
@pytest.mark.parametrize("stored", [["float64"], ["float32"], ["float32", "float64"], ["Float32"]])
def test_single_precision_does_not_hide_collinearity(careers, x, stored):
    for dtype in stored:
        careers = careers.astype({"tenure": dtype})
    with pytest.raises(InputError, match="collinear within pairs"):
        match_effects(careers, "y", "i", "j", x)


def test_single_precision_is_no_fault_in_itself(careers):
    data = careers.assign(square=careers["tenure"] ** 2, large=careers["year"] + 8e6)
    x = ["large", "square", "x"]
    single = match_effects(data.astype(dict.fromkeys(x, "float32")), "y", "i", "j", x)
    assert_allclose(single.coef, match_effects(data, "y", "i", "j", x).coef, rtol=1e-4)


@pytest.mark.parametrize("decimals", [2, 5])
def test_collinearity_that_rounding_hides_draws_a_warning(careers, decimals):
    careers["tenure"] = (careers["tenure"] * 365.25 / 365).round(decimals)
    with pytest.warns(UserWarning, match="collinear but for rounding"):
        fit = match_effects(careers, "y", "i", "j", ["when", "tenure"])
    assert "collinear but for rounding" in fit.summary()


@pytest.mark.parametrize(
    ("level", "moved"),
    [
        (lambda d: (d["j"] % 2).astype(str) + d["year"].map("_{}".format), "the j effects, but"),
        (lambda d: (d["year"] + d["i"] % 5).map("age {}".format), "the i effects, but"),
    ],
    ids=["region by year", "age and year"],
)
@pytest.mark.parametrize("vcov", ["classical", "robust"])
@pytest.mark.filterwarnings("ignore:The covariates vary so little")  # beside an outcome of noise
def test_redundant_levels_are_dropped_and_named(careers, level, moved, vcov):
    data = careers.assign(level=level(careers))
    fit = match_effects(data, "y", "i", "j", ["when", "x", "level"], vcov=vcov)
    pair = data.groupby(["i", "j"]).ngroup()
    dummies = [pd.get_dummies(column) for column in (data["level"], data["year"], pair)]
    design = np.column_stack([data["x"], *dummies]).astype(float)
    coef, _, rank, _ = np.linalg.lstsq(design, data["y"], rcond=1e-10)
    assert fit.coef.at["x", "estimate"] == pytest.approx(coef[0])
    assert fit.df_resid == len(data) - rank
    assert_allclose(fit.rows()["fitted"], design @ coef, atol=1e-9)

    # The minimum-norm solution is another normalisation, and gives the same match effects.
    levels = data.assign(y=coef[-pair.max() - 1 :][pair])
    expected = match_effects(levels, "y", "i", "j").matches["estimate"]
    assert_allclose(fit.matches["estimate"], expected, atol=1e-9)
    names = {f"level[{name}]" for name in sorted(set(data["level"]))[1:]}
    assert repr(min(names - set(fit.coef.index))) in fit.summary()
    assert f"would change {moved}" in fit.summary()
    with pytest.warns(UserWarning, match="dropped as redundant"):
        fit.decomposition()


@pytest.mark.parametrize("year", [1990, 2030])
def test_a_year_seen_in_one_row_does_not_block_the_fit(careers, year):
    def fit(worker):
        unmet = min(set(range(8)) - set(careers["j"][careers["i"] == worker]))
        extra = pd.DataFrame([{"i": worker, "j": unmet, "year": year, "x": 0.0, "y": 0.0}])
        data = pd.concat([careers, extra]).astype({"year": "category"})
        return match_effects(data, "y", "i", "j", ["x", "year"])

    expected = match_effects(careers, "y", "i", "j", ["x", "when"])
    assert_allclose(fit(1000).coef.loc["x"], expected.coef.loc["x"])
    assert_allclose(fit(1000).matches["estimate"][:-1], expected.matches["estimate"], atol=1e-10)
    with pytest.warns(UserWarning, match="would change .*the match effects. .*Merge"):
        fit(0)


def policy_panel(rng, treated, firms=48):
    """Two workers a firm for four years, with shocks by firm and year, and a useless policy."""
    worker, year = np.divmod(np.arange(8 * firms), 4)
    firm = worker // 2
    y = rng.normal(size=len(firm)) + rng.normal(size=(firms, 4))[firm, year]
    policy = 1.0 * ((firm < treated) & (year > 1))
    return pd.DataFrame({"i": worker, "j": firm, "year": year, "policy": policy, "y": y})


@pytest.mark.parametrize("options", [{"cluster": "j"}, {"vcov": "two-way"}])
@pytest.mark.parametrize("treated", [1, 3, 9])
def test_a_policy_at_few_firms_is_counted_and_warned_of(treated, options):
    data = policy_panel(np.random.default_rng(0), treated)
    data["other"] = np.resize([1.0, -1, -1, 1], len(data))  # orthogonal to the policy
    message = rf"Few clusters carry the variation in 'policy' \(in effect as few as {treated}.0\)"
    fit = match_effects(data, "y", "i", "j", ["other", "policy"], **options)
    with pytest.warns(UserWarning, match=message):
        fit.tidy()
    assert "Few clusters carry" in fit.summary()


def test_a_rare_level_is_warned_of_unless_errors_are_classical():
    data = policy_panel(np.random.default_rng(0), 0)
    data["shift"] = np.where(data.index == 5, "rare", np.where(data["year"] > 1, "late", "early"))
    with pytest.warns(UserWarning, match=r"Few rows carry the variation in 'shift\[rare\]' \("):
        match_effects(data, "y", "i", "j", "shift", vcov="robust").tidy()
    assert "Few rows" not in match_effects(data, "y", "i", "j", "shift").summary()


@pytest.mark.parametrize(("treated", "warned"), [(2, True), (12, False)])
def test_clustered_intervals_cover_where_the_fit_does_not_warn(treated, warned):
    rng, covered = np.random.default_rng(0), []
    with warnings.catch_warnings(record=True, action="always") as told:
        for _ in range(200):
            fit = match_effects(policy_panel(rng, treated), "y", "i", "j", "policy", cluster="j")
            covered.append(fit.coef.at["policy", "lower"] < 0 < fit.coef.at["policy", "upper"])
    assert len(told) == 200 * warned
    assert np.mean(covered) < 0.75 if warned else np.mean(covered) > 0.87

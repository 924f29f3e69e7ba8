"""The F test when categories are redundant beside the pairs, as firm-year dummies are."""

import warnings

import numpy as np
import pandas as pd
import pytest

from matchid import InferenceWarning, InputError, match_effects


def firm_years(seed, workers=20, firms=10, years=12, rows=3, moves=0.5):
    """Simulated wages with a shock for each firm and year, and no match effects."""
    rng = np.random.default_rng(seed)
    firm = rng.integers(firms, size=(years, workers))
    for year in range(1, years):
        firm[year] = np.where(rng.random(workers) < moves, firm[year], firm[year - 1])
    year, worker, row = np.indices((years, workers, rows)).reshape(3, -1)
    data = pd.DataFrame({"i": worker, "j": firm[year, worker], "t": rows * year + row})
    data["x"] = rng.normal(size=len(data))
    data["w"] = rng.uniform(0.2, 5, len(data))
    shock = rng.normal(size=(firms, years))[data["j"], year]
    data["y"] = rng.normal(size=workers)[worker] + shock + data["x"] + rng.normal(size=len(data))
    return data.assign(firm_year=pd.Categorical(100 * data["j"] + year))


def nested_f(data, weights):
    root = np.sqrt(data[weights].to_numpy()) if weights else np.ones(len(data))

    def fit(*groups):
        dummies = [pd.get_dummies(group, dtype=float) for group in (*groups, data["firm_year"])]
        design = root[:, None] * np.column_stack([*dummies, data["x"]])
        coef, _, rank, _ = np.linalg.lstsq(design, root * data["y"], rcond=1e-9)
        return np.sum((root * data["y"] - design @ coef) ** 2), len(data) - rank

    additive, df_additive = fit(data["i"], data["j"])
    full, df_full = fit(100 * data["i"] + data["j"])
    restrictions = df_additive - df_full
    return (additive - full) / restrictions / (full / df_full), restrictions, df_full


def reversed_levels(data):
    levels = data["firm_year"].cat.categories[::-1]
    return data.assign(firm_year=data["firm_year"].cat.reorder_categories(levels))


def fit_of(data, **options):
    return match_effects(data, "y", "i", "j", ["x", "firm_year"], **options)


@pytest.mark.filterwarnings("ignore::matchid.InferenceWarning")
@pytest.mark.parametrize("normalization", ["pairs", "observations"])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("seed", range(3))
def test_the_classical_test_is_the_nested_least_squares_f(seed, weights, normalization):
    data = firm_years(seed)
    expected = nested_f(data, weights)
    for ordered in data, reversed_levels(data):
        fit = fit_of(ordered, weights=weights, normalization=normalization)
        assert fit.test().iloc[:3].tolist() == pytest.approx(expected)
        assert expected[1] < fit.intercepts["cycles"].sum()


@pytest.mark.parametrize("options", [{"vcov": "robust"}, {"time": "t"}])
def test_the_robust_test_is_refused_if_it_would_depend_on_the_dropped_levels(options):
    with pytest.warns(InferenceWarning, match="robust F test is not available"):
        fit = fit_of(firm_years(0), **options)
    with warnings.catch_warnings(action="ignore"), pytest.raises(InputError, match="classical"):
        fit.test()
    assert not [heading for heading in fit.summary().tables if "F test" in heading]


@pytest.mark.parametrize("options", [{"vcov": "robust"}, {"time": "t"}])
def test_otherwise_the_robust_test_does_not_depend_on_their_order(options):
    data = firm_years(0, workers=200, firms=5, years=6, rows=1, moves=0.2)
    first = fit_of(data, **options).test()
    assert fit_of(reversed_levels(data), **options).test().tolist() == pytest.approx(first.tolist())


def test_the_robust_test_warns_of_many_coefficients_for_its_clusters():
    fit = fit_of(firm_years(0, workers=40, firms=4, years=12, rows=1, moves=0.1), time="t")
    with pytest.warns(InferenceWarning, match="coefficients and only"):
        fit.test()


@pytest.mark.filterwarnings("ignore::matchid.InferenceWarning")
def test_the_test_is_refused_if_the_levels_leave_nothing_to_test():
    data = pd.DataFrame({"i": [0, 0, 1, 1] * 3, "j": [0, 1, 0, 1] * 3, "y": np.sin(range(12))})
    data["shift"] = ["night", "day", "day", "day", *["night", "late", "late", "late"] * 2]
    with pytest.raises(InputError, match="nothing for the F test"):
        match_effects(data, "y", "i", "j", "shift").test()


def test_a_rare_year_is_warned_of_with_the_coefficients_and_not_with_the_test():
    data = firm_years(0, workers=200, years=8, rows=1)
    data["year"] = pd.Categorical(data["t"])
    data = data[(data["t"] < 7) | (data["i"] < 8)]
    fit = match_effects(data, "x", "i", "j", "year", time="t")
    assert fit.test()["p_value"] > 0
    with pytest.warns(InferenceWarning, match="Few clusters"):
        fit.tidy()

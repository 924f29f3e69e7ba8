"""Ordinary faults of a panel, each of which would give a wrong number if it went unnamed."""

import warnings

import numpy as np
import pandas as pd
import pytest

from matchid import InferenceWarning, InputError, leave_out_set, match_effects


def wages(workers=300, firms=15, years=6):
    """A simulated panel with no match effects, whose workers' effects have the variance 0.25."""
    rng = np.random.default_rng(0)
    firm = rng.integers(firms, size=(workers, years))
    for year in range(1, years):
        firm[:, year] = np.where(rng.random(workers) < 0.3, firm[:, year], firm[:, year - 1])
    worker, year = np.indices(firm.shape).reshape(2, -1)
    data = pd.DataFrame({"worker": worker, "firm": firm.ravel() + 101, "year": year})
    effects = rng.normal(0, 0.5, workers)[worker] + rng.normal(0, 0.25, firms)[firm.ravel()]
    data["wage"] = effects + rng.normal(0, 0.3, len(data))
    return data.assign(
        x=rng.normal(size=len(data)), age=rng.integers(20, 58, workers)[worker] + year
    )


def fit_of(data, *covariates, **options):
    return match_effects(data, "wage", "worker", "firm", list(covariates), **options)


@pytest.mark.parametrize("decimals", [2, 12])
@pytest.mark.parametrize("vcov", ["classical", "robust"])
@pytest.mark.parametrize("read", ["test", "variance", "inference", "decomposition"])
def test_a_year_appended_twice_is_named_and_nothing_else_is_blamed(read, vcov, decimals):
    data = leave_out_set(wages().round(decimals), "worker", "firm")
    twice = pd.concat([data, data[data["year"] == 2]])
    with pytest.warns(InferenceWarning) as caught:
        getattr(fit_of(twice, vcov=vcov), read)()
    assert ["duplicated rows" in str(each.message) for each in caught] == [True]
    assert fit_of(twice.drop_duplicates(), vcov=vcov).test()["p_value"] > 0.05


def test_a_doubled_file_is_named_with_the_coefficients_and_refused_with_dates():
    twice = pd.concat([wages()] * 2, ignore_index=True)
    with pytest.warns(InferenceWarning, match="duplicated rows: 1,79. rows"):
        fit_of(twice, "x").tidy()
    with pytest.raises(InputError, match="duplicates"):
        fit_of(twice, time="year")


@pytest.mark.parametrize(
    "recorded",
    [
        lambda wage: wage.round(2),
        lambda wage: wage.round(),
        lambda wage: 1.0 * (wage > 0.8),
        lambda wage: wage.clip(upper=1),
        lambda wage: wage.where(wage.abs() > 0.2, 0),
    ],
)
def test_rounding_and_censoring_are_not_taken_for_duplicates(recorded):
    data = wages()
    assert "duplicated rows" not in fit_of(data.assign(wage=recorded(data["wage"]))).summary()


def test_the_advice_on_age_beside_year_effects_gives_the_workers_variance():
    data = wages(workers=2000).astype({"year": "category"})
    data["wage"] -= 0.0008 * (data["age"] - 50) ** 2
    data = leave_out_set(data, "worker", "firm").assign(age2=lambda rows: rows["age"] ** 2)
    with pytest.raises(InputError, match=r"variance decomposition.*\(age - 50\)\*\*2"):
        fit_of(data, "age", "age2", "year")
    centred = fit_of(data.assign(age2=(data["age"] - 50) ** 2), "age2", "year")
    assert centred.decomposition().at["left", "corrected"] == pytest.approx(0.25, abs=0.04)


@pytest.mark.parametrize("kind", [int, float, str, "category", "Int64"])
@pytest.mark.parametrize("code", [-9, -1, 0, 999, 99998])
def test_a_code_for_a_missing_id_is_pointed_out(code, kind):
    data = wages()
    data["firm"] = data["firm"].mask(data.index % 7 == 0, code).astype(kind)
    with pytest.warns(UserWarning, match=f"'firm' has '{code}' among its IDs"):
        fit_of(data)


@pytest.mark.parametrize("shift", [-108, -101, -16, 884])
def test_ordinary_ids_are_not_taken_for_such_codes(shift):
    data = wages()
    data["event"] = pd.Categorical(data["year"] - 1)
    with warnings.catch_warnings(action="error"):
        assert len(fit_of(data.assign(firm=data["firm"] + shift), "event").right_effects) == 15


def test_labels_appended_to_their_codes_are_pointed_out():
    data = wages()
    labelled = data.assign(firm=pd.Categorical("Plant " + (data["firm"] - 100).astype(str)))
    waves = pd.concat([labelled[data["year"] < 3], data[data["year"] >= 3]])
    with pytest.warns(UserWarning, match="'firm' mixes text"):
        fit_of(waves)


def test_the_summary_ranks_pairs_by_their_shrunk_estimates():
    rng = np.random.default_rng(0)
    worker, firm = np.indices((40, 6)).reshape(2, -1)
    pairs = pd.DataFrame({"worker": worker, "firm": firm, "wage": rng.normal(0, 0.3, len(firm))})
    data = pairs.loc[pairs.index.repeat(rng.choice([1, 40], len(pairs), p=[0.2, 0.8]))]
    fit = fit_of(data.assign(wage=data["wage"] + rng.normal(size=len(data))))
    shown = fit.summary().tables["Best and worst matches"]
    ranked = fit.inference().sort_values("shrunk", ascending=False)
    assert shown["estimate"].tolist() == ranked["estimate"].iloc[[0, 1, 2, -3, -2, -1]].tolist()
    assert set(shown["n"]) == {40} and set(fit.matches.nlargest(3, "estimate")["n"]) == {1}


def test_many_coefficients_do_not_multiply_the_false_alarms():
    rng = np.random.default_rng(0)
    data = wages(workers=40)
    names = [f"x{k}" for k in range(20)]
    alarms = 0
    for _ in range(60):
        noise = pd.DataFrame(rng.normal(size=(len(data), 21)), columns=["wage", *names])
        fit = fit_of(data.assign(**noise), *names)
        with warnings.catch_warnings(record=True, action="always") as caught:
            fit.tidy()
        alarms += bool(caught)
    assert alarms <= 6

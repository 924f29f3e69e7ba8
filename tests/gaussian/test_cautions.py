"""When a fit warns, what its summary and plot show, and its column in a table of models."""

import warnings
from operator import attrgetter

import maketables
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from matchid import InferenceWarning, InputError
from matchid.display import Caution
from matchid.gaussian import Specification, note_calibration, note_specification
from matchid.replication.gaussian import OTHER_MODELS

SPEC, CALIBRATION = note_specification(2), note_calibration(2)
SMALL, THETA = OTHER_MODELS["one trait"]
READERS = {
    **{
        name: attrgetter(name)
        for name in ("coef", "cov", "bounds", "equilibrium", "identification")
    },
    "tidy": lambda fit: fit.tidy(),
    "conf_int": lambda fit: fit.conf_int(),
    "plot": lambda fit: plt.close(fit.plot().figure),
    "table": lambda fit: maketables.ETable([fit]),
}


def cautions(fit):
    return [note for note in fit.summary().notes if isinstance(note, Caution)]


@pytest.fixture(scope="module")
def market():
    return SMALL.simulate(THETA, 300, market="finite")


@pytest.mark.parametrize("reader", READERS)
def test_the_default_fit_of_a_finite_market_warns_once_where_it_is_read(market, reader):
    fit = SMALL.estimate(market, bootstrap=5)
    assert repr(fit).splitlines()[2].startswith("Warning:") and fit.diagnostics["price_gap"] > 0
    with pytest.warns(InferenceWarning, match='market="finite"') as caught:
        READERS[reader](fit)
    assert len(caught) == 1
    fit.tidy()  # warnings are errors here, so it does not warn again


@pytest.mark.parametrize("kind", ["continuum", "finite"])
@pytest.mark.parametrize(("end", "quantile"), [("upper", 0.9), ("upper", 0.99), ("lower", 0.1)])
def test_censored_prices_warn(kind, end, quantile):
    data = SMALL.simulate(THETA, 300, market=kind)
    data["pay"] = data["p"].clip(**{end: data["p"].quantile(quantile)})
    fit = SMALL.estimate(data, p="pay", market=kind, bootstrap=0, workers=1)
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit.tidy()
    count, word = (data["p"] != data["pay"]).sum(), {"upper": "highest", "lower": "lowest"}[end]
    assert f"'pay' has {count} rows at its {word} value" in str(caught[0].message)


def test_a_cap_shows_through_rounding_and_in_a_trait(market):
    rounded = market.assign(p=market["p"].clip(upper=market["p"].quantile(0.9))).round(1)
    assert "'p' has" in cautions(SMALL.estimate(rounded, bootstrap=0))[0]
    capped = market.assign(x1=market["x1"].clip(upper=1.5))
    assert "'x1' has" in cautions(SMALL.estimate(capped, bootstrap=0))[0]


@pytest.mark.parametrize("digits", [{"p": 0}, {"p": 1}, {"x1": 1, "p": 1}, 2])
def test_rounding_is_ordinary(digits):
    # These prices are a positive definite form, and so are densest at their lower end.
    bounded = Specification("0*x1*y1", "a*x1*y1 + b*x1*eta + c*eps*eta")
    for seed, spec in enumerate([SMALL, bounded] * 5):
        data = spec.simulate(THETA, 300, seed=seed).round(digits)
        assert not cautions(spec.estimate(data, bootstrap=0))


def test_rounding_hides_neither_a_finite_market_nor_its_own_bias(market):
    large = SPEC.simulate(n=20_000, **CALIBRATION).round(1)
    for fit in (SMALL.estimate(market.round(1), bootstrap=0), SPEC.estimate(large, bootstrap=0)):
        assert "by several standard errors" in cautions(fit)[0]


def test_repeated_matches_and_agents_warn():
    data = SPEC.simulate(n=200, **CALIBRATION)
    (caution,) = cautions(SPEC.estimate(pd.concat([data] * 3), bootstrap=0))
    assert caution.startswith("400 rows repeat another row's match")
    firms = data[["y1", "y2"]].to_numpy()[np.arange(200) // 4]
    hired = data.assign(y1=firms[:, 0], y2=firms[:, 1])
    assert "150 rows repeat another row's y agent" in cautions(SPEC.estimate(hired, bootstrap=0))[0]


@pytest.mark.parametrize("seed", range(6))
def test_traits_with_three_levels_are_refused(seed):
    data = SPEC.simulate(n=200, **CALIBRATION, market="finite", seed=seed)
    coarse = (data / data.std()).round().clip(-1, 1).assign(p=data["p"])
    with pytest.raises(InputError, match="needs continuous traits"):
        SPEC.estimate(coarse, market="finite", workers=1)


def test_the_summary_has_the_formulas_and_says_that_signs_are_not_identified():
    spec, calibration = note_specification(8), note_calibration(8)
    summary = spec.estimate(spec.simulate(n=300, **calibration), bootstrap=20).summary()
    assert spec.upstream in summary and spec.downstream in summary and "eps: s_eps" in summary
    for each in (summary, spec.identify(**calibration).summary()):
        assert "Identified up to signs" in each and "Identified yes" not in each
        assert each.facts["Identified"] is True
    tests = summary.tables["Estimates, with 95% intervals and tests of zero"]
    assert list(tests.index[tests["p_value"].isna()]) == ["s_eps"]


def test_the_covariance_is_that_of_the_estimates():
    samples = [SMALL.simulate(THETA, 300, seed=seed) for seed in range(200)]
    estimates = pd.DataFrame(SMALL.estimate(data, bootstrap=0).coef["estimate"] for data in samples)
    fits = [SMALL.estimate(data) for data in samples[:10]]
    root = np.linalg.inv(np.linalg.cholesky(sum(fit.cov for fit in fits) / 10))
    np.testing.assert_allclose(root @ estimates.cov().to_numpy() @ root.T, np.eye(3), atol=0.3)
    np.testing.assert_allclose(np.diag(fits[0].cov), fits[0].coef["std_error"] ** 2)


def test_fits_stand_side_by_side_in_maketables(market):
    unidentified = Specification(SMALL.upstream, SMALL.downstream, sd_eps="s")
    fits = [
        SMALL.estimate(market, market="finite", workers=1),
        unidentified.estimate(SMALL.simulate(THETA, 400), bootstrap=20),
    ]
    table = maketables.ETable(fits)
    for fit, (_, column) in zip(fits, table.df.items(), strict=True):
        cells, a = column.droplevel(0), fit.coef.loc["a"]
        assert f"{a['estimate']:.3f}" in cells["a"] and f"({a['std_error']:.3f})" in cells["a"]
        assert str(fit.nobs) in cells["Observations"]
    assert not any(character.isdigit() for character in cells["c"])
    assert fits[1].cov.loc["c"].isna().all() and "indirect inference" in table.make("tex")


def test_a_small_coefficient_is_not_drawn_on_zero():
    fit = SMALL.estimate(SMALL.simulate(THETA, 500) * [1, 1e4, 1], bootstrap=20)
    ax = fit.plot()
    labels = [label.get_text() for label in ax.get_yticklabels()]
    drawn, width = ax.lines[0].get_xdata(), np.ptp(ax.get_xlim())
    plt.close(ax.figure)
    assert labels == ["a × 10,000", "b", "c"] and (drawn > width / 10).all()
    np.testing.assert_allclose(drawn, fit.coef["estimate"] * [1e4, 1, 1])

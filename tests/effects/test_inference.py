"""Random projections, shrinkage, and the Monte Carlo that checks them from outside."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from matchid import load_dataset, montecarlo
from matchid.effects import diagonals, match_effects
from matchid.replication.effects import trial

# The arithmetic is tested here, also on data that fail the fit's checks.
pytestmark = pytest.mark.filterwarnings("ignore::matchid.InferenceWarning")


@pytest.mark.parametrize("normalization", ["pairs", "observations"])
def test_projections_are_seeded_and_close_to_exact(panel, normalization):
    def fit(**options):
        return match_effects(data, "y", "i", "j", "x1", "w", None, normalization, **options)

    data = panel(0, 200, 30, density=0.1)
    exact, one, again, other = fit(), *(fit(match_errors="projections", seed=s) for s in (1, 1, 2))
    free = ~exact.matches["bridge"]
    miss = one.inference()["std_error"][free] / exact.inference()["std_error"][free] - 1
    assert 0 < np.sqrt(np.mean(miss**2)) < 1 / np.sqrt(2 * 200)
    assert one.variance()["corrected"] == pytest.approx(exact.variance()["corrected"], rel=0.05)
    assert one.inference().equals(again.inference())
    assert not one.inference().equals(other.inference())
    assert exact.inference().attrs["match_errors"] == "exact"
    assert "200 random projections, seed 1" in one.summary()


def test_a_design_too_large_for_exact_errors_gets_projections(panel, monkeypatch):
    monkeypatch.setattr(diagonals, "EXACT_CELLS", 0)
    assert match_effects(panel(), "y", "i", "j", projections=4).match_errors == "projections"


def test_shrinkage_on_a_balanced_design_is_one_less_the_inverse_of_f():
    fit = match_effects(load_dataset("machines"), "score", "worker", "machine")
    table = fit.inference()
    assert_allclose(table["shrunk"], table["estimate"] * (1 - 1 / fit.test()["statistic"]))


@pytest.mark.parametrize("normalization", ["pairs", "observations"])
def test_shrinkage_is_the_signal_share_of_each_estimate(panel, dense, normalization):
    data = panel(1)
    fit = match_effects(data, "y", "i", "j", ["x1", "x2"], normalization=normalization)
    expected = dense(data, ["x1", "x2"], None, normalization)
    signal = (expected.residual_maker**2).sum(axis=1)
    signal *= fit.variance()["corrected"] / np.average(signal, weights=expected.pair_weight)
    free = ~expected.bridge
    share = signal[free] / (signal + expected.std_error**2)[free]
    assert_allclose(fit.inference()["shrunk"][free], expected.match[free] * share)


def test_everything_shrinks_to_zero_when_noise_explains_it_all(panel):
    data = panel()
    noise = data["x2"] - 0.99 * data.groupby(["i", "j"])["x2"].transform("mean")
    fit = match_effects(data.assign(y=noise), "y", "i", "j")
    assert fit.variance()["corrected"] < 0
    assert (fit.inference()["shrunk"] == 0).all()


def test_intervals_cover_and_the_correction_is_unbiased():
    design = {"students": 30, "teachers": 5, "repeats": 2}
    runs = montecarlo.replicate(trial, 60, [design], workers=1)
    for error in runs["coverage"] - 0.95, runs["corrected_square"] - runs["true_square"]:
        assert abs(error.mean()) < 3 * error.sem()
    assert runs["shrunk_squared_error"].mean() < runs["squared_error"].mean()

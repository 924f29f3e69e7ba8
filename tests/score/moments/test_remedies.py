"""Each warning of simulated moments is true, and ends when its remedy is followed."""

import numpy as np
import pandas as pd
import pytest

from matchid import (
    choo_siow,
    max_score,
    simulated_moments,
    solve_assignment,
)
from matchid.replication.costs import simulate_market
from tests.score.helpers import GAP, PRODUCTS, as_households, market, said


def test_moments_name_a_better_first_term_or_say_that_there_is_none(simulate):
    data = simulate(1, 30, (0, 1), 9)
    assert "such as 'b1*s1'" in said(simulated_moments(data, PRODUCTS, draws=20))
    assert not said(simulated_moments(data, PRODUCTS[::-1], draws=20))
    assert "Add more data, or a term" in said(simulated_moments(data, PRODUCTS[:1], draws=20))


@pytest.mark.parametrize("read", ["std_errors", "cov", "coef"])
def test_the_standard_errors_of_twenty_matches_warn_but_the_intervals_do_not(simulate, read):
    small, larger = (simulated_moments(simulate(0, n, cost=0), PRODUCTS, False) for n in (20, 21))
    assert (small.n_matches, larger.n_matches) == (20, 21)
    assert small.conf_int()["estimate"].equals(small.estimates)  # a warning would be an error
    with pytest.warns(UserWarning, match=r"only 20 matches.*standard errors.*conf_int"):
        getattr(small, read)
    assert "Warning: The data have only 20" in small.summary()
    assert not said(larger)


def test_a_sigma_with_no_upper_end_warns_however_small_its_standard_error():
    rng = np.random.default_rng(482)
    x, y = rng.normal(3, 1, (2, 6, 2))
    b, s = solve_assignment(x * [1, 0.5] @ y.T + rng.normal(size=(6, 6))).pairs.T
    data = pd.DataFrame(np.c_[x[b], y[s]], columns=["b0", "b1", "s0", "s1"])
    fit = simulated_moments(data, PRODUCTS, draws=50)
    with pytest.warns(UserWarning, match="sets no scale"):
        slope = fit.conf_int(coefs=["b1*s1"])
    assert np.isinf(slope[["lower", "upper"]]).all(axis=None)
    assert fit.conf_int().at["sigma", "upper"] == np.inf


def test_moments_stop_doubting_the_model_once_the_missing_term_is_added(simulate):
    data = simulate(0, n=100, slopes=(1, 0.5, 1), cost=22)
    assert "Add any term that is missing" in said(simulated_moments(data, PRODUCTS, draws=20))
    assert not said(simulated_moments(data, [*PRODUCTS, ("b2", "s2")], draws=20))


def test_moments_send_agents_shocks_to_an_estimator_that_takes_them():
    data = simulate_market(60, 2, -2, shocks="agent").table("U")
    terms = [("x0_b", "x0_s"), ("x1_b", "x1_s")]
    assert "cannot allow for them, but matchid.max_score" in said(
        simulated_moments(data, terms, draws=20)
    )
    assert not said(max_score(data, terms))


def test_moments_send_a_few_types_to_choo_siow():
    households = as_households(market(np.arange(3.0), -1, 100))
    with pytest.warns(UserWarning, match="same traits .'x' and 'y'.*use matchid.choo_siow"):
        _ = simulated_moments(households, GAP, draws=20).estimates
    assert not said(choo_siow(households, GAP))


def test_moments_mark_a_constant_that_is_not_identified_until_it_is_dropped(simulate):
    def marked(fit):
        return [note for note in fit.summary().notes if note.startswith("Warning:")]

    couples = simulate(0, n=40, cost=-5)
    (note,) = marked(simulated_moments(couples, PRODUCTS, draws=20))
    assert "'constant' is not identified" in note and "(constant=False)" in note
    assert not marked(simulated_moments(couples, PRODUCTS, False, draws=20))

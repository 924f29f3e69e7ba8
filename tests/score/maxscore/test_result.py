"""Summaries, confidence intervals and plots."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from matchid import InputError, max_score
from matchid.score.maxscore.inequalities import build_inequalities

# Other files test the warnings. Many of these fits violate an assumption on purpose.
pytestmark = pytest.mark.filterwarnings("ignore::matchid.InferenceWarning")

TERMS = [("b0", "s0"), ("b1", "s1")]
COST = {"constant": True, "bounds": (-30, 30)}


def markets(simulate, count, n, seed=0):
    tables = [simulate([seed, town], n=n, cost=0).assign(town=town) for town in range(count)]
    return pd.concat(tables)


def test_the_summary_warns_of_a_set_at_the_edge(simulate):
    data = simulate(0, n=60)
    assert "'constant' is not identified." in max_score(data.dropna(), TERMS, **COST).summary()
    assert "search box at the lower edge, -30" in max_score(data, TERMS, **COST).summary()
    identified = max_score(data, TERMS, ir_weight=100, **COST)
    assert "identified" not in identified.summary()
    assert not identified.at_edge.any()
    snug = (identified.bounds.lower["constant"] * 1.01, 30)
    assert "close to its limit" in str(
        max_score(data, TERMS, constant=True, ir_weight=100, bounds=snug)
    )


def test_the_advice_on_lambda_follows_the_share_unmatched(simulate):
    many, few = (max_score(simulate(0, n=60, cost=cost), TERMS, **COST) for cost in (14, 8))
    assert few.share_unmatched == few.n_unmatched / 120
    assert 0 < few.share_unmatched < 0.3 < many.share_unmatched
    assert "ir_weight=100" in many.summary()
    assert "ir_weight=1," in few.summary()
    assert "No agent is unmatched" in max_score(simulate(0).dropna(), TERMS, **COST).summary()


def test_the_summary_warns_of_collinear_terms(simulate):
    data = simulate(0, n=60).assign(b2=lambda d: 1000 * d.b1)
    assert "'b1*s1' and 'b2*s1' are collinear" in max_score(data, [*TERMS, ("b2", "s1")]).summary()
    assert "collinear" not in max_score(data, [*TERMS, ("b2", "s0")], constant=True).summary()


def test_the_summary_says_which_search_ran(simulate):
    assert "evolution" not in max_score(simulate(0), TERMS).summary()
    assert (
        "may miss the highest score" in max_score(simulate(0), TERMS, method="evolution").summary()
    )


def test_names_are_shown_as_typed(simulate):
    data = simulate(0).rename(columns={"b0": "<i>", "b1": "<b>$a_", "s1": "$x^"})
    fit = max_score(data, [("<i>", "s0"), ("<b>$a_", "$x^")], constant=True)
    html = fit._repr_html_()
    assert "&lt;b&gt;$a_*$x^" in html and "<b>" not in html and "<i>" not in html
    for ax in (fit.plot(), fit.plot_profile()):
        assert ax.get_xlabel() == r"<b>\$a_*\$x^"
        ax.figure.savefig(io.BytesIO(), dpi=20)  # would fail if parsed as mathematics


@pytest.mark.parametrize(("count", "n"), [(1, 60), (30, 5)])
def test_intervals_are_as_wide_as_the_sampling_error(simulate, count, n):
    fits = [
        max_score(markets(simulate, count, n, seed), TERMS, market="town") for seed in range(20)
    ]
    intervals = pd.concat([fit.conf_int(0.9, subsamples=40) for fit in fits])
    assert ((intervals.lower < 0.5) & (intervals.upper > 0.5)).sum() >= 14
    needed = (intervals.estimate - 0.5).abs().quantile(0.9)
    assert 0.5 < (intervals.upper - intervals.lower).median() / 2 / needed < 3


def test_intervals_are_seeded_nested_and_cover_the_set(simulate):
    fit = max_score(simulate(0, n=60), TERMS, ir_weight=20, **COST)
    wide, again, narrow, other = (
        fit.conf_int(level, subsamples=30, seed=seed)
        for level, seed in [(0.95, 0), (0.95, 0), (0.5, 0), (0.95, 1)]
    )
    assert list(wide) == ["estimate", "lower", "upper"]
    assert wide.equals(again) and not wide.equals(other)
    assert (wide.lower < narrow.lower).all() and (narrow.lower <= fit.bounds.lower).all()
    assert (wide.upper > narrow.upper).all() and (narrow.upper >= fit.bounds.upper).all()


def test_an_unidentified_side_has_no_end(simulate):
    interval = max_score(simulate(0, n=60), TERMS, **COST).conf_int(subsamples=10)
    assert np.isinf(interval[["lower", "upper"]]).to_numpy().tolist() == [[0, 0], [1, 0]]


@pytest.mark.parametrize(("count", "over"), [(4, "matches"), (10, "markets")])
def test_auto_draws_markets_when_there_are_many(simulate, count, over):
    fit = max_score(markets(simulate, count, 8), TERMS, market="town")
    assert fit.conf_int(subsamples=10).equals(fit.conf_int(subsamples=10, over=over))


def test_subsamples_may_hold_no_inequality(simulate):
    data = simulate(0, n=30)
    data["town"] = np.maximum(np.arange(len(data)), 3)
    interval = max_score(data, TERMS, market="town").conf_int(subsamples=30, size=2)
    assert (interval.lower < interval.upper).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": 95}, "between 0 and 1"),
        ({"size": 500}, "below the number of matches"),
        ({"over": "markets"}, "at least 4 markets"),
        ({"subsamples": 1}, "at least 10"),
    ],
)
def test_bad_interval_options(simulate, options, message):
    with pytest.raises(InputError, match=message):
        max_score(simulate(0), TERMS).conf_int(**options)


def test_a_profile_agrees_with_the_score_even_on_ties():
    x, y = np.random.default_rng(0).integers(0, 4, (2, 15, 4)).astype(float)
    inequalities = build_inequalities(x, y, ir_weight=2)
    xs = np.linspace(-2, 2, 41)
    for y in np.linspace(-1, 1, 5):
        expected = [inequalities.score([y, 0.5, x]) for x in xs.round(1)]
        assert inequalities.profile([y, 0.5, 9], 2, xs).tolist() == expected


def test_contours_fill_the_callers_panel_and_show_the_set(simulate):
    fit = max_score(simulate(0), TERMS, **COST)
    figure, (left, right) = plt.subplots(1, 2)
    limits = {"constant": (-30, 30)}
    assert fit.plot(right, coefs=["constant", "b1*s1"], limits=limits, colorbar=False) is right
    assert len(figure.axes) == 2 and not left.has_data()
    assert right.get_xlim() == (-30, 30)
    drawn = np.concatenate([path.vertices for path in right.collections[-1].get_paths()])
    np.testing.assert_allclose([drawn.min(axis=0), drawn.max(axis=0)], fit.bounds[::-1].T)


@pytest.mark.parametrize("slopes", [(1, 0.5), (1, 0.5, -0.5)])
def test_a_set_too_small_to_see_fills_an_inset(simulate, slopes):
    data, terms = simulate(0, n=200, slopes=slopes, cost=8), [*TERMS, ("b2", "s2")][: len(slopes)]
    fit = max_score(data, terms, ir_weight=100, **COST)
    ax = fit.plot()
    (inset,) = ax.child_axes
    drawn = np.concatenate([path.vertices for path in inset.collections[0].get_paths()])
    assert (np.ptp(inset.transLimits.transform(drawn), axis=0) > 0.7).all()
    np.testing.assert_allclose([drawn.min(axis=0), drawn.max(axis=0)], fit.bounds[:2].T)
    assert not fit.plot(legend=False).child_axes
    # The contours are those of the score: it is highest next to the point.
    summit = next(path for path in ax.collections[0].get_paths()[::-1] if len(path.vertices))
    assert summit.get_extents().padded(0.1).contains(*fit.coef[:2])


def test_a_profile_peaks_at_the_score_whatever_the_units(simulate):
    data = simulate(0, n=40)
    fit = max_score(data.assign(b1=data.b1 * 1e9), TERMS)
    values, scores = fit.plot().lines[0].get_data()
    assert values.max() < 1e-7
    assert scores.max() == fit.score
    np.testing.assert_array_equal(scores, fit.score_at(values[:, None]))


@pytest.mark.parametrize("method", ["exact", "evolution"])
def test_three_coefficients_and_a_flat_score_can_be_drawn(simulate, method):
    data = simulate(0).dropna().assign(b2=1.0, s2=1.0)
    fit = max_score(data, [*TERMS, ("b2", "s2")], constant=True, method=method)
    assert fit.plot().get_ylabel() == "b2*s2"
    assert fit.plot(coefs=["b2*s2", "constant"]).get_xlim() == (-10, 10)
    with pytest.raises(InputError, match="Did you mean 'constant'"):
        fit.plot_profile("konstant")


@pytest.mark.parametrize("method", ["exact", "evolution"])
def test_a_box_that_stops_the_cost_is_said_to_move_the_other_coefficient(simulate, method):
    data, options = simulate(0, n=60), {"constant": True, "ir_weight": 10, "method": method}
    free = max_score(data, TERMS, bounds=(-60, 60), **options)
    held = max_score(data, TERMS, bounds={"constant": (free.coef["constant"] / 2, 0)}, **options)
    with pytest.warns(UserWarning, match="beyond the limits on 'constant'.* 'b1.s1' depend"):
        table = held.tidy(subsamples=20)
    assert table.at["b1*s1", "upper"] < free.coef["b1*s1"]
    assert "depend on the search box" in held.summary()
    assert "depend on the search box" not in free.summary()


def test_a_set_that_only_runs_along_to_the_edge_moves_no_other_coefficient(simulate):
    data = simulate(0, n=60)
    for fit in (max_score(rows, TERMS, **COST) for rows in (data, data.dropna())):
        assert fit.at_edge.tolist() == [False, True]
        assert "depend on the search box" not in fit.summary()

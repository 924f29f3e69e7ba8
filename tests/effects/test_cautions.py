"""The summary's checks of the noise, and the warnings that come with a figure."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from matchid import InferenceWarning, montecarlo
from matchid.display import Caution
from matchid.effects import cautions, checks, leave_out_set, match_effects
from matchid.replication.effects import simulate_panel
from matchid.replication.stored import load_study

FIGURES = ["inference", "test", "variance"]


def fit(errors="Equal", years=8, workers=1500, change=lambda data: data, **options):
    data = change(simulate_panel(np.random.default_rng(0), errors, workers, years=years))
    return match_effects(leave_out_set(data, "worker", "firm"), "wage", "worker", "firm", **options)


def raised(*calls):
    with warnings.catch_warnings(record=True, action="always") as caught:
        for call in calls:
            call()
    plt.close("all")
    assert all(each.category is InferenceWarning for each in caught)
    return [str(each.message) for each in caught]


def with_covariates(data):
    """A covariate that persists, and rows of unequal precision."""
    rng = np.random.default_rng(1)
    x = pd.Series(rng.normal(size=len(data))).groupby(data["worker"]).cumsum()
    data = data.assign(x=x, weight=rng.lognormal(0, 0.5, len(data)))
    return data.eval("wage = wage - noise + noise / weight**0.5 + x")


def with_walk(data):
    steps = pd.Series(np.random.default_rng(2).normal(0, 0.6, len(data)))
    walk = steps.groupby(data["worker"]).cumsum()
    return with_covariates(data.assign(wage=data["wage"] + walk, noise=data["noise"] + walk))


def noisier_stayers(data):
    stayer = data.groupby("worker")["firm"].transform("nunique") == 1
    return data.assign(wage=data["wage"] + 0.3 * stayer * data["noise"])


@pytest.mark.parametrize(
    ("case", "check", "remedy"),
    [
        ({"errors": "By firm"}, checks.BY_RIGHT, "Use vcov='robust'."),
        ({"errors": "Short spells noisier"}, checks.BY_LENGTH, "Use vcov='robust'."),
        ({"change": noisier_stayers}, checks.BY_MOBILITY, "Use vcov='robust'."),
        ({"errors": "Fat tails"}, checks.BY_PAIR, "Use vcov='robust'."),
        ({"errors": "Sampling weights", "weights": "weight"}, checks.BY_WEIGHT, "='sampling'"),
        ({"errors": "AR(1) of 0.3"}, checks.IN_PAIRS, "Give time="),
        ({"errors": "AR(1) of 0.3", "vcov": "robust"}, checks.IN_PAIRS, "Give time="),
        (
            {"errors": "AR(1) of 0.7, across jobs", "time": "year", "workers": 4000},
            checks.ACROSS_PAIRS,
            "errors_follow='left'",
        ),
    ],
)
def test_the_summary_finds_the_fault_and_names_the_option(case, check, remedy):
    fitted = fit(**case)
    summary, said = fitted.summary(), raised(fitted.test)
    assert summary.tables["Checks of the noise"].at[check, "p_value"] < 0.001
    assert any(remedy in each for each in said)
    assert said == [note for note in summary.notes if isinstance(note, Caution)]
    assert not raised(fitted.test, fitted.inference, fitted.variance)  # once a fit


READS = {
    **{name: lambda fit, name=name: getattr(fit, name)() for name in [*FIGURES, "decomposition"]},
    "plot of intervals": lambda fit: fit.plot(kind="intervals"),
    "plot of the decomposition": lambda fit: fit.plot(kind="decomposition"),
    "tidy": lambda fit: fit.tidy(),
    "conf_int": lambda fit: fit.conf_int(),
    "coef": lambda fit: fit.coef,
    "cov": lambda fit: fit.cov,
    "maketables": lambda fit: fit.__maketables_coef_table__,
}


@pytest.mark.parametrize("read", READS.values(), ids=READS)
def test_persistence_reaches_every_number_that_it_affects(read):
    options = {"workers": 400, "x": "x", "weights": "weight", "change": with_covariates}
    misspecified, correct = fit("AR(1) of 0.7", vcov="robust", **options), fit(**options)
    assert not raised(
        misspecified.rows, misspecified.plot, misspecified.relative, misspecified.summary
    )
    assert any("Give time=" in each for each in raised(lambda: read(misspecified)))
    assert not raised(lambda: read(correct))


def test_numbers_that_allow_for_a_fault_do_not_warn_of_it():
    options = {"workers": 400, "x": "x", "weights": "weight", "change": with_covariates}
    assert not raised(fit("By firm", **options).decomposition)
    assert not raised(fit("AR(1) of 0.7", cluster="worker", **options).tidy)


@pytest.mark.parametrize("follow", ["pair", "left"])
@pytest.mark.parametrize("figure", [*FIGURES, "decomposition"])
def test_a_random_walk_is_not_taken_for_an_ar1(follow, figure):
    options = {"x": "x", "weights": "weight", "time": "year", "errors_follow": follow}
    fitted = fit(workers=500, change=with_walk, **options)
    (said,) = raised(getattr(fitted, figure))
    assert "match effects cannot be told from persistence" in said
    assert "no sign" not in fitted.summary()
    assert not raised(fitted.tidy)


@pytest.mark.parametrize(("years", "short"), [(3, True), (4, False)])
def test_spells_too_short_for_the_check_are_said_to_be(years, short):
    summary = fit("AR(1) of 0.3", years, time="year").summary()
    assert ("too short to check" in summary) == short
    assert (checks.SHAPE in summary) != short


def test_a_list_of_clusters_warns_unless_it_is_one_sides_id():
    data = simulate_panel(np.random.default_rng(0)).eval("land = worker % 3")
    sides = ["land", "worker"], "firm"
    both = match_effects(data, "wage", *sides, "year", cluster=["worker", "firm"])
    assert "not two-way" in raised(both.tidy)[0]
    assert not raised(match_effects(data, "wage", *sides, "year", cluster=sides[0]).tidy)


@pytest.mark.parametrize(("jitter", "warned"), [(0.04, True), (3.0, False)])
def test_a_nearly_collinear_covariate_warns_where_it_moves_the_decomposition(jitter, warned):
    def with_age(data):
        rng = np.random.default_rng(1)
        age = rng.uniform(20, 60, 1500)[data["worker"]] + rng.normal(data["year"], jitter)
        return data.assign(age=age, period=data["year"].astype("category"))

    fitted = fit(change=with_age, x=["age", "period"])
    assert raised(fitted.decomposition) == [cautions.IMPRECISE] * warned
    assert ("nearly collinear" in fitted.summary()) == warned


def test_intervals_of_a_decomposition_warn_on_few_cycles():
    fitted = fit(workers=40)
    assert not raised(fitted.decomposition)
    assert "rests on few agents, cycles" in raised(lambda: fitted.decomposition(0.95))[0]


def test_few_correctly_specified_fits_warn_in_the_stored_study():
    assert load_study("effects_warnings").groupby("case")["warned"].mean().max() <= 0.05


@pytest.mark.parametrize(
    ("case", "assumption"),
    [
        ({}, "independent, with one variance."),
        ({"errors": "By firm", "vcov": "robust"}, "assumes that the errors are independent."),
        ({"errors": "AR(1) of 0.7", "time": "year"}, "AR(1) within a pair"),
    ],
)
def test_a_correctly_specified_fit_states_its_assumption_and_no_more(case, assumption):
    bridges, only = fit(**case).summary().notes
    assert assumption in only
    assert bridges.startswith("A bridge")


@pytest.mark.parametrize(
    ("errors", "doubted"), [("AR(1) of 0.7", True), ("AR(1) of 0.7, across jobs", False)]
)
def test_errors_said_to_follow_the_worker_are_checked_too(errors, doubted):
    said = raised(fit(errors, time="year", errors_follow="left").test)
    assert ["use errors_follow='pair'" in each for each in said] == [True] * doubted


def test_each_check_has_uniform_p_values_when_the_assumption_holds():
    def trial(rng):
        data = simulate_panel(rng, workers=150, firms=10)
        data["weight"] = rng.lognormal(size=len(data))
        data["wage"] = data["quality"] + data["noise"] / np.sqrt(data["weight"])
        fitted = match_effects(data, "wage", "worker", "firm", weights="weight")
        timed = match_effects(data, "wage", "worker", "firm", weights="weight", time="year")
        return timed._notes.p_values.to_dict() | fitted._notes.p_values.to_dict()

    runs = montecarlo.replicate(trial, 80, workers=1).drop(columns="replication")
    assert runs.shape[1] == 8
    for name, p_values in runs.items():
        assert stats.kstest(p_values, "uniform").pvalue > 0.001, name


@pytest.mark.parametrize("vcov", ["classical", "robust"])
@pytest.mark.parametrize("figure", FIGURES)
def test_a_two_year_panel_cannot_separate_match_from_noise(figure, vcov):
    with pytest.warns(UserWarning, match="cannot separate match effects from noise") as caught:
        getattr(fit(years=2, vcov=vcov), figure)()
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.filterwarnings("ignore:No cycle")
def test_singletons_then_take_the_stayers_pooled_variance():
    robust, plain = fit(years=2, workers=6000, vcov="robust"), fit(years=2, workers=6000)
    assert robust.test()[:3].tolist() == pytest.approx(plain.test()[:3].tolist(), rel=0.05)
    assert robust.variance().tolist() == pytest.approx(plain.variance().tolist(), abs=0.002)


@pytest.mark.parametrize("figure", [*FIGURES, "decomposition"])
@pytest.mark.parametrize(
    "options",
    [
        {"cluster": "worker"},
        {"cluster": ["worker", "firm"]},
        {"vcov": "two-way"},
        {"cluster": "worker", "time": "year"},
    ],
)
def test_clusters_that_do_not_cover_a_figure_draw_a_warning(figure, options):
    with pytest.warns(UserWarning, match="Clusters apply to the covariates"):
        getattr(fit(workers=200, **options), figure)()


def test_clusters_that_the_noise_model_covers_draw_none():
    options = {"workers": 200, "time": "year", "errors_follow": "left"}
    assert fit(cluster="worker", **options).test().equals(fit(**options).test())


def test_persistence_that_cannot_be_estimated_draws_a_warning():
    def two_rows_a_pair(data):
        return data.groupby(["worker", "firm"]).head(2)

    def trending(data):
        slope = np.random.default_rng(0).normal(size=data["worker"].max() + 1)[data["worker"]]
        return data.assign(wage=data["wage"] + 5 * slope * data["year"])

    with pytest.warns(UserWarning, match="No pair has three rows"):
        test = fit(change=two_rows_a_pair, time="year").test()
    pd.testing.assert_series_equal(test, fit(change=two_rows_a_pair, vcov="robust").test())
    assert "at its limit of 0.98" in raised(fit(change=trending, time="year").variance)[0]

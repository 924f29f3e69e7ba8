"""Following a warning's advice ends it, or else it says what cannot be corrected."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

from matchid import InputError
from matchid.effects import leave_out_set, match_effects
from matchid.replication.effects import simulate_panel
from studies.effects_coefficients import jobs

NO_REMEDY = re.compile("cannot be corrected")


def said(data, read, y="wage", left="worker", right="firm", **options):
    """All the warnings of fitting, and then of reading one figure."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = match_effects(data, y, left, right, **options)
        fit.decomposition(0.95) if read == "intervals" else getattr(fit, read)()
    return [str(each.message) for each in caught]


def the(cause, messages):
    (message,) = (each for each in messages if cause in each)
    return message


def panel(errors="Equal", workers=400, **design):
    data = simulate_panel(np.random.default_rng(0), errors, workers, **design)
    data = leave_out_set(data, "worker", "firm")
    data = data.assign(x=np.random.default_rng(1).normal(size=len(data)))
    return data.assign(period=data["year"].astype("category"), pair=data.eval("100*worker + firm"))


def walks(**design):
    data = jobs(
        np.random.default_rng(0), **{"workers": 400, "x": "walk", "errors": "walk"} | design
    )
    return data.rename(columns={"y": "wage"})


def trade():
    """Each exporter meets all importers at once, and has a shock in each year."""
    rng = np.random.default_rng(0)
    year, exporter, importer = np.indices((6, 40, 20)).reshape(3, -1)
    wage = rng.normal(size=(6, 40))[year, exporter] + rng.normal(size=len(year))
    return pd.DataFrame({"year": year, "worker": exporter, "firm": importer, "wage": wage})


def carried_over():
    return panel("AR(1) of 0.7, across jobs", 4000)


def with_age(jitter):
    rng = np.random.default_rng(1)
    data = panel(workers=1500)
    return data.assign(
        age=rng.uniform(20, 60, 1500)[data["worker"]] + rng.normal(data["year"], jitter)
    )


TIMED = {"time": "year"}
FOLLOWING = {"time": "year", "errors_follow": "left"}
BY_WORKER = {"vcov": "clustered", "cluster": "worker"}
UNCLUSTERED = {"cluster": None, "vcov": "robust"}
# The data, the call, its options, words of the cause and of the remedy, and the remedy's options.
OPTIONS = {
    "unequal noise": (
        lambda: panel("By firm"), "test", {},
        "common variance", "vcov='robust'", {"vcov": "robust"},
    ),
    "survey weights": (
        lambda: panel("Sampling weights"), "test", {"weights": "weight"},
        "common variance", "weight_type='sampling'", {"vcov": "robust", "weight_type": "sampling"},
    ),
    "serial correlation": (
        lambda: panel("AR(1) of 0.3"), "decomposition", {}, "order of the rows", "time=", TIMED,
    ),
    "across pairs, untimed": (
        carried_over, "test", {}, "to the next", "time= and errors_follow='left'", FOLLOWING,
    ),
    "across pairs, timed": (
        carried_over, "test", TIMED, "to the next", "use errors_follow='left'", FOLLOWING,
    ),
    "errors that start afresh": (
        lambda: panel("AR(1) of 0.7", 1500), "test", FOLLOWING,
        "less than this fit", "errors_follow='pair'", {"errors_follow": "pair"},
    ),
    "a drift that covariates take up": (
        lambda: panel().eval("wage = wage + 0.4 * year"), "test", TIMED,
        "longer than an AR(1)", "Add covariates in x", {"x": "year"},
    ),
    "a shared trend": (
        lambda: panel().eval("wage = wage + 5 * year"), "test", TIMED,
        "limit of 0.98", "Add to x any trend", {"x": "period"},
    ),
    "a shared season": (
        lambda: panel().eval("wage = wage + 20 * (year % 2)"), "test", TIMED,
        "limit of -0.9", "seasonal pattern", {"x": "period"},
    ),
    "clusters of a pair": (panel, "test", {"cluster": "pair"}, "Clusters apply", "time=", TIMED),
    "clusters of a worker, untimed": (
        panel, "test", BY_WORKER, "Clusters apply", "time= and errors_follow='left'", FOLLOWING,
    ),
    "clusters of a worker, timed": (
        panel, "test", BY_WORKER | TIMED, "Clusters apply", "use errors_follow='left'", FOLLOWING,
    ),
    "clusters of a firm": (
        panel, "test", {"cluster": "firm"}, "Clusters apply", "without clusters", UNCLUSTERED,
    ),
    "two-way clusters": (
        panel, "test", {"vcov": "two-way"}, "Clusters apply", "without clusters", UNCLUSTERED,
    ),
    "a list of clusters": (
        panel, "tidy", {"x": "x", "cluster": ["worker", "firm"]},
        "not two-way", "vcov='two-way'", {"vcov": "two-way"},
    ),
    "a list of clusters that is meant": (
        panel, "tidy", {"x": "x", "cluster": ["worker", "firm"]},
        "not two-way", "make one column", {"cluster": "pair"},
    ),
    "few clusters": (
        lambda: panel(firms=6), "tidy", {"x": "x", "cluster": "firm"},
        "so few clusters", "finer clusters", BY_WORKER,
    ),
    "a classical standard error": (
        walks, "tidy", {"x": "x"}, "classical standard error of 'x'", "Give time=", TIMED,
    ),
    "a robust standard error": (
        walks, "tidy", {"x": "x", "vcov": "robust"},
        "robust standard error of 'x'", "vcov='clustered' with cluster='worker'", BY_WORKER,
    ),
    "more agents on the right": (
        walks, "tidy", {"x": "x", "left": "firm", "right": ["worker"]},
        "is too small", "cluster='worker'", BY_WORKER,
    ),
    "too few pairs to tell": (
        lambda: walks(x="normal").eval("x = x * (worker < 25)"), "tidy", {"x": "x"},
        "may be too small", "cluster='worker'", BY_WORKER,
    ),
    "a nearly collinear covariate": (
        lambda: with_age(0.04), "decomposition", {"x": ["age", "period"]},
        "vary so little", "Drop from x", {"x": "period"},
    ),
    "a covariate that hardly changes": (
        lambda: panel().eval("x = alpha + x / 1000"), "tidy", {"x": "x"},
        "vary so little", "hardly changes", {"x": None},
    ),
    "covariates that overlap": (
        lambda: panel().assign(age=lambda d: (d["year"] + d["worker"] % 5).astype("category")),
        "decomposition", {"x": ["period", "age"]}, "redundant", "drop from x", {"x": "period"},
    ),
}  # fmt: skip


@pytest.mark.parametrize(
    ("make", "read", "options", "cause", "advice", "remedy"), OPTIONS.values(), ids=OPTIONS
)
def test_the_option_that_a_warning_names_ends_it(make, read, options, cause, advice, remedy):
    data = make()
    assert advice in the(cause, said(data, read, **options))
    assert said(data, read, **options | remedy) == []


def with_level(data, rows):
    """Two common shifts, and a third on the given rows."""
    return data.assign(shift=np.where(rows, "night", np.where(data["x"] > 0, "late", "early")))


def on_one_pair():
    data = panel()
    movers = data[data.groupby("worker")["firm"].transform("nunique") > 1]
    return with_level(data, data["pair"] == movers["pair"].iloc[0])


def merged(data):
    return data.replace({"shift": {"night": "late"}})


def longer(_):
    return panel()


# The data, the call, its options, words of the cause and of the remedy, and the changed data.
DATA = {
    "a rare level": (
        lambda: with_level(panel(), panel().index == 5), "tidy", {"x": "shift", "vcov": "robust"},
        "Few rows", "Merge a rare category", merged,
    ),
    "a level of one pair": (
        on_one_pair, "tidy", {"x": "shift"}, "redundant", "Merge any category", merged,
    ),
    "numbers as text": (
        lambda: panel().astype({"x": str}), "tidy", {"x": "x"},
        "one slope", "to_numeric", lambda d: d.assign(x=pd.to_numeric(d["x"])),
    ),
    "years as text": (
        lambda: panel().astype({"year": float}).astype({"year": str}), "tidy", {"x": "year"},
        "one slope", "astype('category')", lambda d: d.astype({"year": "category"}),
    ),
    "coded months": (
        lambda: panel().eval("year = 202009 + year + 88 * (year > 3)"), "test", TIMED,
        "jumps from", "12 * year + month",
        lambda d: d.eval("year = 12 * (year // 100) + year % 100"),
    ),
    "a repeated index": (
        lambda: panel().set_index("year"), "rows", {},
        "repeated labels", "Reset the index", pd.DataFrame.reset_index,
    ),
    "two years, the test": (
        lambda: panel(years=2), "test", {}, "No cycle", "longer panel", longer,
    ),
    "two years, the decomposition": (
        lambda: panel(years=2), "decomposition", {}, "No cycle", "longer panel", longer,
    ),
    "two rows a pair": (
        lambda: panel().groupby("pair").head(2), "test", TIMED,
        "three rows", "longer panel", longer,
    ),
    "few cycles": (
        lambda: panel(workers=40), "intervals", {}, "rests on few", "or use a larger", longer,
    ),
    "duplicated rows": (
        lambda: pd.concat([panel().drop_duplicates("pair")] * 2), "inference", {},
        "no noise", "Look for duplicated rows", longer,
    ),
}  # fmt: skip


@pytest.mark.parametrize(
    ("make", "read", "options", "cause", "advice", "change"), DATA.values(), ids=DATA
)
def test_the_change_of_data_that_a_warning_asks_for_ends_it(
    make, read, options, cause, advice, change
):
    data = make()
    assert advice in the(cause, said(data, read, **options))
    assert said(change(data), read, **options) == []


@pytest.mark.parametrize("options", [TIMED, TIMED | BY_WORKER])
def test_errors_follow_is_not_advised_where_it_would_be_refused(options):
    messages = said(trade(), "test", **options)
    assert NO_REMEDY.search(the("to the next", messages))
    assert all(NO_REMEDY.search(each) and "errors_follow" not in each for each in messages)
    assert (
        "errors_follow" not in match_effects(trade(), "wage", "worker", "firm", **options).summary()
    )


def test_a_refusal_of_overlapping_pairs_says_what_to_leave_out():
    assert "one partner at a time" in the("to the next", said(trade(), "test"))
    with pytest.raises(InputError, match="leave out errors_follow"):
        match_effects(trade(), "wage", "worker", "firm", **FOLLOWING)
    with pytest.raises(InputError, match=r"same pair.*average them"):
        match_effects(pd.concat([trade()] * 2), "wage", "worker", "firm", **FOLLOWING)


@pytest.mark.parametrize("options", [TIMED, FOLLOWING])
@pytest.mark.parametrize("cluster", ["pair", "worker", "firm", "year"])
def test_no_remedy_is_one_that_the_fit_has_followed(cluster, options):
    for message in said(panel(), "test", cluster=cluster, **options):
        assert "time=" not in message
        assert options is TIMED or "errors_follow='left'" not in message


def test_two_way_clusters_are_not_advised_for_three_columns():
    (message,) = said(panel(), "tidy", x="x", cluster=["worker", "firm", "year"])
    assert "vcov='two-way'" not in message
    assert "make one column" in message


def test_few_treated_clusters_are_said_to_have_no_remedy():
    data = panel().eval("policy = 1.0 * ((firm < 2) & (year > 3))")
    assert NO_REMEDY.search(the("Few clusters", said(data, "tidy", x="policy", cluster="firm")))

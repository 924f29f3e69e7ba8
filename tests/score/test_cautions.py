"""What the two estimators warn of, where, and their columns in maketables."""

import re
import warnings

import maketables
import numpy as np
import pandas as pd
import pytest

from matchid import InferenceWarning, distance, load_dataset, max_score, same, simulated_moments
from matchid.display import Caution
from matchid.replication.costs import simulate_market
from matchid.score.maxscore import solve
from matchid.score.moments import simulation

TERMS = [("b0", "s0"), ("b1", "s1")]
NOTE = [("x0_b", "x0_s"), ("x1_b", "x1_s")]
COST = {"constant": True, "ir_weight": 100, "bounds": (-40, 40)}
GAPS = [distance("husage", "age"), distance("huseduc", "educ")]


def raised(call):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call()
    assert all(each.category is InferenceWarning and each.filename == __file__ for each in caught)
    return [str(each.message) for each in caught]


def cautions(fit):
    return [note for note in fit.summary().notes if isinstance(note, Caution)]


def vietnam(ir_weight):
    data = load_dataset("vietnam").eval("man_age = man_age - 27").eval("woman_age = woman_age - 25")
    terms = [distance("man_age", "woman_age"), ("man_age", None), (None, "woman_age")]
    return max_score(data, terms, scale=-1, market="commune", **COST | {"ir_weight": ir_weight})


def with_places(data, places):
    """Each seller's traits serve several rows."""
    sellers = data[["s0", "s1"]].to_numpy()
    return data.assign(**dict(zip(["s0", "s1"], sellers[data.index // places].T, strict=True)))


@pytest.fixture(scope="module")
def couples():
    return load_dataset("cps91")


@pytest.fixture(scope="module")
def faulty(simulate, couples):
    """What each fit should warn of, and a maker of it."""
    data, full = simulate(0, n=60), simulate(0, n=60, cost=-5)
    agents = simulate_market(60, 2, -2, shocks="agent").table("U")
    return {
        "not identified": lambda: max_score(data.dropna(), TERMS, constant=True),
        "collinear": lambda: max_score(data.assign(b2=2 * data.b1), [*TERMS, ("b2", "s1")]),
        "other sign": lambda: max_score(couples.head(100), GAPS),
        "depend on the search box": lambda: max_score(data, TERMS, **COST | {"bounds": (-5, 5)}),
        "leaves out a bias": lambda: max_score(data, TERMS, **COST),
        "same traits": lambda: simulated_moments(with_places(full, 10), TERMS, draws=20),
        "could be zero": lambda: simulated_moments(simulate(1, 30, (0, 1), 9), TERMS, draws=20),
        "do not look like": lambda: simulated_moments(agents, NOTE, draws=20),
    }


def test_tidy_raises_the_summarys_cautions_once(faulty):
    for cause, make in faulty.items():
        fit = make()
        shown = cautions(fit)
        assert any(cause in note for note in shown)
        assert str(fit).splitlines()[2].startswith("Warning: ")
        assert all(len(re.findall(r"\.(?: [A-Z]|$)", note)) >= 2 for note in shown)
        options = {"subsamples": 10} if hasattr(fit, "score") else {}
        assert raised(lambda: fit.tidy(**options)) == shown  # noqa: B023
        assert not raised(lambda: fit.conf_int(**options))  # noqa: B023


@pytest.mark.parametrize(
    ("cause", "call"),
    [
        ("not identified", lambda fit: fit.coef),
        ("collinear", lambda fit: fit.coef),
        ("other sign", lambda fit: fit.plot_profile()),
        ("depend on the search box", lambda fit: fit.plot()),
        ("leaves out a bias", lambda fit: maketables.ETable([fit])),
        ("same traits", lambda fit: fit.estimates),
        ("could be zero", lambda fit: fit.std_errors),
        ("do not look like", lambda fit: fit.cov),
        ("do not look like", lambda fit: fit.plot(kind="intervals")),
    ],
)
def test_other_calls_warn_of_the_numbers_that_they_give(faulty, cause, call):
    fit = faulty[cause]()
    assert any(cause in message for message in raised(lambda: call(fit)))


def test_estimates_alone_take_no_further_search_or_simulation(faulty, monkeypatch):
    score, moments = faulty["leaves out a bias"](), faulty["do not look like"]()
    for module, name in (solve, "_inequalities"), (solve, "_search"), (simulation, "simulating"):
        monkeypatch.setattr(module, name, None)
    assert not raised(lambda: (score.coef, score.bounds, moments.estimates, moments.std_errors))


def test_correctly_specified_models_give_no_warning(simulate, couples):
    data = simulate(0, n=60)
    for fit in max_score(data, TERMS), max_score(couples.head(300), GAPS, scale=-1):
        assert not raised(lambda: (fit.tidy(subsamples=10), fit.coef, fit.plot()))  # noqa: B023
    assert not raised(simulated_moments(data, TERMS, draws=20).tidy)


def test_a_constant_that_moves_with_lambda_warns(faulty):
    small, large = vietnam(1), vietnam(100)
    assert small.coef["constant"] < 0 < large.coef["constant"]
    for fit, weight in (small, 1), (large, 100):
        assert f"{fit.coef['constant']:.3g} at λ = {weight}" in cautions(fit)[0]
        assert "'constant' moves with ir_weight" in cautions(fit)[0]
    assert "moves with" not in faulty["leaves out a bias"]().summary()


@pytest.mark.parametrize(("n", "places", "digits"), [(60, 10, 0), (60, 3, 9), (150, 5, 2)])
def test_many_to_one_data_warn(simulate, n, places, digits):
    data = with_places(simulate(0, n=n, cost=-5), places).round({"s0": digits, "s1": digits})
    with pytest.warns(InferenceWarning) as caught:
        _ = simulated_moments(data, TERMS, draws=20).estimates
    assert re.match("Many sellers have the same traits.*choo_siow", str(caught[0].message))


def test_a_few_types_warn_and_rounded_ages_do_not(couples):
    def crowded(data, terms):
        return "same traits" in str(
            raised(lambda: simulated_moments(data, terms, draws=20).estimates)
        )

    data = couples.head(200)
    tens = data.mod(10)  # ten types are few if the other side has no more
    assert crowded(tens, GAPS[:1]) and not crowded(tens.assign(age=data.age - 35), GAPS[:1])
    assert crowded(data, [GAPS[1], same("huseduc", "educ")])
    assert not crowded(data, GAPS) and not crowded(data, GAPS[:1])
    assert not crowded(np.log(data[["husage", "age"]]), [("husage", "age")])


def test_maketables_gives_maximum_score_intervals_but_no_errors_or_stars(simulate):
    data = simulate(0, n=40)
    score, moments = max_score(data, TERMS), simulated_moments(data, TERMS, draws=20)
    table = maketables.ETable([score, moments], coef_fmt="b:.3f* \n (se:.3f)")
    cells = table.df.droplevel(0).set_axis(["score", "moments"], axis=1)
    assert cells.at["b1*s1", "score"].startswith(f"{score.coef.iloc[0]:.3f}")
    assert not re.search(r"\*|\(\d", cells.at["b1*s1", "score"])
    assert "***" in cells.at["b1*s1", "moments"] and "*" not in cells.at["sigma", "moments"]
    assert f"({moments.std_errors['sigma']:.3f})" in cells.at["sigma", "moments"]
    _, lower, upper = score.conf_int().iloc[0]
    assert f"[{lower:.4g}, {upper:.4g}]" in table.make(type="tex")
    assert (pd.to_numeric(cells.loc["Observations"]) == len(data)).all()

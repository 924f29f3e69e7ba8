"""Each warning's remedy can be followed and ends the warning, or it says what has no remedy."""

import re

import numpy as np
import pandas as pd
import pytest

from matchid import InputError, load_dataset
from matchid.display import Caution
from matchid.gaussian import Specification, note_calibration, note_specification
from matchid.replication.gaussian import OTHER_MODELS

SPEC, CALIBRATION = note_specification(2), note_calibration(2)
SMALL, THETA = OTHER_MODELS["one trait"]
ADVICE = 'use indirect inference: pass market="finite" and leave method at its default'


def warned(spec, data, **options):
    """The fit's cautions, as one text."""
    fit = spec.estimate(data, **{"bootstrap": 0, "workers": 1} | options)
    return " ".join(note for note in fit.summary().notes if isinstance(note, Caution))


@pytest.fixture(scope="module")
def market():
    return SMALL.simulate(THETA, 100, market="finite")


@pytest.fixture(scope="module")
def sample():
    return SPEC.simulate(n=300, **CALIBRATION)


@pytest.mark.parametrize(
    "options", [{}, {"method": "sml"}, {"method": "sml", "market": "finite"}], ids=str
)
def test_indirect_inference_ends_the_warning_of_mismatch(market, options):
    assert ADVICE in warned(SMALL, market, starts=0, simulations=4, **options)
    assert not warned(SMALL, market, market="finite")


def test_it_ends_the_warnings_that_mismatch_brings_with_it():
    spec = SPEC.fix(b11u=1, b11d=2.5, b12d=-2, b21d=1, b22u=2.5, b13u=1.5, b33d=1)
    data = SPEC.simulate(n=60, **CALIBRATION, market="finite")
    assert ADVICE in warned(spec, data) and not warned(spec, data, market="finite")
    # These restrictions are true, so a poor fit of theirs must not be blamed on the formulas.
    noisy = SPEC.simulate(n=2000, **CALIBRATION)
    noisy["x1"] += np.random.default_rng(0).normal(size=len(noisy))
    text = warned(spec, noisy)
    assert "deal with that first" in text and "Free a coefficient" not in text


@pytest.mark.parametrize(
    ("spec", "advice", "known"),
    [
        (Specification(SMALL.upstream, SMALL.downstream, "s"), "to 1 of these", {"s": 1}),
        (Specification(SMALL.upstream, SMALL.downstream, "s", "t"), "to 2 of", {"s": 1, "t": 1}),
        (Specification("a*x1*y1 + 3*x1*eta", "a*eps*eta", 1, "t"), "fix(t=...)", {"t": 1}),
    ],
)
def test_a_specification_that_would_be_refused_is_told_what_to_fix(market, spec, advice, known):
    text = warned(spec, market)
    assert ADVICE in text and advice in text
    with pytest.raises(InputError, match=re.escape(advice)):
        spec.estimate(market, market="finite")
    assert not warned(spec.fix(**known), market, market="finite")


def refused_markets():
    yield SMALL, SMALL.simulate(THETA, 20, market="finite")
    large = SMALL.simulate(THETA, 5001)
    yield SMALL, large.assign(y1=large.y1 + 0.1 * np.sin(large.index))
    separable = Specification("a*x1*y1", "(3 - a)*x1*y1 + c*eps*eta")
    yield separable, separable.simulate({"a": 1, "c": 2}, 100, market="finite")
    data = SPEC.simulate(n=200, **CALIBRATION, market="finite")
    yield SPEC, (data / data.std()).round().clip(-1, 1).assign(p=data.p)
    yield SPEC, data.assign(p=data.x1**2 + data.x1 * data.x2)


@pytest.mark.parametrize(("spec", "data"), list(refused_markets()))
def test_an_option_that_would_be_refused_is_not_offered(spec, data):
    text = warned(spec, data)
    assert "cannot be corrected here" in text and ADVICE not in text
    with pytest.raises(InputError):
        spec.estimate(data, market="finite", workers=1)


def test_nor_is_one_that_would_not_be_trusted(market):
    columns = {"x": ["ceoten", "age"], "y": ["lsales", "lmktval"], "p": "salary"}
    text = warned(SPEC, load_dataset("ceosal2"), **columns)
    assert "cannot be corrected here" in text and ADVICE not in text
    noise = 5 * market.p.std() * np.random.default_rng(0).normal(size=len(market))
    text = warned(SMALL, market.assign(p=market.p + noise), market="finite")
    assert "This cannot be corrected, so do not trust" in text


@pytest.mark.parametrize("noise", [0.3, 1, 5])
def test_with_one_trait_the_warning_names_error_in_prices_as_a_harmless_cause(noise):
    data = SMALL.simulate(THETA, 2000)
    data["p"] += np.random.default_rng(1).normal(0, noise, len(data))
    text = warned(SMALL, data)
    assert "error in prices does not bias" in text and "finite market" in text
    assert "can be trusted" not in text


def test_error_in_prices_causes_no_bias_and_a_transformation_does():
    data, truth = SPEC.simulate(n=20_000, **CALIBRATION), pd.Series(CALIBRATION["theta"])
    noise = data.p.std() * np.random.default_rng(0).normal(size=len(data))
    for prices, harmless in ((data.p + noise, True), (np.arcsinh(data.p), False)):
        summary = SPEC.estimate(data.assign(p=prices), bootstrap=30).summary()
        table = summary.tables["Estimates, with 95% intervals"]
        assert "cannot tell the two apart" in summary
        assert ((table["estimate"] - truth).abs() < 4 * table["std_error"]).all() == harmless


def test_uncensored_figures_end_the_warning(sample):
    assert "cannot allow for censoring" in warned(SPEC, sample.assign(p=sample.p.clip(None, 5)))
    assert not warned(SPEC, sample)


def test_one_row_for_each_match_ends_the_warning(sample):
    twice = pd.concat([sample, sample])
    assert "several partners. Keep one row for each match" in warned(SPEC, twice)
    assert not warned(SPEC, twice.drop_duplicates())


def test_freeing_a_coefficient_closes_the_equation_gap():
    data = SPEC.simulate(n=5000, **CALIBRATION)
    assert "Free a coefficient" in warned(SPEC.fix(b12u=-3), data) and not warned(SPEC, data)


def test_freeing_a_coefficient_passes_the_test_of_fit():
    data = SPEC.simulate(n=200, **CALIBRATION, market="finite")
    assert "Free a coefficient" in warned(SPEC.fix(b12u=0.5, b12d=-2), data, market="finite")
    assert not warned(SPEC.fix(b12d=-2), data, market="finite")


def test_a_contradicted_matching_is_blamed_on_the_data_or_the_formulas():
    spec = Specification("a*x1*y1 + b*x1*eta", "-9*x1*y1 + 9*eps*y1")
    assert "The data are too few, or contradict" in warned(spec, SMALL.simulate(THETA, 2000))


def test_a_continuous_trait_ends_the_degenerate_resamples(sample):
    rare = sample.assign(x2=np.r_[1:7, np.zeros(len(sample) - 6)])
    assert re.search(
        "were degenerate.*replace it with a continuous one", warned(SPEC, rare, bootstrap=100)
    )
    assert not warned(SPEC, sample, bootstrap=100)


@pytest.mark.filterwarnings("ignore::matchid.InferenceWarning")
@pytest.mark.parametrize(
    ("options", "label"),
    [
        ({"bootstrap": 5}, "bootstrap"),
        ({"bootstrap": 0}, "none"),
        ({"method": "sml", "bootstrap": 5, "starts": 0}, "one-step bootstrap"),
        ({"market": "finite", "bootstrap": 0}, "simulated"),
    ],
)
def test_a_table_of_models_names_the_standard_errors(market, options, label):
    assert SMALL.estimate(market, workers=1, **options).__maketables_stat__("se_type") == label

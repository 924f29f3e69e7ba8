"""The placebo for match effects, on any panel."""

import numpy as np
import polars as pl
import pytest

import matchid
from matchid.montecarlo import replicate
from matchid.replication.effects import placebo_trial, simulate_panel

FITS = {"Classical": {}, "Shuffled": {"shuffle": True}}
WAGES = {"y": "wage", "left": "worker", "right": "firm"}


def test_the_names_of_the_columns_and_the_order_of_the_rows_do_not_matter():
    flights = matchid.load_dataset("flights")
    names = {"delay": "ops", "route": "player", "airline": "team", "month": "year"}
    rng = np.random.default_rng(0)
    by_default = placebo_trial(rng, baseball=flights.rename(columns=names), fits=FITS)

    columns = {"y": "delay", "left": "route", "right": "airline", "time": "month"}
    backwards = flights[::-1].astype({"route": "category", "airline": "category"})
    assert placebo_trial(np.random.default_rng(0), backwards, FITS, **columns) == by_default


def test_real_match_effects_leave_no_trace_in_the_placebo():
    panel = simulate_panel(np.random.default_rng(0))
    without = panel.assign(wage=panel["wage"] - panel["quality"])
    first, second = (
        [row["F"] for row in placebo_trial(np.random.default_rng(1), data, FITS, **WAGES)]
        for data in (panel, without)
    )
    assert first == pytest.approx(second)


def test_a_polars_frame_gives_the_same_placebo():
    panel = simulate_panel(np.random.default_rng(0), workers=100)
    expected = placebo_trial(np.random.default_rng(1), panel, FITS, **WAGES)
    assert placebo_trial(np.random.default_rng(1), pl.from_pandas(panel), FITS, **WAGES) == expected


@pytest.mark.parametrize(("errors", "is_fooled"), [("Equal", False), ("AR(1) of 0.7", True)])
def test_only_persistent_errors_in_their_own_order_fool_the_classical_test(errors, is_fooled):
    def trial(rng):
        return placebo_trial(rng, simulate_panel(rng, errors, workers=150), FITS, **WAGES)

    rates = replicate(trial, 40, workers=1).groupby("fit")["rejects"].mean()
    # At a true rate of 5%, eight rejections or more in 40 have a probability under 0.001.
    assert rates["Shuffled"] < 0.2
    if is_fooled:
        assert rates["Classical"] > 0.9
    else:
        assert rates["Classical"] < 0.2


def test_a_panel_that_cannot_be_cut_is_refused():
    rng = np.random.default_rng(0)
    with pytest.raises(matchid.InputError, match="No pair has 4 periods"):
        placebo_trial(rng, simulate_panel(rng, years=3), FITS, **WAGES)
    with pytest.raises(matchid.InputError, match="'ops'"):
        placebo_trial(rng, simulate_panel(rng), FITS)

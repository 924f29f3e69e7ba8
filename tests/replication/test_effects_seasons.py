"""The simulated panel of the study effects_seasons has the shocks that the book describes."""

import numpy as np
import pytest

from studies.effects_seasons import seasonal_panel

SIZE = {"workers": 1500, "firms": 300, "seasons": 8, "rows_per_season": 4}
SHOCK_SD = 0.5


@pytest.mark.parametrize(("shocks", "shocks_in_change"), [("independent", 2), ("random walk", 3)])
def test_a_change_over_three_seasons_has_the_variance_of_its_shocks_and_noise(
    shocks, shocks_in_change
):
    rows = seasonal_panel(np.random.default_rng(0), shocks, SHOCK_SD, **SIZE)
    means = rows.groupby(["worker", "firm", "season"], observed=True)["y"].mean().unstack()
    changes = means.diff(3, axis=1).to_numpy()
    expected = shocks_in_change * SHOCK_SD**2 + 2 / SIZE["rows_per_season"]
    assert np.nanmean(changes**2) == pytest.approx(expected, rel=0.08)

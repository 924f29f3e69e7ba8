"""The draws and the logged figures that the chapter on the linear-Gaussian model relies on."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from matchid import InputError
from matchid.gaussian import note_calibration, note_specification
from matchid.replication.gaussian import note_draws, printed, profile

# The settings in lines 27, 31 and 60 of the note's script.
VARIANCES = [2, 1], [0.5, 3]
TRUTH = (1, 1.5, 0.5, 2.5, 2.5, -2, 1, -1, 1.5, 0.5)
BANDWIDTHS = np.array([0.1, 0.2, 1.5])


def outcomes(row, z, eps):
    """Each firm's y1, y2 and price in Specification 5, from the library's equilibrium."""
    (theta,) = printed.read((row,), "b13u", "b31u", "b33d")
    market = note_specification(5).equilibrium(theta, *VARIANCES)
    X = np.column_stack([z * np.sqrt(VARIANCES[0]), eps])
    return np.column_stack([X @ market.T[:2].T, np.sum(X @ market.K * X, axis=1) / 2])


def scripts_objective(row):
    """Minus the log likelihood, with the script's sign for the shift in prices."""
    z, eps, simulated_eps = note_draws()
    data = outcomes(TRUTH, z, eps)
    simulated = np.array([outcomes(row, z, market) for market in simulated_eps])
    simulated[..., 2] += simulated[..., 2].mean(axis=1, keepdims=True) - data[:, 2].mean()
    densities = norm.pdf(data, simulated, BANDWIDTHS).prod(axis=2)
    return -np.log(densities.mean(axis=0)).mean()


def test_the_draws_give_the_likelihood_that_the_script_logged_to_twelve_decimals():
    estimate = (  # line 93
        *(0.9096990084827733, 1.5014328626826445, 0.48271857957354425, 2.4932050323272947),
        *(2.496648174914263, -2.000245205253806, 0.9846901768913681),
        *(-1.0723973642542484, 1.57060400252492, 0.5562416984742975),
    )
    assert scripts_objective(estimate) == pytest.approx(1.0833060373082983, abs=1e-12)


def test_each_logged_point_has_its_logged_likelihood():
    computed = [scripts_objective(row) for row in printed.SCRIPT_POINTS]
    # The points are logged to three decimals, and the likelihood is quadratic near its maximum.
    assert computed == pytest.approx(printed.SCRIPT_VALUES, abs=1e-5)


def test_the_profile_is_level_exactly_over_the_identified_set_of_the_estimate():
    rows = profile(5, "b13u", [1.3, 1.4, 1.5, 2])
    estimate = rows.loc[1.5].drop("log_likelihood").to_dict() | {"b13u": 1.5}
    calibration = note_calibration(5) | {"theta": estimate}
    end = note_specification(5).identify(**calibration).limits.loc["b13u", "lower"]
    level = rows["log_likelihood"] > rows["log_likelihood"].max() - 1e-9
    assert level.any() and not level.all()
    assert level.equals(pd.Series(rows.index > end, rows.index))


@pytest.mark.parametrize(
    ("number", "grid", "cause"), [(3, [1.0], "b13u"), (5, [], "grid is empty")]
)
def test_a_profile_that_cannot_be_drawn_says_why(number, grid, cause):
    with pytest.raises(InputError, match=cause):
        profile(number, "b13u", grid)

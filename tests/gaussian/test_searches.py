import numpy as np
import pytest
from scipy.optimize import approx_fprime, linear_sum_assignment
from scipy.stats import norm

from matchid import InputError
from matchid.gaussian import (
    Specification,
    method_one,
    method_two,
    note_calibration,
    note_specification,
    simulated_likelihood,
)
from matchid.gaussian.markets import outcomes

SMALL, THETA = Specification("a*x1*y1 + b*x1*eta", "c*eps*eta"), {"a": 2, "b": 3, "c": 2}


def kernel_likelihood(observed, markets, bandwidths):
    """The note's formula, one market at a time."""
    density = 0
    for simulated in markets:
        simulated[:, -1] += observed[:, -1].mean() - simulated[:, -1].mean()
        density += norm.pdf(observed, simulated, bandwidths).prod(axis=1) / len(markets)
    return np.log(density).mean()


def test_likelihood_is_the_notes_formula():
    spec, (theta, cov_x, cov_y) = note_specification(1), note_calibration(1).values()
    data = spec.simulate(theta, 80, cov_x, cov_y).sort_values("x1")  # the order of the draws
    likelihood = simulated_likelihood(spec, data, cov_x, cov_y)
    theta["b11u"] += 0.3
    found, markets = spec.equilibrium(theta, cov_x, cov_y), []
    for eps in likelihood._criterion.draws[0]:
        traits = np.column_stack([data.x1, data.x2, theta["s_eps"] * eps])
        markets.append(np.c_[traits @ found.T[:2].T, ((traits @ found.K) * traits).sum(axis=1) / 2])
    assert len(markets) == 100
    observed, bandwidths = data[["y1", "y2", "p"]].to_numpy(), likelihood._criterion.bandwidths
    expected = kernel_likelihood(observed, markets, bandwidths)
    assert likelihood(theta) == pytest.approx(expected, abs=1e-11)


def test_finite_likelihood_rematches_the_observed_agents():
    data = SMALL.simulate(THETA, 25, market="finite")
    likelihood = simulated_likelihood(SMALL, data, 1, 1, simulations=8, market="finite")
    criterion, markets = likelihood._criterion, []
    x, y = criterion.rows[:, 0], criterion.rows[:, 1]
    for eps, eta in criterion.draws.transpose(1, 0, 2):
        surplus = np.outer(x, 2 * y + 3 * eta) + 2 * np.outer(eps, eta)
        sides = np.c_[x, eps], np.c_[y, eta]
        prices = outcomes(criterion.model, np.array([2.0, 3, 2]), *sides, "finite")[1]
        markets.append(np.c_[y[linear_sum_assignment(surplus, maximize=True)[1]], prices])
    expected = kernel_likelihood(criterion.rows[:, 1:], markets, criterion.bandwidths)
    assert likelihood(THETA) == pytest.approx(expected)


@pytest.mark.parametrize("number", [1, 5, 11])
def test_gradient(number):
    spec, calibration = note_specification(number), note_calibration(number)
    criterion = simulated_likelihood(spec, spec.simulate(n=60, **calibration))._criterion
    theta = np.array(list(calibration["theta"].values())) + 0.1
    numerical = approx_fprime(theta, criterion.value, 1e-6)
    np.testing.assert_allclose(criterion.gradient(theta), numerical, atol=1e-4)


@pytest.mark.parametrize("market", ["continuum", "finite"])
def test_sign_changes_tie_exactly(market):
    data = SMALL.simulate(THETA, 30)
    likelihood = simulated_likelihood(SMALL, data, simulations=8, market=market)
    for image in SMALL.identify(THETA).symmetries.values():
        assert likelihood(image) == pytest.approx(likelihood(THETA), abs=1e-10)


def test_likelihood_is_finite_far_from_the_data():
    assert (
        -np.inf
        < simulated_likelihood(SMALL, SMALL.simulate(THETA, 30))({"a": -1e4, "b": 1, "c": 1e3})
        < -100
    )


@pytest.mark.parametrize("method", [method_one, method_two])
@pytest.mark.parametrize("number", [2, 5, 6])
def test_searches_agree_with_the_exact_verdict(method, number):
    spec, calibration = note_specification(number), note_calibration(number)
    search = method(spec, **calibration, n=100, starts=6)
    assert search.unidentified == spec.identify(**calibration).unidentified
    assert search.verdict == ("no other solution" if number == 2 else "not identified")


def test_eta_in_its_own_units_hides_a_failure():
    spec = Specification(SMALL.upstream, SMALL.downstream, sd_eta="s")
    arguments = {"theta": THETA | {"s": 1}, "n": 50, "starts": 6}
    assert method_one(spec, **arguments).unidentified == ["b", "c", "s"]
    assert method_one(spec, **arguments, raw_eta=True).verdict == "no other solution"


def test_searches_in_finite_markets():
    spec = Specification(SMALL.upstream, SMALL.downstream, sd_eps="s")
    one = method_one(spec, THETA | {"s": 1}, n=20, starts=4, market="finite")
    assert one.unidentified == ["c", "s"]
    two = method_two(SMALL, THETA, n=20, starts=1, simulations=4, market="finite")
    data = SMALL.simulate(THETA, 20, market="finite")
    likelihood = simulated_likelihood(SMALL, data, 1, 1, simulations=4, market="finite")
    assert two.runs["criterion"][0] == pytest.approx(likelihood(two.points.loc[0]))
    assert two.runs["criterion"].max() > likelihood(THETA)


def test_one_covariance_alone_is_refused():
    with pytest.raises(InputError, match="both cov_x and cov_y"):
        simulated_likelihood(SMALL, SMALL.simulate(THETA, 30), cov_x=1)

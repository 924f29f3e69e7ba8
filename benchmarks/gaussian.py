"""All the data are simulated from the book's calibration, with 500 matches. The linear algebra runs
on one thread. Methods 1 and 2 are those of the note on the linear-Gaussian model, and we time our
own implementations of them.

The first row compares the exact test of identification with Method 1, which searches from its
default of 20 random starting points. The exact test computes the rank, looks for distant solutions
and names the unidentified parameters. The times are totals over the 18 specifications, and the
benchmark fails unless the two methods agree.

The second row compares the direct estimator with the simulated likelihood of Method 2, which uses
100 simulated markets and is maximised from the direct estimate and from 20 random starting points.
The times are totals over 20 samples from Specification 2, without standard errors. The root mean
squared error (RMSE) is taken over those samples and the nine parameters.

The third row times one evaluation of that likelihood, from the parameters to its value. The peer is
the same formulas in vectorised numpy, with the same draws and bandwidths. The benchmark fails
unless the two values agree.

The last row times one estimate for a finite market, with its standard errors, as a mean over five
markets of Specification 2. The peer is a plain loop that calls ``solve_assignment`` once for each
market that the estimator solves, and estimates nothing. To speed it up, we first subtract from the
surplus the payoffs that the agents would get in a continuum market. Both run on one core.
"""

from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from matchid import gaussian, solve_assignment
from matchid.gaussian import Specification, note_calibration, note_specification
from matchid.gaussian.numerical.criterion import Criterion
from matchid.replication.gaussian import valuations

from .harness import Measurement, timed

N, SAMPLES, ROUNDS = 500, 20, 20


def run() -> list[Measurement]:
    with threadpool_limits(1):
        return [_verdicts(), _estimates(), _likelihood(), _finite_estimate()]


def _exact_verdict(spec: Specification, calibration: dict) -> tuple[bool, list[str]]:
    verdict = spec.identify(**calibration)
    return verdict.identified, verdict.unidentified


def _verdicts() -> Measurement:
    times = []
    for number in range(1, 19):
        spec, calibration = note_specification(number), note_calibration(number)
        ours, (_, unidentified) = timed(partial(_exact_verdict, spec, calibration))
        theirs, search = timed(partial(gaussian.method_one, spec, **calibration), repeats=2)
        if search.unidentified != unidentified or search.verdict == "inconclusive":
            raise AssertionError(f"Method 1 disagrees on Specification {number}.")
        times.append((ours, theirs))
    exact, searched = np.array(times).T
    ratios = searched / exact
    return Measurement(
        "Exact verdicts on 18 specifications",
        exact.sum(),
        "Method 1",
        searched.sum(),
        remark=f"The separate ratios run from {ratios.min():,.0f}× to {ratios.max():,.0f}×.",
    )


def _estimates() -> Measurement:
    spec, calibration = note_specification(2), note_calibration(2)
    samples = [spec.simulate(n=N, **calibration, seed=seed) for seed in range(SAMPLES)]
    truth = list(calibration["theta"].values())
    spec.estimate(samples[0], "sml", bootstrap=0, starts=0)  # compile

    def rmse(method: str) -> float:
        fits = [spec.estimate(data, method, bootstrap=0, starts=20) for data in samples]
        return float(np.sqrt(np.mean([(fit.coef["estimate"] - truth) ** 2 for fit in fits])))

    ours, direct = timed(partial(rmse, "moments"))
    theirs, simulated = timed(partial(rmse, "sml"), repeats=1)
    return Measurement(
        f"Direct estimates on {SAMPLES} samples",
        ours,
        "Method 2",
        theirs,
        remark=f"The RMSE is {direct:.3f}, against {simulated:.3f} for Method 2.",
    )


def _plain_likelihood(criterion: Criterion, theta: dict, cov_x: list, cov_y: list) -> float:
    """The note's formulas for Specification 2, as one would write them in numpy."""
    b11u, b12u, b21u, b22u, b13u, b11d, b12d, b21d, b33d = theta.values()
    upstream = np.array([[b11u, b12u, b13u], [b21u, b22u, 0], [0, 0, 0]])
    downstream = np.array([[b11d, b12d, 0], [b21d, 0, 0], [0, 0, b33d]])
    var_x, root_y = np.diag([*np.diag(cov_x), 1]), np.diag([*np.diag(cov_y), 1]) ** 0.5
    scaled = (upstream + downstream) @ root_y
    values, vectors = np.linalg.eigh(scaled.T @ var_x @ scaled)
    matching = root_y @ (vectors / np.sqrt(values)) @ vectors.T @ scaled.T
    product = (downstream - upstream) @ matching
    curvature = (product + product.T) / 2
    x, y, p = criterion.rows[:, :2], criterion.rows[:, 2:4], criterion.rows[:, 4:]
    eps, widths = criterion.draws[0].T, criterion.bandwidths
    prices = ((x @ curvature[:2, :2]) * x).sum(axis=1, keepdims=True) / 2
    prices = prices + (x @ curvature[:2, 2:]) * eps + curvature[2, 2] / 2 * eps**2
    prices += p.mean() - prices.mean(axis=0)
    squares = ((p - prices) / widths[2]) ** 2
    for j in range(2):
        partners = (x @ matching[j, :2])[:, None] + matching[j, 2] * eps
        squares += ((y[:, j, None] - partners) / widths[j]) ** 2
    divisor = eps.shape[1] * np.prod(np.sqrt(2 * np.pi) * widths)
    least = squares.min(axis=1, keepdims=True)  # keeps the exponentials from underflowing
    logs = np.log(np.exp((least - squares) / 2).sum(axis=1)) - least[:, 0] / 2
    return float(logs.mean() - np.log(divisor))


def _likelihood() -> Measurement:
    spec, calibration = note_specification(2), note_calibration(2)
    theta, cov_x, cov_y = calibration.values()
    likelihood = gaussian.simulated_likelihood(
        spec, spec.simulate(n=N, **calibration), cov_x, cov_y
    )
    plain = partial(_plain_likelihood, likelihood._criterion, theta, cov_x, cov_y)
    calls = partial(likelihood, theta), plain
    # Taking turns exposes both to the same bursts of other work on the machine.
    rounds = [[timed(call, repeats=100)[0] for call in calls] for _ in range(ROUNDS)]
    (ours, theirs), (value, expected) = np.min(rounds, axis=0), (call() for call in calls)
    if abs(value - expected) > 1e-10:
        raise AssertionError(f"The likelihoods differ: {value} and {expected}.")
    return Measurement(
        "One likelihood evaluation", ours, "numpy", theirs, remark="The values agree to 1e-10."
    )


def _plain_markets(spec: Specification, calibration: dict, count: int) -> None:
    """Redraw the traits and solve the market, as one would write it with the public solver."""
    rng, equilibrium = np.random.default_rng(0), spec.equilibrium(**calibration)
    total = valuations(spec, calibration["theta"]).sum(axis=0)
    sorting, inverse = total @ equilibrium.T, np.linalg.inv(equilibrium.T)
    spreads = np.sqrt([[[*np.diag(calibration[side]), 1]] for side in ("cov_x", "cov_y")])
    for _ in range(count):
        sellers, buyers = rng.normal(size=(2, N, 3)) * spreads
        v, u = (((z @ sorting) * z).sum(axis=1) / 2 for z in (sellers, buyers @ inverse.T))
        solve_assignment(buyers @ total.T @ sellers.T - v - u[:, None], False, "midpoint")


def _finite_estimate() -> Measurement:
    spec, calibration = note_specification(2), note_calibration(2)
    samples = [spec.simulate(n=N, **calibration, market="finite", seed=seed) for seed in range(5)]

    spec.estimate(samples[0], market="finite")  # compile

    def markets(workers: int) -> float:
        fits = [spec.estimate(data, market="finite", workers=workers) for data in samples]
        return float(np.array([fit.summary().facts["Simulated markets"] for fit in fits]).mean())

    (ours, count), (shared, _) = (timed(partial(markets, workers), 1) for workers in (1, -1))
    theirs, _ = timed(partial(_plain_markets, spec, calibration, round(count)), repeats=1)
    return Measurement(
        "One finite-market estimate",
        ours / len(samples),
        "As many calls to solve_assignment",
        theirs,
        remark=f"It solves {count:.0f} markets, and is {ours / shared:.1f}× as fast on all cores.",
    )

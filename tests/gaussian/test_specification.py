import numpy as np
import pytest
from scipy.linalg import block_diag, sqrtm

from matchid import InputError
from matchid.gaussian import Specification, note_calibration, note_specification

SMALL = Specification("a*x1*y1 + b*x1*eta", "c*eps*eta")
THETA = {"a": 2, "b": 3, "c": 2}


def test_reference_equilibrium():
    equilibrium = note_specification(2).equilibrium(**note_calibration(2))
    matching = [
        [0.437238, 0.194739, -0.282353],
        [-0.314240, 1.664892, 0.175043],
        [0.291086, 0.014077, 0.911230],
    ]
    curvature = [
        [1.319068, -2.275956, -1.055970],
        [-2.275956, -4.064861, -0.282353],
        [-1.055970, -0.282353, 0.911230],
    ]
    np.testing.assert_allclose(equilibrium.T, matching, atol=1e-6)
    np.testing.assert_allclose(equilibrium.K, curvature, atol=1e-6)


@pytest.mark.parametrize("k", [1, 2, 4])
def test_equilibrium_is_the_matrix_square_root_formula(k):
    rng = np.random.default_rng(k)
    upstream, downstream = rng.normal(size=(2, k + 1, k + 1))
    x, y = ([f"{s}{i + 1}" for i in range(k)] + [u] for s, u in (("x", "eps"), ("y", "eta")))
    formulas = (
        " + ".join(f"{m[i, j]}*{x[i]}*{y[j]}" for i, j in np.ndindex(m.shape))
        for m in (upstream, downstream)
    )
    cov_x, cov_y = (f @ f.T for f in rng.normal(size=(2, k, k + 3)))
    found = Specification(*formulas, sd_eps=0.7, sd_eta="s").equilibrium({"s": 2}, cov_x, cov_y)
    total, root = upstream + downstream, sqrtm(block_diag(cov_y, 4))
    middle = sqrtm(root @ total.T @ block_diag(cov_x, 0.49) @ total @ root)
    matching = root @ np.linalg.inv(middle) @ root @ total.T
    product = (downstream - upstream) @ matching
    np.testing.assert_allclose(found.T, matching, atol=1e-8)
    np.testing.assert_allclose(found.K, (product + product.T) / 2, atol=1e-8)


@pytest.mark.parametrize(
    "upstream",
    [
        "y1*x1*a + eta*b*x1",
        "x1*(a*y1 + b*η)",
        "(4*a*x1*y1)/4\n + 2*b*x1*eta − b*x1*eta",
        "-(1 - a)*x1*y1 + x1*y1 + 1e0*b*x1*eta",
    ],
)
def test_a_formula_can_be_written_many_ways(upstream):
    other = Specification(upstream, SMALL.downstream)
    np.testing.assert_allclose(other.equilibrium(THETA).K, SMALL.equilibrium(THETA).K)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("b*x1*z1", "Unknown variable 'z1'"),
        ("b*x0*y1", "Unknown variable 'x0'"),
        ("x1*epsilon", "Unknown variable 'epsilon'"),
        ("b*x1*x1", r"'b\*x1\*x1' is not bilinear"),
        ("b*x1*eps*y1", "not bilinear"),
        ("b*x1", r"'b\*x1' is not bilinear"),
        ("3", "not bilinear"),
        ("x1^2*y1", r"x1\*\*2"),
        ("b*d*x1*y1", "multiplies b by d"),
        ("log(x1)*y1", r"log\(x1\)"),
        ("x1*y1/0", "not bilinear"),
        ("b*x2*y1", "x2 but never y2"),
        ("b x1 y1", "cannot be read"),
        ("x1*y1 # + b*x1*eta", "'#'"),
        ("1e999*x1*y1", "infinite"),
    ],
)
def test_bad_terms_are_named(term, message):
    with pytest.raises(InputError, match=message):
        Specification(f"a*x1*y1 + {term}", "eps*eta")


@pytest.mark.parametrize("sd", [0, -1, np.nan, None, "a", "x1", "2*s"])
def test_bad_standard_deviations(sd):
    with pytest.raises(InputError, match="sd_eta"):
        Specification("a*x1*y1", "eps*eta", sd_eta=sd)


@pytest.mark.parametrize(
    ("theta", "message"),
    [
        ({"a": 2, "b": 3}, "missing the parameter c"),
        (THETA | {"cc": 1}, "no parameter 'cc'. Did you mean 'c'"),
        (THETA | {"b": np.nan}, "parameter b"),
        (THETA | {"b": "3"}, "parameter b"),
        (THETA | {"c": 0}, "singular: it has no term in eps"),
        ([2, 3, 2], "must be a dict"),
    ],
)
def test_bad_parameter_values(theta, message):
    with pytest.raises(InputError, match=message):
        SMALL.equilibrium(theta)


def test_dependent_rows_are_singular():
    with pytest.raises(InputError, match="singular: its rows"):
        Specification("(x1 + 2*eps)*y1", "(x1 + 2*eps)*eta").identify({})


@pytest.mark.parametrize(
    ("covariance", "message"),
    [
        ([[1, 2], [2, 1]], "cov_y is not positive definite"),
        ([[1, 1], [1, 1]], "cov_y is not positive definite"),
        ([1, 0], "y2 needs a positive variance"),
        ([[1, 0.5], [0, 1]], "cov_y is not symmetric"),
        (np.eye(3), "2 × 2"),
        ([1, np.nan], "cov_y has an entry"),
        (np.ma.array([1, 2], mask=[0, 1]), "cov_y has an entry"),
    ],
)
def test_bad_covariances(covariance, message):
    with pytest.raises(InputError, match=message):
        note_specification(2).equilibrium(note_calibration(2)["theta"], cov_y=covariance)


def test_fixing_parameters_changes_no_equilibrium():
    spec = Specification("e*x1*y1 + 1e1*e1*x1*eta", "(1 - e)*eps*eta", sd_eps="s")
    fixed = spec.fix(e=-2, s=3)
    assert fixed.parameters == ["e1"]
    whole = spec.equilibrium({"e": -2, "e1": 1, "s": 3})
    np.testing.assert_allclose(fixed.equilibrium({"e1": 1}).K, whole.K)


def test_finite_markets_converge_to_the_closed_form():
    spec, calibration = note_specification(2), note_calibration(2)
    gaps = []
    for n in (30, 200, 1200):
        finite = spec.simulate(n=n, **calibration, market="finite", unobserved=True)
        smooth = spec.simulate(n=n, **calibration, unobserved=True)
        gaps.append(((finite - smooth).std() / smooth.std())[["y1", "y2", "eta", "p"]])
    assert (np.diff(gaps, axis=0) < 0).all()
    assert (gaps[-1] < 0.6 * gaps[0]).all()
    traits = finite[["x1", "x2", "eps"]].to_numpy()
    slopes = np.linalg.lstsq(traits, finite[["y1", "y2", "eta"]])[0].T
    np.testing.assert_allclose(slopes, spec.equilibrium(**calibration).T, atol=0.1)


@pytest.mark.parametrize("market", ["continuum", "finite"])
@pytest.mark.parametrize("seed", range(3))
def test_simulated_prices_are_stable(market, seed):
    a, b, c = np.random.default_rng(seed).normal(size=3)
    spec = Specification(SMALL.upstream, SMALL.downstream, sd_eps=2, sd_eta=0.5)
    data = spec.simulate({"a": a, "b": b, "c": c}, 60, 3, 2, market, seed, unobserved=True)
    upstream, downstream = (
        np.outer(data.x1, a * data.y1 + b * data.eta),
        c * np.outer(data.eps, data.eta),
    )
    sellers, buyers = np.diag(upstream) + data.p, np.diag(downstream) - data.p
    assert (
        np.add.outer(sellers.to_numpy(), buyers.to_numpy()) > upstream + downstream - 1e-9
    ).all()


def test_simulation_is_seeded_and_has_the_given_covariances():
    spec, theta = note_specification(1), note_calibration(1)["theta"]
    cov_x, cov_y = [[2, 1], [1, 3]], [[1, -0.5], [-0.5, 1]]
    data = spec.simulate(theta, 50_000, cov_x, cov_y, seed=3)
    assert list(data) == ["x1", "x2", "y1", "y2", "p"]
    assert data.equals(spec.simulate(theta, 50_000, cov_x, cov_y, seed=3))
    np.testing.assert_allclose(data[["x1", "x2"]].cov(), cov_x, atol=0.06)
    np.testing.assert_allclose(data[["y1", "y2"]].cov(), cov_y, atol=0.03)


def test_market_sizes():
    assert len(SMALL.simulate(THETA, 1, market="finite")) == 1
    for n, market in ((0, "continuum"), (10.5, "finite"), (10**6, "finite"), (5, "finit")):
        with pytest.raises(InputError):
            SMALL.simulate(THETA, n, market=market)

import numpy as np
import pytest
from scipy.optimize import linprog

from matchid import InputError
from matchid.gaussian import Specification, note_calibration, note_specification
from matchid.replication.gaussian import gap

IDENTIFIED = {1, 2, 3, 8, 9, 12, 13, 16, 17}
UNIDENTIFIED = sorted(set(range(1, 19)) - IDENTIFIED)


def numerical_jacobian(spec, theta, cov_x, cov_y):
    def observed(name, step):
        found = spec.equilibrium(theta | {name: theta[name] + step}, cov_x, cov_y).standardized()
        return np.append(found.T, found.K)

    return np.array([(observed(name, 1e-5) - observed(name, -1e-5)) / 2e-5 for name in theta]).T


def random_model(seed):
    rng = np.random.default_rng(seed)
    k = seed % 3 + 1
    x, y = ([f"{s}{i + 1}" for i in range(k)] + [u] for s, u in (("x", "eps"), ("y", "eta")))
    sides = [[], []]
    for side, i, j in np.ndindex(2, k + 1, k + 1):
        if rng.random() < 0.4 or (i == j and side == i % 2):
            name = f"b{side}{i}{j}"
            coefficient = rng.choice([name, "0.5", "(1 - b000)"], p=[0.7, 0.15, 0.15])
            sides[side].append(f"{coefficient}*{x[i]}*{y[j]}")
    spec = Specification(*map(" + ".join, sides), *[(1, 1), ("s", 2), ("s", "t"), (1, 1)][seed % 4])
    theta = {p: rng.uniform(0.5, 2) if p in "st" else rng.normal() for p in spec.parameters}
    return spec, theta, *(f @ f.T / 6 for f in rng.normal(size=(2, k, 6)))


@pytest.mark.parametrize("number", range(1, 19))
def test_the_notes_verdicts(number):
    spec = note_specification(number)
    verdict = spec.identify(**note_calibration(number))
    assert (verdict.identified, verdict.rank) == (number in IDENTIFIED, 9)
    assert len(spec.parameters) == (9 if number in IDENTIFIED else 10)
    assert not verdict.weak


@pytest.mark.parametrize("number", range(1, 19))
def test_rank_holds_when_variances_are_far_apart(number):
    spec, calibration = note_specification(number), note_calibration(number)
    verdict = spec.identify(calibration["theta"], [1e4, 1e-3], [1e-2, 1e5])
    assert verdict.rank == 9
    assert verdict.unidentified == spec.identify(**calibration).unidentified


@pytest.mark.parametrize("number", [2, 4, 5])
def test_units_of_the_traits_change_nothing(number):
    spec, calibration = note_specification(number), note_calibration(number)
    x, y = np.array([1e7, 1e-5, 1]), np.array([1e-6, 1e4, 1])
    theta = {p: v / x[int(p[1]) - 1] / y[int(p[2]) - 1] for p, v in calibration["theta"].items()}
    rescaled = spec.identify(theta, [2, 1] * x[:2] ** 2, [0.5, 3] * y[:2] ** 2)
    verdict = spec.identify(**calibration)
    assert rescaled.unidentified == verdict.unidentified
    assert rescaled.conditioning == pytest.approx(verdict.conditioning)
    relative = [v.limits["lower"] / v.limits["value"] for v in (rescaled, verdict)]
    np.testing.assert_allclose(*relative, rtol=1e-6)


@pytest.mark.parametrize("seed", range(24))
def test_random_models_against_a_numerical_jacobian(seed):
    spec, theta, cov_x, cov_y = random_model(seed)
    verdict = spec.identify(theta, cov_x, cov_y)
    _, values, directions = np.linalg.svd(numerical_jacobian(spec, theta, cov_x, cov_y))
    rank = int((values > 1e-7).sum())
    assert verdict.rank == rank <= (len(cov_x) + 1) ** 2
    moving = np.array(spec.parameters)[np.linalg.norm(directions[rank:], axis=0) > 1e-6]
    assert set(moving) <= set(verdict.unidentified)
    assert verdict.alternatives or set(moving) == set(verdict.unidentified)
    others = [*verdict.symmetries.values(), *verdict.alternatives]
    for other in others + ([verdict.equivalent(1e-3)] if verdict.dimension else []):
        assert other != theta
        assert gap(spec, theta, other, cov_x, cov_y) < 1e-8


def test_which_parameters_are_pinned():
    six, seven = (note_specification(n).identify(**note_calibration(n)) for n in (6, 7))
    assert six.unidentified == ["b13u", "s_eps", "s_eta"]
    assert six.limits.loc[six.unidentified, ["lower", "upper"]].values.tolist() == [[0, np.inf]] * 3
    assert seven.pinned == ["s_eps", "s_eta"]


def test_counting_is_not_enough():
    spec, calibration = note_specification(7).fix(s_eps=1, s_eta=1), note_calibration(7)
    calibration["theta"] = {name: calibration["theta"][name] for name in spec.parameters}
    assert (len(spec.parameters), spec.identify(**calibration).rank) == (8, 7)


@pytest.mark.parametrize("number", UNIDENTIFIED)
def test_equivalent_vectors_give_the_same_data_up_to_the_limits(number):
    spec, calibration = note_specification(number), note_calibration(number)
    verdict, data = spec.identify(**calibration), spec.simulate(n=20, **calibration)
    for name in verdict.unidentified[::3]:
        value, *edges = verdict.limits.loc[name]
        for room in np.array(edges) - value:
            step = np.clip(0.99 * room, -50, 50)
            other = verdict.equivalent(step, along=name)
            assert other[name] == pytest.approx(value + step)
            again = spec.simulate(n=20, **calibration | {"theta": other})
            np.testing.assert_allclose(again, data, atol=1e-6)
            if np.isfinite(room):
                with pytest.raises(InputError, match="outside the identified set"):
                    verdict.equivalent(1.01 * room, along=name)


def test_at_a_limit_the_surplus_matrix_turns_singular():
    limits = note_specification(5).identify(**note_calibration(5)).limits
    t = limits["lower"].where(np.isfinite(limits["lower"]), limits["upper"])
    surplus = [
        [t.b11u + t.b11d, t.b12u + t.b12d, t.b13u],
        [t.b21u + t.b21d, t.b22u, 0],
        [t.b31u, 0, t.b33d],
    ]
    assert abs(np.linalg.det(surplus)) < 1e-7


def test_a_far_end_of_a_bent_set_is_not_taken_for_infinity():
    # Pushing t against the barrier, as for larger sets, would report no limit here.
    spec = Specification(
        "-0.55*x1*y1 + a*x1*eta - 0.98*eps*eta",
        "b*x1*y1 + c*x1*eta + d*eps*y1 - 0.92*eps*eta",
        1,
        "t",
    )
    theta = {"a": -3.8024, "b": -2.5791, "c": -3.6835, "d": -0.4702, "t": 1.4188}
    verdict = spec.identify(theta)
    assert np.isfinite(verdict.limits).all(axis=None)
    end = verdict.equivalent(0.999 * verdict.limits.loc["t", "upper"] - theta["t"], along="t")
    assert end["t"] > 500 and gap(spec, theta, end, None, None) < 1e-8
    # The set ends there because the surplus matrix turns singular.
    assert (end["b"] - 0.55) * -1.9 == pytest.approx((end["a"] + end["c"]) * end["d"], rel=0.01)


def test_limits_in_two_dimensions_match_a_linear_programme():
    # With a diagonal surplus, prices give d - u for each trait and stability needs u + d > 0.
    spec = Specification("u*x1*y1 + v*eps*eta", "d*x1*y1 + (e - u)*eps*eta")
    verdict = spec.identify({"u": 1, "v": 2, "d": 3, "e": 5})
    assert (verdict.dimension, len(verdict.restrictions)) == (2, 0)
    equations = {"A_eq": [[-1, 0, 1, 0], [-1, -1, 0, 1]], "b_eq": [2, 2], "bounds": (None, None)}
    region = {"A_ub": [[-1, 0, -1, 0], [1, -1, 0, -1]], "b_ub": [0, 0]}
    for j, name in enumerate(spec.parameters):
        with pytest.raises(InputError, match="outside"):
            verdict.equivalent(-100, along=name)
        least = linprog(np.eye(4)[j], **equations, **region).fun
        near = verdict.equivalent(least + 0.01 - verdict.limits.loc[name, "value"], along=name)
        assert near[name] == pytest.approx(least + 0.01)
        assert verdict.limits.loc[name, "lower"] == pytest.approx(least, abs=1e-6)
        assert verdict.limits.loc[name, "upper"] == np.inf


def test_equal_valuations_leave_the_scale_free():
    formula = "a*x1*y1 + b*x1*eta + c*eps*eta"
    limits = Specification(formula, formula).identify({"a": 1, "b": 2, "c": 3}).limits
    assert limits[["lower", "upper"]].values.tolist() == [[0, np.inf]] * 3


def test_limits_of_a_bent_set_with_two_dimensions():
    spec = Specification("a*x1*y1 + b*x1*eta", "c*eps*eta", "s", "t")
    limits = spec.identify({"a": 2, "b": 3, "c": 2, "s": 1.2, "t": 0.8}).limits
    np.testing.assert_allclose(limits[["lower", "upper"]], [[2, 2]] + [[0, np.inf]] * 4, atol=0.01)


def test_signs_flip_two_at_a_time():
    spec, calibration = note_specification(5), note_calibration(5)
    theta = calibration["theta"]
    images = spec.identify(**calibration).symmetries
    flipped = {k: {p for p in theta if image[p] == -theta[p]} for k, image in images.items()}
    assert flipped == {
        "eps": {"b31u", "b33d"},
        "eta": {"b13u", "b33d"},
        "eps and eta": {"b13u", "b31u"},
    }
    for number in (13, 16):
        verdict = note_specification(number).identify(**note_calibration(number))
        assert list(verdict.symmetries) == ["eps and eta"]


def test_full_rank_with_a_distant_solution_is_not_identified():
    spec, (theta, cov_x, cov_y) = note_specification(13), note_calibration(13).values()
    theta["b31d"] = 3
    verdict = spec.identify(theta, cov_x, cov_y)
    (other,) = verdict.alternatives
    assert (verdict.dimension, verdict.identified) == (0, False)
    assert abs(other["b11u"] - theta["b11u"]) > 1
    assert gap(spec, theta, other, cov_x, cov_y) < 1e-10
    assert "separate solution" in verdict.summary()


def test_near_failure_is_flagged_before_the_rank_falls():
    spec, calibration = note_specification(2), note_calibration(2)
    near, failed = (spec.identify(calibration["theta"] | {"b13u": b}) for b in (1e-4, 0))
    assert near.identified and near.weak and "Identification is weak" in near.summary()
    assert failed.rank < 9 and not failed.identified


@pytest.mark.parametrize("number", [5, 6, 15])
def test_restrictions_are_exactly_those_that_restore_the_rank(number):
    spec, (theta, cov_x, cov_y) = note_specification(number), note_calibration(number).values()
    restrictions = spec.identify(theta, cov_x, cov_y).restrictions
    for name in theta:
        rest = {other: value for other, value in theta.items() if other != name}
        fixed = spec.fix(**{name: theta[name]})
        values = np.linalg.svd(numerical_jacobian(fixed, rest, cov_x, cov_y), compute_uv=False)
        assert (values[-1] > 1e-7) == (name in restrictions.index)


def test_equivalent_refuses_what_cannot_move():
    with pytest.raises(InputError, match="full rank"):
        note_specification(2).identify(**note_calibration(2)).equivalent(0.1)
    with pytest.raises(InputError, match="b11u is identified"):
        note_specification(6).identify(**note_calibration(6)).equivalent(0.1, along="b11u")


def test_a_model_without_parameters_is_identified():
    verdict = Specification("x1*y1", "eps*eta").identify({})
    assert verdict.identified and "Identified" in verdict.summary()

"""The exact solver against enumeration in rational arithmetic."""

from fractions import Fraction
from itertools import combinations, product

import numpy as np
import pytest

from matchid import ConvergenceError
from matchid.score.maxscore import exact
from matchid.score.maxscore.exact import maximise_exact
from matchid.score.maxscore.inequalities import Inequalities, merge_duplicates

KINDS = ["general", "small", "pencil", "opposite", "parallel", "scales", "tiny", "cone"]


def draw_planes(kind, rng, d, m):
    """Rational planes. Tenths and sevenths have no exact float, so rounding is tested too."""

    def whole(limit, shape):
        return rng.integers(-limit, limit + 1, shape).astype(object) * Fraction(1)

    planes = whole(10**6 if kind in ("general", "scales") else 3, (m, d + 1)) / 10
    if kind == "pencil":
        planes = whole(30, (m, d + 1)) / 10
        planes[:, 0] = planes[:, 1:] @ whole(6, d) / 7
    elif kind == "opposite":
        planes[m // 2 :] = -planes[: m // 2] * 3 / 7
    elif kind == "parallel":
        planes[:, 1:] = planes[rng.integers(0, 2, m), 1:] * whole(2, (m, 1))
    elif kind == "scales":
        planes *= [Fraction(10) ** int(power) for power in rng.integers(-5, 6, d + 1)]
    elif kind == "tiny":
        planes[:, 1:] *= 10 ** int(rng.integers(9, 18))
    elif kind == "cone":
        planes[:, 0] = Fraction(0)
    planes[(planes == 0).all(axis=1), 0] = Fraction(1)
    return planes


def as_inequalities(planes, weights=1.0):
    rows = np.ascontiguousarray(np.array(planes, dtype=float).T)
    return Inequalities(rows, np.ones(len(planes)) * weights, len(planes), 0)


def cube(d):
    return np.array([[-10.0, 10.0]] * d)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("d", "m", "repeats"), [(1, 24, 10), (2, 10, 8), (3, 6, 1)])
def test_score_bounds_and_point_match_enumeration(oracle, kind, d, m, repeats):
    for seed in range(repeats):
        rng = np.random.default_rng([seed, d])
        planes, weights = draw_planes(kind, rng, d, m), rng.integers(1, 4, m).tolist()
        box = [(-1, 3) if seed % 2 else (-10, 10)] * d
        score, bounds = oracle.maximum(list(zip(map(tuple, planes), weights, strict=True)), box)

        best = maximise_exact(as_inequalities(planes, weights), np.array(box, dtype=float))

        assert best.score == score
        size = np.abs(bounds).max(axis=1, keepdims=True)
        np.testing.assert_allclose(best.bounds / size, bounds / size, atol=1e-9)
        assert (planes @ [1, *map(Fraction, best.point)] >= 0) @ weights == score


@pytest.mark.parametrize("d", [2, 3])
def test_score_matches_a_probe_of_every_corner(d):
    """In general position each cell touches a corner, so 2^d probes a corner visit them all."""
    for seed in range(5):
        planes = np.random.default_rng(seed).normal(size=(120 if d == 2 else 40, d + 1))
        walls = [[10, *(sign * row)] for row in np.eye(d) for sign in (1, -1)]
        meetings = np.array(list(combinations([*planes, *walls], d)))
        meetings = meetings[np.abs(np.linalg.det(meetings[:, :, 1:])) > 1e-12]
        nudges = 1e-9 * np.array(list(product((1, -1), repeat=d))).T
        probes = np.linalg.solve(meetings[:, :, 1:], nudges - meetings[:, :, :1])
        probes = probes.transpose(0, 2, 1).reshape(-1, d)
        probes = probes[(np.abs(probes) < 10).all(axis=1)]
        scores = (planes[:, 0] + probes @ planes[:, 1:].T >= 0).sum(axis=1)

        best = maximise_exact(as_inequalities(planes), cube(d))

        assert best.score == scores.max()
        winners = probes[scores == scores.max()]
        np.testing.assert_allclose(best.bounds.T, [winners.min(0), winners.max(0)], atol=1e-5)


def test_a_knife_edge_does_not_win():
    # x >= 1 and x <= 1 hold together only on a line; x >= 2 breaks the tie between the sides.
    inequalities = as_inequalities([[-1, 1, 0], [1, -1, 0], [-2, 1, 0]], [5, 5, 1])
    best = maximise_exact(inequalities, cube(2))
    assert inequalities.score([1, 0]) == 10
    assert best.score == 6
    assert best.bounds.tolist() == [[2, 10], [-10, 10]]


def test_a_narrow_region_does_win():
    best = maximise_exact(as_inequalities([[-1, 1, 1], [1 + 1e-9, -1, -1]]), cube(2))
    assert best.score == 2
    assert 1 < best.point.sum() < 1 + 1e-9


def test_the_point_avoids_the_gap_in_a_split_set():
    best = maximise_exact(as_inequalities([[-4, 1], [-3, -1]]), cube(1))  # x >= 4 or x <= -3
    assert best.bounds.tolist() == [[-10, 10]]
    assert best.point == pytest.approx([-6.5])


@pytest.mark.parametrize("d", [2, 3])
def test_a_cell_with_hundreds_of_faces(d):
    normals = np.random.default_rng(0).normal(size=(300, d))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    best = maximise_exact(as_inequalities(np.c_[1 - 3 * normals.sum(axis=1), normals]), cube(d))
    assert best.score == 300
    np.testing.assert_allclose(best.bounds, [[2, 4]] * d, atol=0.06)


@pytest.mark.parametrize("d", [1, 2, 3])
def test_draws_are_uniform_on_the_set(d):
    rng = np.random.default_rng(d)
    planes = rng.integers(-2, 3, (6, d + 1)) * [4, *[1] * d] + [0.5, *[0] * d]
    best = maximise_exact(as_inequalities(planes), cube(d))
    cloud = rng.uniform(-10, 10, (400_000, d))
    cloud = cloud[(planes[:, 0] + cloud @ planes[:, 1:].T >= 0).sum(axis=1) == best.score]
    draws = np.array([best.draw(rng) for _ in range(3000)])

    assert ((planes[:, 0] + draws @ planes[:, 1:].T >= 0).sum(axis=1) == best.score).all()
    error = cloud.std(axis=0) * np.sqrt(1 / len(draws) + 1 / len(cloud))
    assert (np.abs(draws.mean(axis=0) - cloud.mean(axis=0)) < 4 * error).all()
    np.testing.assert_allclose(draws.std(axis=0), cloud.std(axis=0), rtol=0.08)


def test_merging_duplicates_keeps_every_score(monkeypatch):
    monkeypatch.setattr("matchid.score.maxscore.inequalities.ROWS_PER_COUNT", 300)
    rng = np.random.default_rng(0)
    repeated = as_inequalities(rng.integers(1, 4, (2000, 3)) * rng.choice([-1, 1], (2000, 3)))
    merged = merge_duplicates(repeated)
    assert len(merged.weights) == len(np.unique(repeated.rows, axis=1).T)
    for point in rng.normal(size=(20, 2)):
        assert merged.score(point) == repeated.score(point)
    distinct = as_inequalities(rng.normal(size=(2000, 3)))
    assert merge_duplicates(distinct) is distinct


def test_pausing_changes_nothing_and_effort_is_a_limit(monkeypatch):
    inequalities = as_inequalities(np.random.default_rng(0).normal(size=(200, 3)))
    whole = maximise_exact(inequalities, cube(2))
    monkeypatch.setattr(exact, "SLICE", 1000)
    paused = maximise_exact(inequalities, cube(2))
    assert paused.score == whole.score
    np.testing.assert_allclose(paused.bounds, whole.bounds)
    with pytest.raises(ConvergenceError, match="effort"):
        maximise_exact(inequalities, cube(2), effort=5000)

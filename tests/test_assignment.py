import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import linear_sum_assignment, linprog

from matchid import InputError, solve_assignment
from matchid.augmenting import best_matching

RULES = ["buyer-optimal", "midpoint", "seller-optimal"]


def random_market(seed):
    """Small, rectangular, and often with ties and forbidden pairs."""
    rng = np.random.default_rng(seed)
    shape = rng.integers(1, 8, size=2)
    surplus = rng.integers(-2, 5, shape) / 10 if seed % 2 else rng.normal(0.5, 1, shape)
    return np.where(rng.random(shape) < 0.3 * (seed % 3 == 0), -np.inf, surplus)


def incidence(surplus):
    """A row for each allowed pair, with a one for its buyer and a one for its seller."""
    rows, columns = np.nonzero(np.isfinite(surplus))
    agents = np.eye(sum(surplus.shape))
    return agents[rows] + agents[len(surplus) + columns], surplus[rows, columns]


def assert_stable(surplus, market):
    u, v = market.buyer_payoffs, market.seller_payoffs
    rows, columns = market.pairs.T
    assert len(set(rows)) == len(set(columns)) == len(rows)
    assert np.isfinite(u).all() and np.isfinite(v).all()
    assert (u[:, None] + v >= surplus - 1e-9).all()
    np.testing.assert_allclose(u[rows] + v[columns], surplus[rows, columns], atol=1e-9)
    assert not np.delete(u, rows).any() and not np.delete(v, columns).any()


@pytest.mark.parametrize("seed", range(60))
def test_matching_and_prices_solve_the_primal_and_dual_programmes(seed):
    surplus = random_market(seed)
    pairs, values = incidence(surplus)
    agents, buyers = pairs.shape[1], len(surplus)
    total = -linprog(-values, pairs.T, np.ones(agents)).fun if len(values) else 0
    ends = [
        linprog(side, -pairs, -values, np.ones((1, agents)), [total]).x
        for side in (1.0 * (np.arange(agents) >= buyers), 1.0 * (np.arange(agents) < buyers))
    ]
    for rule, payoffs in zip(RULES, [ends[0], np.mean(ends, axis=0), ends[1]], strict=True):
        market = solve_assignment(surplus, prices=rule)
        assert_stable(surplus, market)
        assert market.total == pytest.approx(total, abs=1e-8)
        np.testing.assert_allclose(market.buyer_payoffs, payoffs[:buyers], atol=1e-7)
        np.testing.assert_allclose(market.seller_payoffs, payoffs[buyers:], atol=1e-7)


@pytest.mark.parametrize("seed", range(90))
def test_forced_matching_solves_its_programme_with_stable_ordered_prices(seed):
    surplus = random_market(seed)
    pairs, values = incidence(surplus)
    primal = len(values) and linprog(
        -values, pairs.T, np.ones(pairs.shape[1]), np.ones((1, len(values))), [min(surplus.shape)]
    )
    if not primal or not primal.success:
        with pytest.raises(InputError, match="No feasible matching"):
            solve_assignment(surplus, allow_unmatched=False)
        return
    markets = [solve_assignment(surplus, allow_unmatched=False, prices=rule) for rule in RULES]
    for market in markets:
        assert_stable(surplus, market)
        assert len(market.pairs) == min(surplus.shape)
        assert market.total == pytest.approx(-primal.fun, abs=1e-8)
    assert (np.diff([market.seller_payoffs for market in markets], axis=0) >= -1e-9).all()


@pytest.mark.parametrize("allow_unmatched", [True, False])
def test_prices_climb_the_whole_ladder_of_an_assortative_market(allow_unmatched):
    trait = np.arange(1.0, 201)
    market = solve_assignment(np.outer(trait, trait), allow_unmatched)
    # Each seller gets the last one's price plus what the buyer just below would add.
    np.testing.assert_allclose(market.seller_payoffs, trait * (trait - 1) / 2)


def test_a_wholly_forbidden_row_stays_alone_or_is_named():
    surplus = [[3, 1], [-np.inf, -np.inf]]
    market = solve_assignment(surplus)
    assert market.pairs.tolist() == [[0, 0]] and market.buyer_payoffs.tolist() == [3, 0]
    with pytest.raises(InputError, match=r"row 1 must match.*Allow more pairs.*unmatched=True"):
        solve_assignment(surplus, allow_unmatched=False)
    assert solve_assignment([[3, 1], [-np.inf, -1]], allow_unmatched=False).total == 2


def test_a_sparse_matrix_is_accepted_as_its_refusal_advises():
    surplus = sparse.csr_array([[3.0, -np.inf], [9.0, 0.0]])
    assert solve_assignment(surplus.toarray(), allow_unmatched=False).total == 3


def test_one_agent_per_side_splits_the_surplus_by_the_rule():
    assert [solve_assignment([[4]], prices=rule).seller_payoffs[0] for rule in RULES] == [0, 2, 4]


def test_nobody_matched():
    market = solve_assignment(-np.ones((2, 3)), prices="midpoint")
    assert market.pairs.shape == (0, 2) and market.pairs.dtype.kind == "i" and market.total == 0
    assert "Unmatched sellers 3" in market.summary()


def test_the_plot_shows_each_match():
    points = solve_assignment([[5, 2], [4, 3]]).plot().collections[0].get_offsets()
    assert points.tolist() == [[4, 1], [3, 0]]


@pytest.mark.parametrize(
    ("surplus", "message"),
    [
        ([[1, np.nan]], "NaN in row 0, column 1"),
        ([[np.inf]], r"\+inf"),
        ([1, 2], "shape"),
        (np.empty((0, 2)), "at least one"),
        ([["a"]], "table of numbers"),
        ([[10**400]], "table of numbers"),
        (np.array([[1j]]), "complex"),
        (sparse.eye(3), r"sparse matrix.*toarray\(\).*-inf"),
    ],
)
def test_bad_surplus_is_named(surplus, message):
    with pytest.raises(InputError, match=message):
        solve_assignment(surplus)


def test_a_misspelt_rule_gets_the_nearest():
    with pytest.raises(InputError, match="Did you mean 'midpoint'"):
        solve_assignment([[1]], prices="mid-point")


@pytest.mark.parametrize("form", [lambda table: table, list], ids=["array", "rows"])
def test_a_mask_forbids_a_pair(form):
    surplus = np.ma.array([[9.0, 1.0], [1.0, np.nan]], mask=np.eye(2, dtype=bool))
    market = solve_assignment(form(surplus))
    assert (market.pairs.tolist(), market.total) == ([[0, 1], [1, 0]], 2)


def test_a_tables_labels_name_the_matches_and_the_faults():
    surplus = pd.DataFrame([[1, 5.0], [4, 1]], ["Ash", "Elm"], ["North", "<South>"])
    matches = solve_assignment(surplus).summary().tables["Matches"]
    assert matches[["buyer", "seller"]].to_numpy().tolist() == [
        ["Ash", "<South>"],
        ["Elm", "North"],
    ]
    assert "&lt;South&gt;" in solve_assignment(surplus)._repr_html_()
    with pytest.raises(InputError, match="NaN in row 'Elm', column 'North'"):
        solve_assignment(surplus.replace(4, np.nan))


@pytest.mark.parametrize("seed", range(10))
def test_the_compiled_solver_agrees_with_scipy_from_any_guess(seed):
    rng = np.random.default_rng(seed)
    for _ in range(40):
        free = rng.random() < 0.7
        shape = rng.integers(1, 40, 2) if free else rng.integers(1, 40, 1).repeat(2)
        surplus = rng.normal(rng.normal(), 1, shape).round(rng.choice([0, 15]))  # 0 makes ties
        guess = rng.normal(size=shape[1]) * rng.choice([0, 1, 5])
        partner, u, v = best_matching(surplus, guess, free)
        values = np.maximum(surplus, 0) if free else surplus
        best = values[linear_sum_assignment(values, maximize=True)].sum()
        rows = np.flatnonzero(partner >= 0)
        assert len(set(partner[rows])) == len(rows) and (free or len(rows) == len(surplus))
        assert surplus[rows, partner[rows]].sum() == pytest.approx(best, abs=1e-8)
        assert u.sum() + v.sum() == pytest.approx(best, abs=1e-8)
        assert (u[:, None] + v >= surplus - 1e-8).all()
        assert not free or min(u.min(), v.min()) >= -1e-8

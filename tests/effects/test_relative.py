"""Relative effects, the way back, and the note's algebra."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from matchid import InputError, load_dataset
from matchid.effects import absolute_effects, match_effects
from matchid.replication.effects import appendix_rank, identified, without_main_effects


@pytest.mark.parametrize("reference", [(1, "A"), (6, "B"), (3, "C")])
def test_relative_effects_are_the_coefficients_of_a_dummy_regression(reference):
    data = load_dataset("machines")
    workers = pd.get_dummies(data["worker"], dtype=float).drop(columns=reference[0])
    machines = pd.get_dummies(data["machine"], dtype=float).drop(columns=reference[1])
    both = {(i, j): workers[i] * machines[j] for i in workers for j in machines}
    design = np.column_stack([np.ones(len(data)), workers, machines, *both.values()])
    coef = np.linalg.lstsq(design, data["score"])[0]
    table = match_effects(data, "score", "worker", "machine").relative(reference)
    free = table[~table["omitted"]]
    assert_allclose(free["intercept"], coef[0])
    assert_allclose(free["left_effect"][::2], coef[1:6])
    assert_allclose(free["right_effect"][:2], coef[6:8])
    assert_allclose(free["estimate"], coef[8:], atol=1e-10)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("normalization", ["pairs", "observations"])
def test_any_reference_leads_back_to_the_same_absolute_effects(panel, seed, normalization):
    fit = match_effects(panel(seed), "y", "i", "j", "x1", "w", normalization=normalization)
    i, j = fit.matches.sample(1, random_state=seed)[["i", "j"]].iloc[0]
    table = fit.relative((i, j))
    assert (~table["omitted"]).sum() == fit.intercepts["cycles"].sum()
    mu = fit.matches.set_index(["i", "j"])["estimate"]
    for row in table[table["direct"]].itertuples():
        double = mu[row.i, row.j] + mu[i, j] - mu[row.i, j] - mu[i, row.j]
        assert row.estimate == pytest.approx(double, abs=1e-10)

    back = absolute_effects(table.sample(frac=1, random_state=0), "i", "j")
    assert_allclose(back["estimate"], mu, atol=1e-10)
    assert_allclose(back["intercept"], back["component"].map(fit.intercepts["estimate"]))
    for side, column, effects in ("i", "left", fit.left_effects), ("j", "right", fit.right_effects):
        assert_allclose(
            back.groupby(side)[f"{column}_effect"].first(), effects["estimate"], 0, 1e-10
        )


def test_bad_references_and_tables_are_explained():
    data = load_dataset("machines").query("worker != 1 or machine != 'A'").assign(site="x")
    fit = match_effects(data, "score", ["site", "worker"], "machine")
    for reference, message in [
        ((("x", 1), "A"), "never observed.*B, C"),
        ((("x", 1), "b"), "Did you mean 'B'"),
        ((1, "B"), "one value for each"),
        ("AB", "must be a pair"),
    ]:
        with pytest.raises(InputError, match=message):
            fit.relative(reference)
    table = fit.relative((("x", 2), "A"))
    for bad, message in [
        (pd.concat([table, table.tail(1)]), "listed twice"),
        (table.assign(estimate=table["estimate"].mask(table["omitted"])), "Write 0"),
        (table.drop(columns="intercept"), "no column 'intercept'"),
        (table.assign(weight=0), "must be positive"),
    ]:
        with pytest.raises(InputError, match=message):
            absolute_effects(bad, "worker", "machine")


@pytest.mark.parametrize(("i", "j"), [(2, 3), (4, 5)])
def test_the_ranks_of_the_appendix(i, j):
    assert appendix_rank("C", i, j) == (i - 1) * (j - 1)
    assert appendix_rank("A B C", i, j) == i * j - 1
    assert appendix_rank("A B", i, j, with_mu=False) == i + j - 2
    systems = "A B C", "A B C R1", "A B C R1 R2 R3"
    assert [identified(system, i, j) for system in systems] == ["none", "μ", "α, β, μ"]


def test_leaving_out_main_effects_is_harmless_only_when_balanced():
    data, columns = load_dataset("machines"), ("score", "worker", "machine")
    assert_allclose(
        without_main_effects(data, *columns), match_effects(data, *columns).matches["estimate"]
    )
    additive = data.assign(score=data["worker"] * 1.0).iloc[2:]
    assert np.abs(without_main_effects(additive, *columns)).max() > 0.1

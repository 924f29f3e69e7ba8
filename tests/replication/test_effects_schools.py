"""The two simulated schools, which show that shared IDs create match effects."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from matchid.replication.effects import write_schools
from matchid.replication.timss import PLAUSIBLE_VALUES, load_timss, pool_plausible_values

COVARIATES = ["major", "subfield"]


@pytest.fixture(scope="module")
def schools(tmp_path_factory):
    folder = tmp_path_factory.mktemp("schools")
    write_schools(folder, np.random.default_rng(0))
    return load_timss(folder, school=228)


def test_a_students_scores_are_the_same_with_every_teacher(schools):
    scores = schools.groupby(["country", "student", "subfield"])
    assert scores.size().max() > 1
    assert (scores[PLAUSIBLE_VALUES].nunique() == 1).all(axis=None)


def test_there_are_no_match_effects_when_the_countries_are_kept_apart(schools):
    matches = pool_plausible_values(schools, x=COVARIATES).matches
    assert not matches["bridge"].all()
    assert_allclose(matches["estimate"], 0, atol=1e-9)


def test_merged_ids_turn_the_gap_between_two_children_into_a_match_effect(schools):
    """A shared ID has one teacher in the first country and four in the second.

    Double demeaning gives the lone teacher 4/5 of the centred gap between the two children.
    """
    score = schools[PLAUSIBLE_VALUES].mean(axis=1)
    children = score.groupby([schools["student"], schools["country"]]).mean().unstack().dropna()
    gap = children[1] - children[2]

    merged = pool_plausible_values(schools.assign(country=0), x=COVARIATES).matches
    with_lone_teacher = merged[merged["teacher"] == 22802].set_index("student")["estimate"]
    assert_allclose(with_lone_teacher[gap.index], 4 / 5 * (gap - gap.mean()))

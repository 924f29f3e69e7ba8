"""Simulated files in the layout of TIMSS 2007, in which two countries use the same IDs."""

from pathlib import Path

import numpy as np
import pandas as pd

from ..timss import PLAUSIBLE_VALUES, SCORES, SUBFIELDS, TEACHER_KEY

SCHOOL = 228
# For each country: the number of students, their mean score, and the subfields of each teacher.
COUNTRIES = {
    "aaa": (30, 450, {22802: list(SUBFIELDS)}),
    "bbb": (20, 550, {22804 + k: [subfield] for k, subfield in enumerate(SUBFIELDS)}),
}
# Standard deviations, in score points: of ability across students, of a student's scores across
# subfields, and of the plausible values around a score.
ABILITY_SD = 60
SUBFIELD_SD = 20
IMPUTATION_SD = 25
YES = 1
NO = 2


def write_schools(folder: str | Path, rng: np.random.Generator) -> None:
    """Write the SPSS files of two simulated schools, in the form that ``load_timss`` reads.

    The schools are in different countries, but have the same school ID and overlapping student
    IDs. In the first, one teacher takes all of science. In the second, each subfield has its own
    teacher. As in TIMSS, a student's scores are repeated for each of the student's teachers. No
    score depends on any teacher, so every true match effect is zero.
    """
    import pyreadstat

    answers: dict[float, str] = {YES: "YES", NO: "NO"}
    labels = {major: answers for _, major, _ in SUBFIELDS.values()}
    for country, (code, (students, mean, taught)) in enumerate(COUNTRIES.items(), start=1):
        teachers = _teachers(country, taught)
        links = _students(rng, students, mean).merge(teachers[TEACHER_KEY], how="cross")
        pyreadstat.write_sav(links, Path(folder) / f"bst{code}m4.sav")
        pyreadstat.write_sav(
            teachers, Path(folder) / f"bts{code}m4.sav", variable_value_labels=labels
        )


def _students(rng: np.random.Generator, count: int, mean: float) -> pd.DataFrame:
    """Draw one class, with each student's plausible values in each subfield."""
    ability = rng.normal(mean, ABILITY_SD, (count, 1))
    score = ability + rng.normal(0, SUBFIELD_SD, (count, len(SUBFIELDS)))
    plausible = rng.normal(score.repeat(len(PLAUSIBLE_VALUES), axis=1), IMPUTATION_SD)
    ids = {"IDSCHOOL": SCHOOL, "IDCLASS": 22801, "IDSTUD": 2280101 + np.arange(count)}
    return pd.DataFrame(plausible, columns=SCORES).assign(**ids)


def _teachers(country: int, taught: dict[int, list[str]]) -> pd.DataFrame:
    """Return the teachers' answers, with one row per teacher.

    Each teacher majored in the first subfield that they teach, and divides their time equally among
    their subfields.
    """
    teachers = pd.DataFrame([(country, teacher, 1) for teacher in taught], columns=TEACHER_KEY)
    for subfield, (_, major, time) in SUBFIELDS.items():
        teachers[major] = [YES if subfield == own[0] else NO for own in taught.values()]
        teachers[time] = [100 / len(own) if subfield in own else 0.0 for own in taught.values()]
    return teachers

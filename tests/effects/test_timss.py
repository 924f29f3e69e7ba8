"""The TIMSS loader, on simulated SPSS files with the layout of the IEA's."""

from itertools import product

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyreadstat
import pytest
from maketables import ETable
from numpy.testing import assert_allclose
from scipy import stats

from matchid import InferenceWarning, InputError, match_effects
from matchid.replication.effects import write_schools
from matchid.replication.timss import load_timss, pool_plausible_values

SCORES = [f"BSS{field}0{k}" for field in ("PHY", "CHE", "BIO", "EAR") for k in range(1, 6)]
MAJORS = ["BT4SPSPH", "BT4SPSCH", "BT4SPSBI", "BT4SPSES"]
TIMES = ["BT4SCPHY", "BT4SCCHE", "BT4SCLSC", "BT4SCESC"]
KEY = ["IDCNTRY", "IDTEACH", "IDLINK"]


def write_country(folder, code, number, times=True):
    """Eight students, each with two science teachers (one for two courses) and a maths teacher."""
    rng = np.random.default_rng(number)
    scores = 500 + 40 * rng.normal(size=(8, 4)).repeat(5, axis=1) + 15 * rng.normal(size=(8, 20))
    courses = [(22801, 1), (22802, 2), (22802, 3), (22809, 4)]
    links = pd.DataFrame(
        [(number, *c, 228, 22801, 2280101 + s, *scores[s]) for s, c in product(range(8), courses)],
        columns=[*KEY, "IDSCHOOL", "IDCLASS", "IDSTUD", *SCORES],
    )
    links.loc[links["IDSTUD"] == 2280108, "BSSPHY03"] = 999
    teachers = pd.DataFrame(
        [
            (number, 22801, 1, 1, 2, 2, 9, 50, 50, 0, 999),
            (number, 22802, 2, 2, 2, 1, 2, 0, 0, 100, 0),
            (number, 22802, 3, 2, 2, 1, 2, 0, 0, 0, 100),
        ],
        columns=[*KEY, *MAJORS, *TIMES],
    )
    labels = {name: {1: "YES", 2: "NO", 9: "OMITTED"} for name in MAJORS}
    pyreadstat.write_sav(links, folder / f"bst{code}m4.sav", missing_ranges={"BSSPHY03": [999]})
    pyreadstat.write_sav(
        teachers if times else teachers.drop(columns=TIMES),
        folder / f"BTS{code.upper()}M4.SAV",
        variable_value_labels=labels | {"BT4SCESC": {999: "OMITTED"}},
    )
    return scores


def test_loader_gives_a_row_for_each_student_teacher_and_subfield(tmp_path):
    scores = write_country(tmp_path, "aaa", 1)
    data = load_timss(tmp_path, "AAA", school=228)
    assert len(data) == 8 * 2 * 4
    assert data.attrs["links_left_out"] == 8
    rows = data[data["student"] == 2280102].set_index(["teacher", "subfield"])
    assert_allclose(rows.loc[(22802, "biology"), "pv1":"pv5"].astype(float), scores[1, 10:15])
    # In alphabetical order: biology, chemistry, earth science, physics.
    assert_allclose(rows["major"], [0, 0, np.nan, 1, 1, 0, 0, 0])
    assert_allclose(rows["time_share"], [0, 50, np.nan, 50, 100, 0, 100, 0])
    assert data["pv3"].isna().sum() == 2


def test_pooling_follows_rubins_rules(tmp_path, dense):
    write_country(tmp_path, "aaa", 1)
    data = load_timss(tmp_path).query("time_share > 0")
    pooled = pool_plausible_values(data)
    complete = data.dropna().rename(columns={"student": "i", "teacher": "j"})
    complete = complete.astype({"i": int, "j": int})
    fits = [dense(complete.assign(y=complete[f"pv{k}"]), ["major"]) for k in range(1, 6)]
    estimates = np.array([fit.match for fit in fits])
    between = 1.2 * estimates.var(axis=0, ddof=1)
    total = np.mean([fit.std_error**2 for fit in fits], axis=0) + between
    n, share = fits[0].df[1], between / total
    old, observed = 4 / share**2, (n + 1) / (n + 3) * n * (1 - share)
    margin = stats.t.ppf(0.975, old * observed / (old + observed)) * np.sqrt(total)
    assert_allclose(pooled.matches["estimate"], estimates.mean(axis=0))
    assert_allclose(pooled.matches["std_error"], np.sqrt(total))
    assert_allclose(pooled.matches["upper"], estimates.mean(axis=0) + margin)
    narrow = pool_plausible_values(data, level=0.8).matches
    df = old * observed / (old + observed)
    assert_allclose(narrow["lower"], stats.t.ppf(0.1, df, estimates.mean(axis=0), np.sqrt(total)))
    assert_allclose(pooled.coef["estimate"], pooled.average.coef["estimate"])
    coefs = pd.concat([match_effects(complete, f"pv{k}", "i", "j", "major").coef for k in "12345"])
    between = 1.2 * coefs["estimate"].var()
    total = np.mean(coefs["std_error"] ** 2) + between
    df = 1 / ((between / total) ** 2 / 4 + (n + 3) / (n + 1) / n / (1 - between / total))
    expected = stats.t.interval(0.8, df, coefs["estimate"].mean(), np.sqrt(total))
    assert_allclose(pooled.conf_int(0.8).loc["major", ["lower", "upper"]], expected)
    assert pool_plausible_values(data, level=0.8).coef.equals(pooled.tidy(0.8))
    assert_allclose(pooled.cov.loc["major", "major"], total)
    assert f"{np.sqrt(total):.3f}" in ETable([pooled]).df.to_string()
    assert "pooled by Rubin's rules" in ETable([pooled]).df.to_string()
    assert pooled.nobs == len(complete)
    assert "1 row was dropped" in pooled.summary()
    ax = pooled.plot()
    assert_allclose(np.sort(ax.collections[0].get_array().ravel()), np.sort(estimates.mean(axis=0)))
    plt.close(ax.figure)


def test_giving_every_teacher_every_subfield_leaves_no_match_effects(tmp_path):
    write_country(tmp_path, "aaa", 1, times=False)
    pooled = pool_plausible_values(
        load_timss(tmp_path).query("student < 2280108").fillna({"major": 0})
    )
    assert_allclose(pooled.matches["estimate"], 0, atol=1e-10)
    ax = pooled.plot()
    assert "are zero" in ax.get_title()
    plt.close(ax.figure)


def test_countries_that_share_ids_stay_apart(tmp_path):
    write_country(tmp_path, "aaa", 1)
    write_country(tmp_path, "bbb", 2)
    pooled = pool_plausible_values(load_timss(tmp_path, school=228).fillna({"major": 0}))
    assert pooled.average.intercepts["pairs"].tolist() == [16, 16]


def test_teachers_of_one_subject_give_estimates_and_a_heatmap_but_no_errors(tmp_path):
    write_schools(tmp_path, np.random.default_rng(0))
    data = load_timss(tmp_path, "bbb").query("time_share > 0")
    pooled = pool_plausible_values(data)
    cell = data.set_index(["student", "teacher"]).filter(like="pv").mean(axis=1).unstack().values
    expected = cell - cell.mean(axis=0) - cell.mean(axis=1, keepdims=True) + cell.mean()
    assert_allclose(pooled.matches["estimate"], expected.ravel())
    assert pooled.matches[["std_error", "lower", "upper"]].isna().all(axis=None)
    assert pooled.tidy().empty
    assert "'major' never varies within a pair" in pooled.summary()
    plt.close(pooled.plot().figure)
    one_teacher = pool_plausible_values(load_timss(tmp_path, "aaa"))
    assert "no match effects to identify" in one_teacher.summary()
    assert one_teacher.tidy()["std_error"].notna().all()


def test_a_caution_is_raised_once_where_the_pooled_numbers_are_read(tmp_path):
    write_schools(tmp_path, np.random.default_rng(0))
    data = load_timss(tmp_path, "bbb")
    scores = data.filter(like="pv")
    data[scores.columns] = scores.mul(np.where(data["teacher"] == 22804, 20, 1), axis=0)
    pooled = pool_plausible_values(data)
    assert "Warning" in pooled.summary()
    with pytest.warns(InferenceWarning, match="vcov=") as caught:
        assert pooled.matches["std_error"].gt(0).all()
    assert len({str(each.message) for each in caught}) == len(caught)
    assert pooled.matches.notna().all(axis=None)  # a second warning would be an error
    advice = [note for note in pooled.summary().notes if "vcov=" in note]
    assert advice[0].startswith("Warning: ") and advice[0].count("Warning") == 1
    for message in [*advice, str(caught[0].message)]:
        assert "pool_plausible_values does not accept them" in message


def test_faults_in_the_files_are_named(tmp_path):
    with pytest.raises(InputError, match="holds no file"):
        load_timss(tmp_path)
    write_country(tmp_path, "aaa", 1)
    with pytest.raises(InputError, match="Did you mean 'aaa'"):
        load_timss(tmp_path, "aab")
    with pytest.raises(InputError, match="school 7"):
        load_timss(tmp_path, school=7)
    teachers = tmp_path / "BTSAAAM4.SAV"
    pyreadstat.write_sav(pd.DataFrame({name: [1] for name in KEY}), teachers)
    with pytest.raises(InputError, match="lacks BT4SPSPH"):
        load_timss(tmp_path)
    teachers.write_text("not SPSS")
    with pytest.raises(InputError, match="cannot be read"):
        load_timss(tmp_path)
    teachers.unlink()
    with pytest.raises(InputError, match="lacks btsaaam4"):
        load_timss(tmp_path)


def test_an_omitted_answer_is_named_as_the_cause_of_match_effects(tmp_path):
    write_schools(tmp_path, np.random.default_rng(0))
    data = load_timss(tmp_path, school=228)
    shared = data[data.groupby(["country", "student"])["teacher"].transform("nunique") > 1].iloc[0]
    taught = (data["country"] == shared["country"]) & (data["teacher"] == shared["teacher"])
    data["major"] = data["major"].mask(taught & (data["subfield"] == "earth science"))
    with pytest.warns(UserWarning, match="'major' has a missing value"):
        pooled = pool_plausible_values(data)
    assert "'major' has a missing value" in pooled.summary()
    mended = pool_plausible_values(data[~taught])
    assert np.allclose(mended.average.matches["estimate"], 0)

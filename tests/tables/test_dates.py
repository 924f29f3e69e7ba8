"""A date is the same datetime64 however it was saved."""

import pandas as pd
import pyreadstat
import pytest

from matchid import InputError, read_table
from tests.tables.examples import WRITERS, written

DAYS = pd.Series(["2021-01-05", None, "2021-11-20"], dtype="datetime64[us]", name="day")
TABLE = pd.DataFrame({"n": [1, 2, 3], "day": DAYS})


@pytest.mark.parametrize("extension", WRITERS)
def test_a_stored_date_and_a_spelt_one_are_alike(tmp_path, extension):
    stored = TABLE.astype({"day": "datetime64[ns]"})
    for table in (stored, TABLE.assign(day=DAYS.dt.strftime("%d/%m/%Y").fillna(""))):
        path = written(table, tmp_path, extension)
        pd.testing.assert_series_equal(read_table(path).day, DAYS)
        assert read_table(path, missing="2021-11-20").day.count() == 1


@pytest.mark.parametrize(
    "form",
    [
        "%Y/%m/%d",
        "%m/%d/%Y",
        "%d.%m.%Y",
        "%d-%m-%Y",
        "%m-%d-%Y",
        "%d%b%Y",
        "%B %d, %Y",
        "%Y-%m-%dT%H:%M:%SZ",
        "%m/%d/%Y %H:%M",
    ],
)
def test_each_spelling_is_found(save, form):
    path = save(TABLE.to_csv(index=False, date_format=form, na_rep="NA"))
    pd.testing.assert_series_equal(read_table(path).day, DAYS)
    assert read_table(path, dates={"day": None}).day[0] == DAYS[0].strftime(form)


@pytest.mark.parametrize("form", ["%m/%d/%Y %I:%M %p", "%d-%b-%Y %I:%M:%S %p", "%d.%m.%Y %H:%M:%S"])
def test_the_afternoon_is_not_the_morning(save, form):
    times = pd.to_datetime(["2021-11-20 00:05", "2021-11-20 12:05", "2021-11-20 15:30"])
    path = save(TABLE.assign(day=times).to_csv(index=False, date_format=form))
    assert read_table(path).day.tolist() == times.tolist()


def test_day_or_month_first_is_never_guessed_in_silence(save):
    path = save("n,day\n1,01/01/2021\n2,05/01/2021\n")
    with pytest.warns(UserWarning, match="'05/01/2021', which was read as 05 January.*'%m/%d/%Y'"):
        assert read_table(path).day[1] == pd.Timestamp("2021-01-05")
    assert read_table(path, dates={"day": "%m/%d/%Y"}).day[1] == pd.Timestamp("2021-05-01")
    with pytest.raises(InputError, match=r"'day' is not all dates.*01/01/2021"):
        read_table(path, dates={"day": "%Y%m%d"})
    with pytest.warns(UserWarning, match="2055.*century"):
        read_table(save("n,day\n1,20/01/55\n"))


@pytest.mark.parametrize("extension", WRITERS)
def test_eight_digits_may_be_a_date(tmp_path, extension):
    path = written(TABLE.assign(day=pd.array([20210105, -9, 20211120])), tmp_path, extension)
    with pytest.warns(UserWarning, match="like 20210105.*'%Y%m%d'"):
        first = read_table(path, missing=-9).day[0]
    assert first == (DAYS[0] if extension == "tsv" else 20210105)
    pd.testing.assert_series_equal(read_table(path, missing=-9, dates={"day": "%Y%m%d"}).day, DAYS)
    assert read_table(path, missing=-9, dates={"day": None}).day[0] == 20210105


def test_labels_that_are_nearly_dates_stay_as_they_are(save):
    text = "a,b,c,d\n2010-11,31/02/2021,1.1.10,20211301\n2011-12,01/03/2021,1.2.10,20210101\n"
    assert read_table(save(text)).to_csv(index=False, lineterminator="\n") == text


@pytest.mark.parametrize(
    ("display", "count", "day"),
    [
        ("%td", 22285, "2021-01-05"),
        ("%tdCCYY-NN-DD", -1, "1959-12-31"),
        ("%tc", 86_400_500, "1960-01-02 00:00:00.5"),
        ("%tw", 53, "1961-01-08"),
        ("%tm", 733, "2021-02-01"),
        ("%tq", -1, "1959-10-01"),
        ("%th", 3, "1961-07-01"),
    ],
)
def test_statas_clocks(tmp_path, display, count, day):
    table = pd.DataFrame({"t": [count, -99.0, 1e300]})
    pyreadstat.write_dta(table, str(tmp_path / "t.dta"), variable_format={"t": display})
    with pytest.warns(UserWarning, match=r"1e\+300, which is too large for a date"):
        read = read_table(tmp_path / "t.dta", missing=-99)
    assert read.t.dropna().tolist() == [pd.Timestamp(day)]


def test_sas_formats_tell_days_from_seconds_and_from_other_numbers(tmp_path):
    days = ["DATE9", "YEAR4", "MONNAME3", "WEEKDATX17", "WORDDATX12", "QTR", "JULIAN7", "DDMMYYS10"]
    days += ["YYMMDDN8", "E8601DA", "EURDFDD8", "yymon7"]
    seconds = ["DATETIME20", "DTDATE9", "DTYEAR4", "MDYAMPM", "E8601DN", "B8601DX", "NLDATMYM"]
    others = ["BEST12", "TIME8", "YEARGRP", "DAYSFMT", "DATEGRP"]
    counts = dict.fromkeys(days + others, 22285.0) | dict.fromkeys(seconds, 22285.0 * 86400)
    table, formats = pd.DataFrame([counts]), {name: name for name in counts}
    pyreadstat.write_xport(table, str(tmp_path / "d.xpt"), variable_format=formats)
    read = read_table(tmp_path / "d.xpt").iloc[0].to_dict()
    assert read == dict.fromkeys(days + seconds, DAYS[0]) | dict.fromkeys(others, 22285)

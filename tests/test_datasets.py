"""The extracts that we construct have the design that data/README.md describes."""

import matchid


def test_flights_are_a_balanced_panel_of_routes_with_rival_airlines():
    flights = matchid.load_dataset("flights")
    months = flights.groupby(["route", "airline"]).month.agg(list)
    assert months.tolist() == [list(range(1, 13))] * 131
    assert flights.flights.min() >= 15
    assert flights.groupby("route").airline.nunique().min() == 2
    assert flights.notna().all(axis=None)
    assert matchid.leave_out_set(flights, "route", "airline").equals(flights)


def test_vietnam_has_couples_and_singles_of_both_sexes():
    people = matchid.load_dataset("vietnam")
    ages = people[["man_age", "woman_age"]]
    kinds = ages.notna().value_counts().to_dict()
    assert kinds == {(True, True): 1533, (True, False): 2067, (False, True): 1716}
    assert (ages.min(axis=None), ages.max(axis=None)) == (18, 35)
    assert people.commune.nunique() == 194
    # With the source's labels of sex, wives would be the elder.
    assert round((people.man_age - people.woman_age).mean(), 1) == 2.1

"""The figures in the note on the linear-Gaussian model, and those logged in its script.

They are for comparison only. The script is NPL_Price_1d_2d/id_2021-12-31.jl in the public
repository amirkp/NPSML-Estimator-Price-Data, at commit 17d5efa.
"""

NUMBERS = range(1, 19)
HEADED_IDENTIFIED = (1, 2, 3, 8, 9, 12, 13, 16, 17)
# The note reports the same finding for both methods. Only in Specification 10 does that finding
# contradict the heading.
SEARCHES_FIND_NOTHING = (*HEADED_IDENTIFIED, 10)

OBSERVED = ("b11u", "b12u", "b21u", "b22u", "b11d", "b12d", "b21d")

# Section 2.4: the estimates from the truth and from a random start.
SECTION_2_4 = (
    (0.93, 1.5, 0.495, 2.496, 2.515, -2.0, 0.984, 1.583, 0.802, 1.067),
    (0.567, 1.492, 0.522, 2.469, 2.001, -1.934, 0.755, 1.122, 0.611, 0.836),
)
SECTION_2_4_LOG_LIKELIHOOD = 1.039943360

# Section 3: three vectors with the same likelihood.
SECTION_3 = (
    (0.908, 1.501, 0.483, 2.493, 2.495, -2.0, 0.984, -1.072, 1.569, 0.556),
    (1.066, 1.506, 0.468, 2.506, 2.731, -2.031, 1.09, -1.185, 1.796, 0.656),
    (1.224, 1.51, 0.453, 2.518, 2.967, -2.061, 1.196, -1.298, 2.023, 0.756),
)

# The script logs minus the log likelihood. This is the value for its estimate (line 93).
SCRIPT_MINIMUM = 1.083306037

# Further vectors with that likelihood, which the note does not print (lines 129, 130 and 136 to
# 143), and the value logged with each. The last three columns are b13u, b31u and b33d.
SCRIPT_POINTS = (
    (0.035, 1.477, 0.566, 2.423, 1.189, -1.83, 0.395, -0.443, 0.313, 0.0),
    (0.051, 1.477, 0.565, 2.424, 1.212, -1.833, 0.406, -0.455, 0.335, 0.01),
    (1.607, 1.521, 0.416, 2.549, 3.541, -2.136, 1.455, -1.574, 2.575, 1.0),
    (7.893, 1.696, -0.184, 3.056, 12.948, -3.358, 5.694, -6.096, 11.62, 5.0),
    (8.05, 1.701, -0.199, 3.069, 13.184, -3.389, 5.8, -6.21, 11.847, 5.1),
    (15.75, 1.915, -0.934, 3.69, 24.708, -4.886, 10.993, -11.749, 22.928, 10.0),
    (15.993, 1.921, -0.926, 3.704, 25.025, -4.922, 11.131, -11.879, 23.196, 10.1),
    (79.165, 3.668, -6.921, 8.779, 119.309, -17.171, 53.594, -57.095, 113.636, 50.0),
    (79.096, 3.672, -6.945, 8.783, 119.333, -17.178, 53.613, -57.159, 113.761, 50.1),
    (80.178, 3.713, -7.083, 8.884, 121.141, -17.417, 54.445, -58.103, 115.65, 51.0),
)
SCRIPT_VALUES = (
    1.083306036,
    1.083306040,
    1.083306034,
    1.083306041,
    1.083306036,
    1.083306037,
    1.083312863,
    1.083309566,
    1.083307257,
    1.083306038,
)

# Section 5: the observed rows of T, and the crossing in the left panel of Figure 1.
MATCHING = ((0.8, 0.4, 0.24), (-0.1, 0.96, -0.13))
CROSSING = (-0.11, 0.82)


def read(table: tuple[tuple[float, ...], ...], *last: str) -> list[dict[str, float]]:
    """Return a table's rows as parameter vectors, given names for its last three columns.

    A name that starts with a minus sign takes the negative of its column.
    """
    names = (*OBSERVED, *last)
    return [
        {n.lstrip("-"): -v if n.startswith("-") else v for n, v in zip(names, row, strict=True)}
        for row in table
    ]

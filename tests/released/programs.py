"""Ordinary programs on simulated data, as users of each release wrote them.

Each yields what it reads, by name. Run as a script, this prints what they read under whichever
matchid is imported. It must therefore use nothing else of the project.
"""

import json
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import matchid

PROGRAMS = {}  # by name, the first release that could run it, and the program
TERMS = [("size_b", "size_s"), ("age_b", "age_s")]


def since(release):
    def register(program):
        PROGRAMS[program.__name__] = release, program
        return program

    return register


def panel():
    """Twelve workers, each seen four times at each of three firms."""
    rng = np.random.default_rng(0)
    cells = pd.MultiIndex.from_product([range(12), ["Ash", "Elm", "NA"], range(2001, 2005)])
    data = cells.to_frame(index=False, name=["worker", "firm", "year"])
    data["x"] = rng.normal(size=len(data))
    data["union"] = rng.choice(["no", "part", "yes"], len(data))
    data["hours"] = rng.uniform(1, 2, len(data))
    quality = rng.normal(size=36).repeat(4)
    noise = rng.normal(0, 0.3, len(data))
    return data.assign(y=0.5 * data.x + (data.union == "yes") + quality + noise)


def market():
    """Thirty buyers and thirty sellers, of whom some stay unmatched."""
    rng = np.random.default_rng(0)
    buyers = pd.DataFrame(rng.normal(3, 1, (30, 2)), columns=["size_b", "age_b"])
    sellers = pd.DataFrame(rng.normal(3, 1, (30, 2)), columns=["size_s", "age_s"])
    surplus = buyers.to_numpy() * [1, 0.5] @ sellers.to_numpy().T - 12
    b, s = matchid.solve_assignment(surplus + rng.normal(size=(30, 30))).pairs.T
    matches = buyers.loc[b].join(sellers.loc[s].set_axis(b))
    return pd.concat([matches, buyers.drop(b), sellers.drop(s)], ignore_index=True)


def seasons():
    """Twelve drivers in six teams over ten years, with team-year effects and no match effects."""
    rng = np.random.default_rng(1)
    seats = np.arange(12)
    rows = []
    for year in range(10):
        movers = np.flatnonzero(rng.random(12) < 0.5)
        seats[movers] = rng.permutation(seats[movers])
        rows += 3 * [(driver, seat // 2, year) for seat, driver in enumerate(seats)]
    data = pd.DataFrame(rows, columns=["driver", "team", "year"])
    effects = rng.normal(size=12)[data.driver] + rng.normal(size=(6, 10))[data.team, data.year]
    team_year = pd.Categorical(10 * data.team + data.year)
    return data.assign(team_year=team_year, y=effects + rng.normal(size=len(data)))


def summary(result):
    """The facts, and the columns of each table."""
    shown = result.summary()
    for name, value in shown.facts.items():
        yield f"facts: {name}", value
    for heading, table in shown.tables.items():
        for column in table:
            yield f"tables: {heading}: {column}", True


def is_screened_out(fit):
    return any(note.startswith("Warning:") for note in fit.summary().notes)


@since("0.1.0")
def assignment():
    result = matchid.solve_assignment([[5, 2, -1], [4, 3.5, -2]])
    yield "pairs", result.pairs
    yield "payoffs", [*result.buyer_payoffs, *result.seller_payoffs]
    yield from summary(result)


@since("0.1.0")
def match_effects():
    fit = matchid.match_effects(panel(), "y", "worker", "firm", ["x", "union"])
    yield "coef", fit.coef
    yield "matches", fit.inference().head(4)
    yield "firms", fit.right_effects
    yield "relative", fit.relative((0, "Ash")).tail(3)
    yield "test", fit.test()
    yield "variance", fit.variance()
    yield "options", [fit.vcov, fit.normalization, fit.outcome, fit.df_resid]
    yield from summary(fit)


@since("0.1.0")
def clustered_effects():
    data = panel()
    data.loc[:1, "y"] = np.nan
    fit = matchid.match_effects(data, "y", "worker", "firm", "x", "hours", cluster="worker")
    yield "coef", fit.coef
    yield "options", [fit.vcov, fit.n_dropped]


@since("0.1.0")
def blank_level():
    fit = matchid.match_effects(panel().replace("no", ""), "y", "worker", "firm", "union")
    yield "estimates", fit.coef[["estimate"]]
    yield "dropped", fit.n_dropped


@since("0.3.0")
def blank_id():
    fit = matchid.match_effects(panel().replace("Ash", ""), "y", "worker", "firm")
    yield "firms", fit.right_effects["firm"]
    yield "dropped", fit.n_dropped


@since("0.2.0")
def decomposition():
    fit = matchid.match_effects(panel(), "y", "worker", "firm", "x")
    yield "decomposition", fit.decomposition()
    yield "rows", fit.rows().head(2)


@since("0.2.0")
def sparse_leave_out_set():
    # Worker 3 alone links firms A and B to firm C, and can stay with the jobs at A and B.
    jobs = pd.DataFrame({"worker": [1, 1, 2, 2, 3, 3, 3], "firm": list("ABABABC")})
    yield "rows", matchid.leave_out_set(jobs, "worker", "firm").index


@since("0.2.0")
def redundant_dummies():
    test = matchid.match_effects(seasons(), "y", "driver", "team", "team_year").test()
    yield "test", test[["statistic", "df_num", "p_value"]].tolist()


@since("0.2.0")
def redundant_dummies_robust():
    fit = matchid.match_effects(seasons(), "y", "driver", "team", "team_year", vcov="robust")
    try:
        yield "p_value", fit.test()["p_value"]
    except matchid.InputError:
        yield "p_value", "refused"


@since("0.2.0")
def best_matches():
    data = panel()
    data = data[(data.worker % 2 == 0) | (data.year == 2001)]  # half of the pairs are seen once
    data = data.assign(y=data.y + 2 * data.x)
    fit = matchid.match_effects(data, "y", "worker", "firm")
    yield "n", fit.summary().tables["Best and worst matches"]["n"].tolist()


@since("0.2.0")
def report_row():
    from matchid.replication import Claim

    yield "statement", Claim("The rank is full", True, False, "").row()["Ours"]
    yield "table", Claim("Table 2", np.arange(8), np.arange(8) % 5, "").row()["Ours"]


@since("0.3.0")
def selecting_a_level():
    import maketables

    fit = matchid.match_effects(panel(), "y", "worker", "firm", ["x", "union"])
    for name in "union[yes]", "union[T.yes]":
        table = maketables.ETable([fit], keep=["x", name], exact_match=True)
        yield name, table.df.loc["coef"].index


@since("0.1.0")
def max_score():
    fit = matchid.max_score(market(), TERMS, constant=True, ir_weight=10, bounds=(-40, 40))
    yield "bounds", fit.bounds
    yield "coef", fit.coef
    yield "counts", [fit.score, fit.n_inequalities, fit.n_matches, fit.n_unmatched]
    yield from summary(fit)


@since("0.1.0")
def default_subsample():
    fit = matchid.max_score(market().dropna().head(14), TERMS)
    yield "interval", fit.conf_int().iloc[0].tolist()


@since("0.1.0")
def one_sided_interval():
    fit = matchid.max_score(market().dropna(), TERMS, constant=True, ir_weight=1, bounds=(-40, 40))
    intervals = fit.conf_int()
    yield "slope", intervals.iloc[0].tolist()
    yield "constant", intervals.at["constant", "lower"]


@since("0.1.0")
def screening_max_score():
    matches = market().dropna()
    yield "no unmatched", is_screened_out(matchid.max_score(matches, TERMS, constant=True))
    yield "narrow box", is_screened_out(matchid.max_score(matches, TERMS, bounds=(5, 6)))
    twice = matches.assign(months=12 * matches.age_b)
    yield "collinear", is_screened_out(matchid.max_score(twice, [*TERMS, ("months", "age_s")]))


@since("0.2.0")
def simulated_moments():
    fit = matchid.simulated_moments(market(), TERMS, draws=20)
    yield "tidy", fit.tidy()
    yield from summary(fit)


@since("0.2.0")
def screening_simulated_moments():
    fit = matchid.simulated_moments(market().dropna(), TERMS, draws=20)
    yield "no unmatched", is_screened_out(fit)


@since("0.3.0")
def warnings_among_the_notes():
    fit = matchid.match_effects(panel(), "y", "worker", "firm", "x", cluster=["firm", "year"])
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit.tidy()
    yield "category", sorted({each.category.__name__ for each in caught})
    yield "found", all(str(each.message) in fit.summary().notes for each in caught)


@since("0.3.0")
def choo_siow():
    households = pd.MultiIndex.from_product([[0, 1, 2, np.nan]] * 2, names=["his", "hers"])
    cells = households.to_frame(index=False)[:-1]
    cells["n"] = np.random.default_rng(0).integers(50, 300, len(cells))
    fit = matchid.choo_siow(cells, [matchid.distance("his", "hers")], counts="n")
    yield "tidy", fit.tidy()
    yield from summary(fit)


@since("0.1.0")
def gaussian():
    spec = matchid.gaussian.Specification("-0.5*x1*y1 + a*x1*eta", "b*x1*y1 + c*eps*eta")
    truth = {"a": 1, "b": 2, "c": 1.5}
    data = spec.simulate(truth, 500)
    fit = spec.estimate(data, bootstrap=20)
    yield "data", data.head(2)
    yield "restrictions", spec.identify(truth).restrictions
    yield "coef", fit.coef
    yield from summary(fit)


@since("0.1.0")
def monte_carlo():
    def trial(rng, n):
        return {"error": rng.normal(size=n).mean()}

    runs = matchid.montecarlo.replicate(trial, 5, [{"n": 3}, {"n": 9}], workers=1)
    yield "accuracy", matchid.montecarlo.summarize(runs, "n")


@since("0.1.0")
def reading():
    files = {
        "plain.csv": b"id,firm,wage\n007,NA,1.5\n7,Ash,.\n8, Elm ,-99\n",
        "european.csv": "Löhne\n\nid;lohn\n1;1.234,5\n2;7,25\n".encode("utf-16"),
        "long.tsv": b"id\tn\n9007199254740993\t1\n9007199254740995\t\n",
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, content in files.items():
            Path(folder, name).write_bytes(content)
        table = pd.DataFrame({"id": ["007", "7"], "grade": pd.Categorical(["b", "a"]), "y": 0.5})
        table.to_stata(Path(folder, "table.dta"), write_index=False)
        table.to_excel(Path(folder, "table.xlsx"), index=False)
        table.to_parquet(Path(folder, "table.parquet"))
        for path in sorted(Path(folder).iterdir()):
            yield path.name, matchid.read_table(path, missing=-99)


@since("0.2.0")
def writing():
    table = pd.DataFrame({"firm_id": ["007", "R&D"], "y": [-0.5, np.nan]})
    with tempfile.TemporaryDirectory() as folder:
        for path in Path(folder, "table.csv"), Path(folder, "table.tex"):
            matchid.write_table(table, path)
            yield path.name, path.read_text("utf-8")


def plain(value):
    """A value as JSON holds it, with None for whatever is missing."""
    if np.ndim(value):
        return [plain(each) for each in value]
    if pd.isna(value):
        return None
    return value.item() if isinstance(value, np.generic) else value


def run(name):
    """What a program reads, with an entry for each column of a table and for its row labels."""
    _, program = PROGRAMS[name]
    read = {}
    with warnings.catch_warnings(action="ignore"):  # a new warning is no break
        for key, value in program():
            if isinstance(value, pd.DataFrame | pd.Series):
                read[f"{key}: index"] = plain(value.index)
            if isinstance(value, pd.DataFrame):
                read |= {f"{key}: {column}": plain(value[column]) for column in value}
            else:
                read[key] = plain(value)
    return read


if __name__ == "__main__":
    release = [int(part) for part in matchid.__version__.split(".")]
    read = {
        name: run(name)
        for name, (first, _) in PROGRAMS.items()
        if [int(part) for part in first.split(".")] <= release
    }
    print(json.dumps({"version": matchid.__version__, "file": matchid.__file__, "read": read}))

"""Load the results of the appendices' long simulations, which `make studies` stores."""

from importlib.resources import files

import pandas as pd

from ..inputs import check_choice

FOLDER = files("matchid.data") / "studies"


def study_names() -> list[str]:
    names = (file.name for file in FOLDER.iterdir())
    return sorted(name.removesuffix(".parquet") for name in names if name.endswith(".parquet"))


def load_study(name: str) -> pd.DataFrame:
    """Return a study's table from ``montecarlo.replicate``, stored to seven significant digits."""
    check_choice("name", name, study_names())
    with (FOLDER / f"{name}.parquet").open("rb") as file:
        rows = pd.read_parquet(file)
    return rows.astype(dict.fromkeys(rows.select_dtypes("float32"), float))

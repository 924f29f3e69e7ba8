"""The rows of the appendices' long studies, which `make studies` computes and stores."""

from importlib.resources import files

import pandas as pd

from ..inputs import check_choice

FOLDER = files("matchid.data") / "studies"


def study_names() -> list[str]:
    names = (file.name for file in FOLDER.iterdir())
    return sorted(name.removesuffix(".parquet") for name in names if name.endswith(".parquet"))


def load_study(name: str) -> pd.DataFrame:
    """A study's replications, as ``montecarlo.replicate`` returned them, to seven digits."""
    check_choice("name", name, study_names())
    with (FOLDER / f"{name}.parquet").open("rb") as file:
        rows = pd.read_parquet(file)
    return rows.astype(dict.fromkeys(rows.select_dtypes("float32"), float))

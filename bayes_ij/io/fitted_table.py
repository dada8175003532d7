"""The rows that were fitted, as `table=` gives them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_ij.errors import InputError, counted, unknown_name


@dataclass(frozen=True)
class FittedTable:
    """A table with one row for each observation, in the observations' order."""

    rows: pd.DataFrame
    path: Path | None = None

    @property
    def names(self) -> list[str]:
        return [str(name) for name in self.rows.columns]

    def column(self, name: str, numeric: bool = False) -> pd.Series:
        """One value for each observation, as labels or as numbers."""
        if name not in self.names:
            raise unknown_name("column of the table", name, self.names)
        return self.rows.iloc[:, self.names.index(name)].reset_index(drop=True)


def fitted_table(table: Any, n_observations: int) -> FittedTable:
    from bayes_ij.io.tables.reader import read_table

    path = None if isinstance(table, pd.DataFrame) else Path(table).expanduser()
    rows = table if path is None else read_table(path)
    if len(rows) != n_observations:
        raise InputError(
            f"table has {counted(len(rows), 'row')} for {counted(n_observations, 'observation')}. "
            "Give the rows that were fitted, in their order."
        )
    return FittedTable(rows, path)

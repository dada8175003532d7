"""The Cormack-Jolly-Seber model of capture and recapture (Giordano and Broderick, 4.4)."""

from collections.abc import Mapping, Sized
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import expit, logit

from bayes_ij.core.design import Floats
from bayes_ij.errors import InputError, listing
from bayes_ij.io.stored_fit import reading
from bayes_ij.io.tables.cells import read_text
from bayes_ij.models.base import Template
from bayes_ij.models.columns import Columns
from bayes_ij.models.records import Prepared


@dataclass(frozen=True)
class Cjs(Template):
    """Constant detection, and survival whose logit is normal over the intervals.

    The data have a row for each animal and a column of 0 and 1 for each occasion.
    """

    name = "cjs"

    @property
    def quantities(self) -> dict[str, str]:
        return {"p_mean": "p_mean", "phi_mean": "phi_mean", "log_sigma": "log(sigma)"}

    def simulate(
        self, n_units: int = 200, *, n_occasions: int = 12, seed: int = 0
    ) -> NDArray[np.int64]:
        """Capture histories, with p_mean and phi_mean 0.75 and sigma 0.6.

        Parameters
        ----------
        n_units, n_occasions
            The numbers of animals and of occasions.
        seed
            Sets the data.

        Returns
        -------
        numpy.ndarray
            (animal, occasion), with 1 for a capture.

        Examples
        --------
        >>> import bayes_ij as bij
        >>> bij.models.template("cjs").simulate(30, n_occasions=5).shape
        (30, 5)
        """
        rng = np.random.default_rng(seed)
        phi = expit(rng.normal(logit(0.75), 0.6, n_occasions - 1))
        first = rng.integers(n_occasions - 1, size=n_units)
        histories = np.zeros((n_units, n_occasions), dtype=np.int64)
        alive = np.zeros(n_units, dtype=bool)
        for t in range(n_occasions):
            alive &= rng.random(n_units) < phi[t - 1]
            histories[:, t] = (first == t) | (alive & (rng.random(n_units) < 0.75))
            alive |= first == t
        return histories

    def _read(self, path: Path) -> Any:
        if path.suffix.lower() in (".json", ".xlsx", ".parquet"):
            return super()._read(path)
        return _read_text_histories(path)

    def _without_columns(self, data: Any, names: list[str]) -> Any:
        return data.drop(columns=names, errors="ignore") if isinstance(data, pd.DataFrame) else data

    def _prepare(self, data: Any) -> Prepared:
        y = _histories(data)
        return Prepared(
            data={"N": y.shape[0], "T": y.shape[1], "y": y},
            unit_dim="animal",
            dims={"p_mean": (), "phi_mean": (), "sigma": (), "phi": ("interval",)},
            coords={"interval": np.arange(y.shape[1] - 1)},
            observed={"history": ["".join(map(str, row)) for row in y]},
            target_accept=0.9,
        )

    def _check_weighted(self, prepared: Prepared, weights: Floats) -> None:
        if weights @ (prepared.data["y"].sum(axis=1) - 1) == 0:
            raise InputError(
                "No animal that has weight was seen twice, so the data cannot tell survival from "
                "detection. Check that rows are animals and columns are occasions."
            )

    def _pymc_log_lik(self, pm: Any, prepared: Prepared) -> Any:
        y, math = prepared.data["y"], pm.math
        n_occasions = y.shape[1]
        first, last = y.argmax(axis=1), n_occasions - 1 - y[:, ::-1].argmax(axis=1)
        seen = y.sum(axis=1) - 1

        p = pm.Uniform("p_mean")
        logit_phi = math.logit(pm.Uniform("phi_mean")) + pm.HalfFlat("sigma") * pm.Normal(
            "phi_raw", dims="interval"
        )
        phi = pm.Deterministic("phi", math.sigmoid(logit_phi), dims="interval")
        # The log probability of surviving from the first occasion to each one.
        lived = math.concatenate([np.zeros(1), math.log(phi).cumsum()])
        # An animal is never seen again if it goes unseen until it dies, or until the study ends.
        gap = np.arange(n_occasions) - np.arange(n_occasions)[:, None]
        later = (gap >= 0).astype(float)
        unseen = later * math.exp(later * (lived - lived[:, None] + gap * math.log(1 - p)))
        never_again = (unseen * math.concatenate([1 - phi, np.ones(1)])).sum(axis=1)
        return (
            lived[last]
            - lived[first]
            + seen * math.log(p)
            + (last - first - seen) * math.log(1 - p)
            + math.log(never_again)[last]
        )


def _read_text_histories(path: Path) -> pd.DataFrame:
    """The histories in a text file, which need have no header."""
    with reading(path, "capture histories"):
        rows = [cells for _, cells in read_text(path).rows]
    # A history may be one cell: digits with spaces between them or, as in MARK, without.
    rows = [row[0].split() if len(row) == 1 else row for row in rows]
    rows = [list(row[0]) if len(row) == 1 and row[0].isdecimal() else row for row in rows]
    start = next((at for at, row in enumerate(rows) if _is_history(row)), len(rows))
    # R and pandas write the rows' names first, under an empty heading.
    named = start > 0 and rows[start - 1][0] == ""
    table = _table([row[named:] for row in rows[start:]])
    header = rows[start - 1][named:] if start else []
    if len(set(header)) == len(header) == table.shape[1]:
        return table.set_axis(header, axis=1)
    return table


def _is_history(cells: list[str]) -> bool:
    """Not a title or a header. Numbers of occasions rise, which three 0s and 1s cannot."""
    if not {"0", "1"} & {cell.removesuffix(".0") for cell in cells}:
        return False
    numbers = [int(cell) for cell in cells if cell.isdecimal()]
    return len(numbers) < 3 or not all(a < b for a, b in pairwise(numbers))


def _table(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data.set_axis(data.columns.map(str), axis=1)
    if isinstance(data, Mapping):
        if "y" not in data:
            raise InputError(
                f"The data hold {listing(data) or 'nothing'}, but no matrix 'y' with a row for "
                "each animal. An m-array will not do: the IJ needs each animal's own history."
            )
        data = data["y"]
    rows: list[Any] = list(data) if np.iterable(data) else []
    if not rows or not all(isinstance(row, Sized) for row in rows):
        raise InputError("Give the histories as a matrix: animals by occasions, of 0 and 1.")
    ragged = [at + 1 for at, row in enumerate(rows) if len(row) != len(rows[0])]
    if ragged:
        raise InputError(
            f"Row 1 has {len(rows[0])} columns, but these rows have not: {listing(ragged)}. Give "
            "every animal a 0 or 1 for each occasion."
        )
    return pd.DataFrame([list(row) for row in rows]).rename(columns=lambda t: str(t + 1))


def _histories(data: Any) -> NDArray[np.int64]:
    columns = Columns(_table(data))
    if len(columns.names) < 3:
        raise InputError(
            "The histories have fewer than 3 occasions, too few to tell survival from detection. "
            "Give a column for each occasion."
        )
    y = np.column_stack([columns.numbers(name) for name in columns.names])
    for name, values in zip(columns.names, y.T, strict=True):
        fix = "Every column is an occasion: 1 if the animal was seen, and 0 if not."
        columns.refuse(name, ~np.isin(values, (0, 1)), values, "is neither 0 nor 1", fix)
    unseen = np.flatnonzero(~y.any(axis=1))
    if unseen.size:
        raise InputError(
            f"Every column is 0 in {listing([f'row {row + 1}' for row in unseen])}, counting rows "
            "of data from 1. A history starts with a sighting, so remove those animals."
        )
    return y.astype(np.int64)

"""The study's sizes and its run."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass

import pandas as pd

from bayes_ij.studies.coverage import figures, tasks, text
from bayes_ij.studies.coverage.designs import DESIGNS
from bayes_ij.studies.coverage.measures import cell_results
from bayes_ij.studies.coverage.model import CELLS
from bayes_ij.studies.harness.study import Report, Study

Key = tuple[str, int]


@dataclass(frozen=True)
class Size:
    n_batches: int
    n_sets: int
    n_resamples: int
    design_draws: int
    # For up to 100 units and for more, since the cost grows with draws times units.
    cell_draws: tuple[int, int]


def run(study: Study) -> Report:
    size = study.pick(
        quick=Size(1, 3, 30, 400, (400, 200)),
        default=Size(20, 100, 200, 2000, (1000, 500)),
        full=Size(20, 100, 1000, 4000, (4000, 4000)),
    )
    numbers = range(size.n_batches)
    hard = {(name, n): (name, size.n_sets, size.design_draws) for n in numbers for name in DESIGNS}
    batches = {
        (cell.label, n): tasks.Batch(
            cell, size.n_sets, size.cell_draws[cell.n_units > 100], size.n_resamples
        )
        for n in numbers
        for cell in CELLS
    }
    designs = _by_cell(study.map("hard designs", tasks.hard_design, hard))
    cells = _by_cell(study.map("simulate", tasks.paper_cell, batches))
    # The costliest estimator goes last, on the same data sets and draws.
    again = {key: (batch, study.seed_for("simulate", key)) for key, batch in batches.items()}
    left_out = _by_cell(study.map("one-fit jackknife", tasks.one_fit_jackknife, again))
    ours = pd.concat([cell_results(sets, cell=name) for name, sets in designs.items()])
    papers = pd.concat(
        cell_results(cells[cell.label].join(left_out[cell.label]), cell=cell.label, **asdict(cell))
        for cell in CELLS
    )
    ours, papers = (table.reset_index(drop=True) for table in (ours, papers))
    return Report(
        title="Coverage of intervals for a slope",
        size=(
            f"{size.n_batches * size.n_sets:,} data sets in each of {len(CELLS)} cells, with "
            f"{size.n_resamples:,} bootstrap refits and {size.cell_draws[0]:,} exact posterior "
            f"draws ({size.cell_draws[1]:,} with over 100 units); as many in each of "
            f"{len(DESIGNS)} further designs, with {size.design_draws:,} draws."
        ),
        body=text.body(ours, papers),
        results=papers,
        figures={
            "hard-designs": figures.hard_designs(ours),
            "coverage": figures.cell_coverage(papers),
            "width": figures.cell_widths(papers),
        },
        tables={"hard-designs": ours},
    )


def _by_cell(batches: Mapping[Key, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    cells: dict[str, list[pd.DataFrame]] = {}
    for (name, _), sets in batches.items():
        cells.setdefault(name, []).append(sets)
    return {name: pd.concat(parts, ignore_index=True) for name, parts in cells.items()}

"""Run the studies, rewrite their tables in docs/validation.md, and fail if a target does not hold.

Naming tables runs and rewrites only those.
"""

import multiprocessing
import re
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.validation import tables
from benchmarks.validation.markdown import MISSED
from benchmarks.validation.real_cells import all_cells
from benchmarks.validation.real_maps import batch_lines
from benchmarks.validation.running import result_of
from benchmarks.validation.studies import all_runs

PAGE = Path("docs/validation.md")
TABLE = re.compile(r"<!-- table (\S+) -->.*?<!-- end -->", re.DOTALL)

if __name__ == "__main__":
    names = sys.argv[1:] or TABLE.findall(PAGE.read_text())
    studies = {study for name in names for study in tables.studies_behind(name)}
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        list(pool.map(result_of, [run for run in all_runs() if run.study in studies]))
        list(pool.map(batch_lines, [batch for cell in all_cells() if cell.study in studies for batch in cell.batches]))
    made = {name: f"<!-- table {name} -->\n{tables.table(name)}\n<!-- end -->" for name in names}
    PAGE.write_text(TABLE.sub(lambda found: made.get(found[1], found[0]), PAGE.read_text()))
    sys.exit(any(MISSED in text for text in made.values()))

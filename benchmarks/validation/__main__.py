"""Run every study, rewrite the tables in docs/validation.md, and fail if a target does not hold."""

import multiprocessing
import re
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.validation import tables
from benchmarks.validation.running import result_of
from benchmarks.validation.studies import all_runs

PAGE = Path("docs/validation.md")

if __name__ == "__main__":
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        list(pool.map(result_of, all_runs()))
    text = re.sub(
        r"<!-- table (\S+) -->.*?<!-- end -->",
        lambda found: f"<!-- table {found[1]} -->\n{tables.table(found[1])}\n<!-- end -->",
        PAGE.read_text(),
        flags=re.DOTALL,
    )
    PAGE.write_text(text)
    sys.exit(tables.MISSED in text)

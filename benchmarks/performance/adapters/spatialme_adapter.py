"""Every adapter takes TASK FILE REPEATS, and prints the median seconds of a warm fit, the slope and its error."""

import json
import statistics
import sys
import time

import spatialme

task, file, repeats = sys.argv[1:]
table = spatialme.read_table(file)
request = {"outcome": "outcome", "error_prone": ["w"], "location": {"x": "x", "y": "y"}, "methods": [task]}
if "neighbours" in table.frame.columns:
    request |= {"location": None, "neighbours": {"id": "id", "column": "neighbours"}}
    request["error_prone"] = [{"column": "w", "variance": 0.5}]

# Load the compiled kernels first, on a smaller data set of the same kind.
design = {"name": "huque2016", "n": min(table.rows, 3100)} if request["location"] else {"name": "li2009"}
spatialme.fit(spatialme.generate(design=design, seed=1), **request)
seconds = []
for _ in range(int(repeats)):
    started = time.perf_counter()
    fit = spatialme.fit(table, **request).fits[0]
    seconds.append(time.perf_counter() - started)
assert fit.diagnostics.converged is not False
slope = fit.coefficient("w")
print(json.dumps({"seconds": statistics.median(seconds), "slope": slope.estimate, "se": slope.se}))

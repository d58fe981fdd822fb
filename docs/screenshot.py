"""Take the pictures of the report again: python -m docs.screenshot"""

import spatialme
from tests.support.browser import chromium
from tests.support.data import ROOT

# The README's example.
DATA = ROOT / "examples/nyc_disability.geojson"
MODEL = {
    "outcome": "disability",
    "outcome_se": "disability_se",
    "error_prone": [{"column": "unemployment", "moe": "unemployment_moe", "moe_level": 0.9}],
    "error_correlations": [("unemployment", "disability", 0.1)],
    "covariates": ["aged_45_plus"],
    "neighbours": {"contiguity": "queen"},
    "seed": 1,
}
WIDTH = 940
# For the README, only the title, the finding, each method's answer and one map.
OVERVIEW = """() => {
  const figure = (name) => document.querySelector(`img[alt="${name}"]`).parentElement;
  const row = figure("Effect of unemployment").parentElement;
  row.append(figure("Observed unemployment"));
  row.style.cssText = "display: grid; grid-template-columns: 4fr 3fr; align-items: center; margin-top: 1rem";
  const kept = [document.querySelector("h1"), document.querySelector(".opening"), row];
  document.querySelector("main").replaceChildren(...kept);
  document.querySelectorAll("figcaption").forEach((caption) => caption.remove());
}"""

with chromium() as browser:
    page = browser.new_page(viewport={"width": WIDTH, "height": 400})
    page.set_content(spatialme.render_report(spatialme.fit(DATA, **MODEL)))
    end = page.get_by_role("heading", name="In full").bounding_box()["y"]
    page.screenshot(path=ROOT / "docs/report.png", full_page=True, clip={"x": 0, "y": 0, "width": WIDTH, "height": end})
    page.evaluate(OVERVIEW)
    page.screenshot(path=ROOT / "docs/overview.png", full_page=True)

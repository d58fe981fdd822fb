"""Take the README's picture of the report again: python -m docs.screenshot"""

import spatialme
from tests.support.browser import chromium
from tests.support.data import NC, NC_FIT, ROOT

with chromium() as browser:
    page = browser.new_page(viewport={"width": 940, "height": 800})
    page.set_content(spatialme.render_report(spatialme.fit(NC, **NC_FIT)))
    end = page.get_by_role("heading", name="In full").bounding_box()["y"]
    page.screenshot(path=ROOT / "docs/report.png", full_page=True, clip={"x": 0, "y": 0, "width": 940, "height": end})

import json
import subprocess

import polars as pl
import pytest
from playwright.sync_api import expect

from tests.support.browser import chromium
from tests.support.data import FILES, NY, program, simulated
from tests.support.stack import Stack, until

SCRIPT = "<script>alert(1)</script>"
expect.set_options(timeout=90_000)


@pytest.fixture(scope="module")
def browser():
    with chromium() as opened:
        yield opened


@pytest.fixture
def visit(browser):
    """Opens a page, and fails the test on any dialog, outside request or unexpected console error."""
    faults = []

    def open_page(url, allowed="\0"):
        page = context.new_page()
        page.on("console", lambda line: line.type == "error" and allowed not in line.text and faults.append(line.text))
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("dialog", lambda dialog: (faults.append("dialog"), dialog.dismiss()))
        page.on(
            "request", lambda request: request.url.startswith((url, "data:", "blob:")) or faults.append(request.url)
        )
        page.goto(url)
        return page

    with browser.new_context() as context:
        yield open_page
    assert not faults


def download(page, name):
    with page.expect_download() as pending:
        page.get_by_role("button", name=name).click()
    return pending.value.path().read_text()


def test_from_upload_to_report_with_hostile_names(stack, visit, tmp_path):
    file = tmp_path / "it's.csv"
    pl.read_csv(NY).rename({"PCTOWNHOME": SCRIPT, "PCTAGE65P": "=1+1", "Z": "it's $Z"}).write_csv(file)
    page = visit(stack.url)
    page.set_input_files("#file", file)
    page.select_option("[name=outcome]", "it's $Z")
    page.select_option("[name=noisy]", label=SCRIPT)
    page.get_by_role("checkbox", name="=1+1").check()
    page.get_by_role("button", name="Run").click()
    report = page.frame_locator("#report")
    expect(report.locator("h1")).to_have_text(f"it's $Z and {SCRIPT}")
    expect(report.locator("img")).to_have_count(3)
    assert report.locator("img").evaluate_all("images => images.every(image => image.naturalWidth > 0)")
    expect(report.get_by_role("cell", name="=1+1").first).to_be_visible()

    assert f"estimated_{SCRIPT}" in download(page, "table")
    assert "<script" not in download(page, "report")
    result = json.loads(download(page, "result"))
    page.get_by_role("button", name="Copy as curl").click()
    program("curl")
    again = subprocess.run(["sh", "-c", page.inner_text("#curl")], cwd=tmp_path, capture_output=True, check=True)
    assert json.loads(again.stdout) == result


def test_the_example_runs_from_the_keyboard_alone(stack, visit):
    def tab_to(identifier):
        for _ in range(60):
            page.keyboard.press("Tab")
            if page.evaluate("document.activeElement.id") == identifier:
                return page.keyboard.press("Enter")
        pytest.fail(f"#{identifier} cannot be reached")

    page = visit(stack.url)
    tab_to("example")
    expect(page.locator("#model")).to_be_visible()
    tab_to("run")
    expect(page.locator("#result-heading")).to_be_focused()
    expect(page.frame_locator("#report").locator("h1")).to_have_text("Z and PCTOWNHOME")
    assert stack.http.get("/static/ny_leukemia.csv").content == NY.read_bytes()


def test_a_key_a_refusal_and_a_cancel(visit):
    with Stack(api_keys="me:page-key") as stack:
        stack.start_store()
        stack.start_api()
        page = visit(stack.url, allowed="Failed to load resource")
        content = pl.DataFrame(simulated()).write_csv().encode()
        page.set_input_files("#file", {"name": "a.csv", "mimeType": "text/csv", "buffer": content})
        expect(page.locator("#data-error")).to_contain_text("API key")
        page.fill("#key", "page-key")
        page.keyboard.press("Tab")
        page.select_option("[name=outcome]", "outcome")
        page.select_option("[name=noisy]", "w_se")
        page.click("#run")
        expect(page.locator("#job-error")).to_contain_text("constant")
        page.select_option("[name=noisy]", "w")
        page.click("#run")
        expect(page.locator("#job-status")).to_contain_text("Waiting for a worker")
        page.click("#cancel")
        expect(page.locator("#job-status")).to_have_text("Cancelled.")
        listing = until(lambda: stack.http.get("/v1/jobs", headers={"Authorization": "Bearer page-key"}).json()["jobs"])
        assert [job["status"] for job in listing] == ["cancelled"]


def test_people_in_areas_with_weights_and_gaps(stack, visit, tmp_path):
    design = {"rows_per_area": 3, "population_spread": 1, "missing_covariate": 0.2, "covariate_range": 20}
    pl.DataFrame(simulated(n=60, **design)).write_csv(tmp_path / "people.csv")
    page = visit(stack.url)
    page.set_input_files("#file", tmp_path / "people.csv")
    expect(page.locator("[name=outcome]")).to_be_visible()
    expect(page.locator("[name=weights]")).to_be_hidden()
    fields = {"area": "id", "weights": "population", "incomplete": "keep"}
    choices = {"outcome": "outcome", "noisy": "w", "error": "se", "errorColumn": "w_se", "precision": "weights"}
    for name, value in (choices | {"rows": "area"} | fields).items():
        page.select_option(f"[name={name}]", value)
    page.get_by_role("button", name="Run").click()
    expect(page.frame_locator("#report").locator("main")).to_contain_text("180 rows in 60 areas")
    assert json.loads(download(page, "Download the result"))["provenance"]["request"].items() >= fields.items()
    page.select_option("[name=family]", "binary")
    expect(page.locator("[name=weights]")).to_be_hidden()


def test_suppressed_counts_with_a_category_an_interaction_and_confounding(stack, visit, tmp_path):
    small = {"low": 1, "high": 9}
    pl.DataFrame(
        simulated("li2009", n=100, family="poisson", interaction=0.3, intercept=-1, suppressed=small)
    ).write_csv(tmp_path / "counts.csv")
    page = visit(stack.url)
    page.set_input_files("#file", tmp_path / "counts.csv")
    choices = {"outcome": "outcome", "family": "poisson", "exposure": "expected", "withheld": "marked", "noisy": "w"}
    for name, value in (choices | {"error": "se", "errorColumn": "w_se", "places": "listed"}).items():
        page.select_option(f"[name={name}]", value)
    page.fill("[name=high]", "9")
    page.locator("#covariates").get_by_label("z", exact=True).check()
    page.get_by_label("Use z").select_option("categories")
    page.get_by_label("Reference level of z").fill("1")
    page.locator("#interactions").get_by_label("z").check()
    page.get_by_text("Methods and seed").click()
    page.get_by_role("checkbox", name="joint_ml", exact=True).check()
    page.check("[name=confounding]")
    page.get_by_role("button", name="Run").click()
    expect(page.frame_locator("#report").locator("main")).to_contain_text("w where z = 0")
    plain, confounded = json.loads(download(page, "Download the result"))["fits"]
    assert (plain["coefficients"][-1]["term"], confounded["label"]) == ("w:z[0]", "joint_ml_confounded")


def test_three_files_are_joined_and_the_curl_command_repeats_it(stack, visit):
    page = visit(stack.url)
    page.set_input_files("#file", FILES / "join-health.csv")
    for name, columns in (("join-covariate.csv", 7), ("join-boundaries.geojson", 8)):
        expect(page.locator("#join-file")).to_be_visible()
        page.set_input_files("#join-file", FILES / name)
        page.get_by_role("button", name="Join", exact=True).click()
        expect(page.locator("#data-status")).to_contain_text(f"{name}: 48 rows, {columns} columns")
    expect(page.locator("#data-warnings")).to_contain_text("1095 with 0500000US01095")
    for name, value in (("outcome", "rate"), ("noisy", "poverty"), ("places", "queen")):
        page.select_option(f"[name={name}]", value)
    page.get_by_role("button", name="Run").click()
    expect(page.frame_locator("#report").locator("body")).to_contain_text("152 links")
    program("curl")
    again = subprocess.run(
        ["sh", "-c", page.locator("#curl").text_content()], cwd=FILES, capture_output=True, check=True
    )
    assert json.loads(again.stdout) == json.loads(download(page, "result"))

import json
import re
import shlex
import signal
import subprocess
import sys

import polars as pl
import pytest
from typer.testing import CliRunner

import spatialme
from spatialme_service.cli import app, flags_of, main, own_process
from spatialme_service.cli.messages import explain
from spatialme_service.naming import naming_of
from tests.support.data import FILES, NY, NY_FIT, ROOT, simulated
from tests.support.nested import study
from tests.support.stack import COMMAND, Stack, alive, environment, family, until

NY_FLAGS = [NY, "--outcome", "Z", "--error-prone", "PCTOWNHOME", "--covariate", "PCTAGE65P", "--seed", "1"]
LOCATION = ["--x", "x", "--y", "y"]


def run(*arguments, code=0):
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)], env=environment(), capture_output=True, text=True, timeout=200
    )
    assert done.returncode == code, done.stderr
    return done.stderr if code else done.stdout


@pytest.mark.parametrize("remote", [False, True])
def test_fit_gives_the_librarys_result_report_and_observations(stack, tmp_path, remote):
    server = ["--server", stack.url] * remote
    outputs = ["--report", tmp_path / "report.html", "--observations", tmp_path / "rows.csv"]
    expected = spatialme.fit(NY, **NY_FIT)
    naming = naming_of("flags", "fit")
    assert run("fit", *NY_FLAGS, *LOCATION, *outputs, *server).strip() == expected.text(naming)
    assert (tmp_path / "report.html").read_text() == spatialme.render_report(expected, naming=naming)
    assert (tmp_path / "rows.csv").read_text() == expected.observations().write_csv()
    refusal = run("fit", *NY_FLAGS, *LOCATION, "--covariate", "pop", *server, code=2)
    assert "closest are: POP8" in " ".join(refusal.split())
    assert "Traceback" not in refusal


@pytest.mark.parametrize("remote", [False, True])
def test_warnings_name_flags_in_print_and_in_the_report(stack, tmp_path, remote):
    server = ["--server", stack.url] if remote else []
    file = tmp_path / "data.csv"
    file.write_text("y,`margins`\n1,\n" + "".join(f"{row % 7},{row}\n" for row in range(30)))
    model = ["--outcome", "y", "--error-prone", "`margins`", "--variance", 1, "--method", "ols"]
    printed = run("fit", file, *model, "--report", tmp_path / "report.html", *server)
    assert "in '`margins`': row 1. With --incomplete keep," in " ".join(printed.split())
    assert "With --incomplete keep," in (tmp_path / "report.html").read_text()
    assert "`margins`." in run("fit", file, *model, "--covariate", "zzzzzzzzzzzz", *server, code=2)


@pytest.mark.parametrize("remote", [False, True])
def test_three_files_go_to_a_fit_by_one_command(stack, remote):
    covariate = ["--join", FILES / "join-covariate.csv", "--on", "CountyFIPS=GEO_ID"]
    boundaries = ["--join", json.dumps({"file": str(FILES / "loose.shp")}), "--on", "CountyFIPS=code"]
    if remote:
        boundaries = ["--join", FILES / "join-boundaries.geojson", "--on", "CountyFIPS=GEOID", "--server", stack.url]
    model = ["--outcome", "rate", "--error-prone", "poverty", "--contiguity", "rook", "--method", "ols", "--json"]
    result = json.loads(run("fit", FILES / "join-health.csv", *covariate, *boundaries, *model))
    assert (result["links"], result["fits"][0]["coefficients"][1]["estimate"]) == (82, pytest.approx(1.4864, abs=5e-5))


def test_the_other_analyses(tmp_path):
    areas = ["--id", "id", "--gal", ROOT / "examples/NY_nb.gal", "--method", '{"name": "moments", "label": "m"}']
    points = json.loads(
        run("sensitivity", *NY_FLAGS, *areas, "--error-variance", 0, "--error-variance", 0.01, "--json")
    )["points"]
    assert [(point["error_variance"], point["fits"][0]["label"]) for point in points] == [(0, "m"), (0.01, "m")]
    assert "0.3182" in run("attenuation", "--grid", "20x20", "--dependence", 0.95, "--error-variance", 0.5)
    design = ["--design", "huque2016", "--set", "n=80", "--seed", 4]
    study = json.loads(run("simulate", *design, "--method", "ols", "--replicates", 1, "--json"))
    run("generate", *design, "--output", tmp_path / "one.csv")
    fit = spatialme.fit(tmp_path / "one.csv", outcome="outcome", error_prone=["w"], methods=["ols"]).fits[0]
    assert fit.coefficients[1].estimate == pytest.approx(study["cells"][0]["methods"][0]["coefficients"][1]["mean"])


def test_help_describes_the_methods():
    assert "neighbours' values of the covariate as its instrument" in " ".join(run("fit", "--help").split())


@pytest.mark.parametrize("command", ["fit", "sensitivity", "attenuation", "simulate", "generate"])
def test_help_fits_eighty_columns_and_its_examples_run(command, tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    text = CliRunner().invoke(app, [command, "--help"]).output
    assert max(map(len, text.splitlines())) <= 80
    examples = re.findall(r"^  spatialme (.*)", text.partition("Examples:")[2].replace("\\\n", ""), re.MULTILINE)
    assert examples
    for example in examples:
        assert CliRunner().invoke(app, shlex.split(example), catch_exceptions=False).exit_code == 0


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("fit {ny} --error-prone Z", "--outcome is required"),
        ("fit {ny} --outcome Z --family counts", "--family: Input should be"),
        ("fit {ny} --outcome Z --family poisson", "--family poisson and the column --expected go together"),
        ("fit {ny} --outcome Z --error-prone x --moe y", "--moe and --moe-level go together"),
        ("fit {ny} --outcome Z --error-prone x --variance -1", "--variance: Input should be greater"),
        ("fit {ny} --outcome Z --x x", "Give either --x and --y, or --lon and --lat"),
        ("fit {ny} --outcome Z --method gams", "--method: Unknown name"),
        ("fit {ny} --outcome Z --covariate x --step x=far", "--step: Input should be a valid number"),
        ("fit {ny} --outcome Z --method gam", "(--x and --y, or --lon and --lat)"),
        ("fit {ny} --outcome Z --header-row 0", "--header-row: Input should be greater"),
        ("fit {ny} --outcome Z --error-prone x --ci-low y", "--ci-low and --ci-high go together"),
        ("fit {ny} --outcome Z --error-prone x --ci-low y --ci-high y", "need their --moe-level"),
        ("fit {ny} --outcome Z --error-prone x --error-prone y --ci-low y", "Give --ci-low once for each"),
        ("fit {ny} --outcome Z --error-prone x --se POP8 --margins noisy", "--margins: Input should be"),
        ("fit {ny} --outcome Z --error-prone x --error-prone y --margins estimated", "--margins estimated needs"),
        ("fit {ny} --outcome Z --error-prone x --validation y --kind berkson", "--validation is for a reading"),
        ("fit {ny} --outcome Z --error-correlation x,y", "Give --error-correlation as A,B,VALUE"),
        ("fit {ny} --outcome Z --error-correlation x,y,40", "--error-correlation must be from -1 to 1"),
        ("fit {ny} --outcome Z --error-prone x --error-correlation x,y,0.4", "--error-correlation names 'y'"),
        ("fit {ny} --outcome Z --family survival", "--family survival and the column --event go together"),
        ("fit {ny} --outcome Z --entry x", "--entry is for --family survival"),
        ("fit {ny} --outcome Z --error-prone x --per person", "--per: Input should be"),
        ("fit {ny} --outcome Z --error-prone x --error-prone y --per row", "Give --per once for each"),
        ("fit {ny} --outcome Z --group x --group x", "listed twice in --group."),
        ("sensitivity {ny} --outcome Z --error-prone x --error-correlation x,Z,0.4", "Give --outcome-se"),
        ("generate {ny} --x x --y y --set sample_size=1", "--set sample_size: Input should be greater"),
        ("simulate --design huque2016 --set m=3", "--set m: Unknown field"),
    ],
)
def test_errors_name_flags(flags, words, monkeypatch, capsys):
    # A command that has taken the process ends it on success, and the tests would end with it.
    monkeypatch.setattr(own_process, "take", lambda: None)
    monkeypatch.setattr(sys, "argv", ["spatialme", *(each.format(ny=NY) for each in flags.split())])
    with pytest.raises(SystemExit, match="2"):
        main()
    message = capsys.readouterr().err
    assert words in " ".join(message.split())
    assert not re.search(r"\s/[a-z]", message)
    assert max(map(len, message.splitlines())) <= 80


def test_covariates_may_have_different_accounts_of_their_errors():
    flags = (
        "--error-prone AVGIDIST --variance 0.01 --variance - --moe - --moe PROPCAS --moe-level 0.9 --method ols --json"
    )
    items = json.loads(run("fit", *NY_FLAGS, *flags.split()))["provenance"]["request"]["error_prone"]
    assert [(item.get("variance"), item.get("moe_level")) for item in items] == [(0.01, None), (None, 0.9)]


@pytest.fixture
def survey(tmp_path):
    """Two covariates with bounds, some true values, and a column of correlations whose name has a comma."""
    frame = pl.DataFrame(simulated(error_prone_count=2, error_spread=0.5)).with_columns(
        low=pl.col("w") - 1.96 * pl.col("w_se"),
        high=pl.col("w") + 1.96 * pl.col("w_se"),
        checked=pl.when(pl.col("id") <= 40).then("w2_true"),
        outcome_se=0.1,
        **{"rho, by row": 0.2},
    )
    frame.write_csv(tmp_path / "survey.csv")
    return [str(tmp_path / "survey.csv"), "--outcome=outcome", "--error-prone=w", "--error-prone=w2", "--json"]


def result_of(*arguments):
    return json.loads(run(*arguments))


def test_bounds_validation_and_correlations_have_flags(survey):
    flags = """--ci-low low --ci-low - --ci-high high --ci-high - --moe-level 0.95 --margins estimated
        --validation - --validation checked --outcome-se outcome_se --method ols
        --error-correlation w,w2,-0.3 --error-correlation 'outcome, w, "rho, by row"'"""
    request = result_of("fit", *survey, *shlex.split(flags))["provenance"]["request"]
    names = ("ci_low", "ci_high", "moe_level", "margins", "validation")
    assert [[item.get(name) for name in names] for item in request["error_prone"]] == [
        ["low", "high", 0.95, "estimated", None],
        [None, None, None, None, "checked"],
    ]
    assert request["error_correlations"] == [["w", "w2", -0.3], ["outcome", "w", "rho, by row"]]


@pytest.mark.parametrize(
    ("flags", "margins"),
    [
        ("--margins exact", ["exact", "exact"]),
        ("--margins - --margins exact", [None, "exact"]),
        ("--margins estimated --kind berkson --kind classical", [None, "estimated"]),
    ],
)
def test_one_margins_flag_serves_every_covariate_that_it_suits(survey, flags, margins):
    result = result_of("fit", *survey, "--se=w_se", "--se=w2_se", "--method=ols", *flags.split())
    assert [item.get("margins") for item in result["provenance"]["request"]["error_prone"]] == margins


def test_a_sensitivity_analysis_reads_bounds_as_it_does_standard_errors(survey):
    def slope(flags):
        shared = ["--term=w", "--error-scale=0.5", "--margins=exact", "--method=joint_ml"]
        result = result_of("sensitivity", *survey, *shared, *flags.split())
        return result["points"][0]["fits"][0]["coefficients"][1]["estimate"]

    bounds = "--se - --se w2_se --ci-low low --ci-low - --ci-high high --ci-high - --moe-level 0.95"
    assert slope(bounds) == pytest.approx(slope("--se w_se --se w2_se"), rel=1e-3)


def test_a_survey_is_simulated_here_and_on_a_server(stack):
    flags = [NY, *LOCATION, "--set=covariate=PCTAGE65P", "--set=sample_size=50", "--seed=1"]
    study = ["simulate", *flags, "--method=ols", "--replicates=2", "--json"]
    assert result_of(*study, "--server", stack.url)["cells"] == result_of(*study)["cells"]


def test_an_id_for_points_is_a_key_in_the_observations(tmp_path):
    flags = ["--id", "AREAKEY", "--step", "PCTOWNHOME=0.25", "--method", "ols", "--observations", tmp_path / "rows.csv"]
    assert json.loads(run("fit", *NY_FLAGS, *LOCATION, *flags, "--json"))["scales"][0]["step"] == 0.25
    assert pl.read_csv(tmp_path / "rows.csv")["id"].to_list() == pl.read_csv(NY)["AREAKEY"].to_list()


def test_help_imports_nothing_heavy():
    check = (
        "import sys, spatialme_service.cli; sys.exit(bool({'numpy', 'pydantic', 'rich', 'redis'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0
    assert "sensitivity" in run("--help")


def test_serve_keeps_results_across_restarts_and_leaves_no_process():
    with Stack(redis_url="unix:///unused") as stack, stack.client() as client:
        command = [
            *COMMAND,
            "serve",
            "--port",
            str(stack.port),
            "--data-dir",
            stack.folder / "data",
            "--concurrency",
            "1",
        ]
        job = None
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGKILL):
            server = stack.start(command, redis_url="")
            stack.wait_until_ready()
            job = job or client.submit("fit", NY_FIT | {"data": {"dataset": client.upload(NY).id}})
            assert client.wait(job) == spatialme.fit(NY, **NY_FIT)
            if number == signal.SIGTERM:
                assert "Another server" in run("serve", "--port", 0, "--data-dir", stack.folder / "data", code=1)
                assert "--port" in run("serve", "--port", stack.port, code=1)
            processes = family(server)
            server.send_signal(number)
            server.wait(30)
            if number == signal.SIGKILL:
                until(lambda processes=processes: not alive(processes), 15)
            else:
                assert (server.returncode, alive(processes)) == (0, [])


def test_the_demo_prints_the_table():
    demo = subprocess.run([sys.executable, ROOT / "examples/demo.py"], capture_output=True, text=True, timeout=200)
    quoted = re.search(r"```text\n(.*?)\.\.\.\n```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    assert quoted in demo.stdout and "Coefficients" in demo.stdout and not demo.stderr


def test_areas_weights_and_gaps_have_flags(tmp_path):
    settings = ["rows_per_area=2", "population_spread=1", "missing_outcome=0.1"]
    run("generate", "--design=huque2014", *(f"--set={each}" for each in settings), "--output", tmp_path / "rows.csv")
    flags = (
        "--outcome outcome --error-prone w --x x --y y --area id --weights population --incomplete keep --method gls"
    )
    result = json.loads(run("fit", tmp_path / "rows.csv", *flags.split(), "--json"))
    assert (result["n"], result["places"], result["provenance"]["request"]["weights"]) == (200, 100, "population")


def test_terms_suppression_and_kinds_have_flags(tmp_path):
    design = {"name": "huque2014", "family": "poisson", "interaction": 0.2, "suppressed": {"low": 1, "high": 9}}
    run("generate", "--design", json.dumps(design), "--seed=1", "--output", tmp_path / "counts.csv")
    flags = "--outcome outcome --family poisson --expected expected --error-prone w --kind berkson --method glm"
    flags += " --interaction w:z --category z=1 --suppressed 1-9 --json"
    result = json.loads(run("fit", tmp_path / "counts.csv", *flags.split()))
    assert (result["n"], result["fits"][0]["coefficients"][-1]["term"]) == (100, "w:z[0]")
    assert result["provenance"]["request"]["error_prone"][0]["kind"] == "berkson"


def invoked(command, data, flags, tmp_path):
    """Return what the command prints, or its error, on one line. It runs in this process, which is quicker."""
    data.write_csv(tmp_path / "study.csv")
    model = "--error-prone w --se w_se --margins exact --area area --seed 1"
    done = CliRunner().invoke(app, [command, str(tmp_path / "study.csv"), *model.split(), *flags.split()])
    return " ".join((explain(done.exception, flags_of(command)) if done.exception else done.output).split())


@pytest.mark.parametrize("command", ["fit", "sensitivity --error-scale 1"])
def test_a_panel_prints_its_periods_and_its_two_slopes(command, tmp_path):
    command, _, grid = command.partition(" ")
    flags = f"--outcome outcome --time year --group state --method joint_ml {grid}"
    printed = invoked(command, study(), flags, tmp_path)
    assert "over 4 periods" in printed
    assert re.search(r"Effect of w within and between places, per 1 .* within 0\.\d+ .* between 0\.\d+", printed)


def test_survival_groups_and_a_rows_own_readings_have_flags(tmp_path):
    data = study((2010,), people=6, level="row").with_columns(began=pl.col("stop") / 4)
    flags = "--outcome stop --family survival --event event --entry began --per row --group state --groups clinic"
    flags += " --method joint_ml"
    request = json.loads(invoked("fit", data, f"{flags} --json", tmp_path))["provenance"]["request"]
    assert (request["event"], request["entry"], request["groups"]) == ("event", "began", ["state", "clinic"])
    assert request["error_prone"][0]["per"] == "row"
    printed = invoked("fit", data, flags, tmp_path)
    assert "goes with a hazard ratio of" in printed
    assert f"with {data['event'].sum()} events" in printed


def test_a_panel_without_its_time_is_told_which_flags_to_give(tmp_path):
    refusal = invoked("fit", study(), "--outcome outcome --method ols", tmp_path)
    assert "name 'year' as --time." in refusal
    assert "set --per row;" in refusal
    warned = invoked("fit", study(level="place"), "--outcome outcome --method ols", tmp_path)
    assert "name that column as --time." in warned

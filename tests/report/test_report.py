"""The report: what it says about runs that are known to be sound or not, and that it draws any result."""

import json
import os
import shutil
import subprocess
from base64 import b64decode
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pda
from pda.cli.main import main
from pda.report import stations, write_report
from pda.report.markup import table, tag
from pda.report.opening import headline
from pda.report.run import open_run
from pda.report.trust import Level, findings
from pda.storage import evidence
from pda.storage.folder import Folder
from pda.storage.slabs import every
from tests.own_models import Noisy, twin
from tests.support import ROOT

NAMES = ["<script>document.title='run'</script>", "=1+1", "$x_{$", "a; rm b", "水位 Ωμέγα مقياس", '"><img src=x>']


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.elements, self.texts = [], []
        self.feed(html)
        self.images = {each["alt"]: each["src"] for name, each in self.elements if name == "img"}
        self.sections = [each["id"] for name, each in self.elements if name == "section"]
        self.text = " ".join(self.texts)

    def handle_starttag(self, name, attributes):
        self.elements.append((name, dict(attributes)))

    def handle_data(self, data):
        self.texts.append(data)


def report(folder):
    page = Page(write_report(folder).read_text(encoding="utf-8"))
    assert "is incomplete" not in page.text
    return page


def run(experiment, folder, **overrides):
    pda.run_experiment(experiment, folder, overrides={"output.report": False, **overrides})
    return folder


def judged(folder):
    with open_run(Folder(folder)) as opened:
        found, verdict = findings(opened), opened.verdict
    return headline(verdict, found)[0], {finding.topic: finding for finding in found}


def gauges(folder, value=lambda time, number: 0.1 * number, cycles=4, time=str, **observations):
    """An experiment whose stations have the awkward names."""
    quoted = [name.replace('"', '""') for name in NAMES]
    lines = [f'{time(t)},{i},{value(t, i)},"{name}"' for t in range(1, cycles + 1) for i, name in enumerate(quoted)]
    (folder / "gauges.csv").write_text("\n".join(["time,index,value,station", *lines]), encoding="utf-8")
    return {
        "model": {"name": Noisy, "size": len(NAMES)},
        "ensemble": {"size": 10},
        "observations": {"file": str(folder / "gauges.csv"), "error": 0.3, **observations},
    }


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    folder = tmp_path_factory.mktemp("awkward")
    experiment = gauges(folder, withhold=[NAMES[1]]) | {"output": {"free_run": True}}
    pda.run_experiment(experiment, folder / "my <b> run")
    return folder / "my <b> run"


def test_a_run_writes_a_page_in_which_names_stay_text_and_nothing_is_fetched(awkward):
    page = Page((awkward / "report.html").read_text(encoding="utf-8"))
    assert page.sections[:3] == ["trust", "checks", "stations"]
    assert "is incomplete" not in page.text and "without assimilation" in page.text and "my <b> run" in page.text
    for name in NAMES:
        assert name in page.texts
        assert name + " \N{EM DASH} withheld" * (name == NAMES[1]) in page.images
    assert not {"script", "link", "iframe"} & {name for name, _ in page.elements}
    for _, attributes in page.elements:
        assert attributes.get("src", "data:").startswith("data:") and attributes.get("href", "#").startswith("#")
    for source in page.images.values():
        assert ElementTree.fromstring(b64decode(source.partition(",")[2])).tag.endswith("svg")


def test_a_browser_shows_every_figure_and_name_with_no_network(awkward, tmp_path):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        (pytest.fail if os.environ.get("PDA_REQUIRE_BROWSER") == "1" else pytest.skip)("Chromium is not installed")
    (tmp_path / "probe.html").write_text(f"""<meta charset="utf-8"><pre id="found"></pre>
        <iframe width="400" src="{(awkward / "report.html").as_uri()}" onload="
            const page = this.contentDocument;
            found.textContent = JSON.stringify({{
                title: page.title, scripts: page.scripts.length, text: page.body.innerText,
                widths: [...page.images].map(image => image.naturalWidth),
                overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
                fetched: this.contentWindow.performance.getEntriesByType('resource').map(entry => entry.name),
            }})"></iframe>""")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
    flags += " --disable-component-update --allow-file-access-from-files --dump-dom" + " --no-sandbox" * (
        not os.geteuid()
    )
    offline = "--host-resolver-rules=MAP * ~NOTFOUND"
    command = [browser, *flags.split(), offline, f"--user-data-dir={tmp_path}/profile", f"file://{tmp_path}/probe.html"]
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=300, check=True).stdout
    found = json.loads(Page(dom).text)
    assert found["title"].startswith("my <b> run") and found["scripts"] == 0 and found["fetched"] == []
    assert len(found["widths"]) > len(NAMES) and min(found["widths"]) > 100
    assert all(name in found["text"] for name in NAMES)
    assert found["overflow"] == 0


@pytest.mark.parametrize(
    ("changes", "level", "topic"),
    [
        ({}, Level.GOOD, "Spread against error"),
        ({"ensemble.size": 6, "filter.inflation": 1.0}, Level.BAD, "Spread against error"),
        ({"ensemble.size": 6, "filter.inflation": 1.0}, Level.BAD, "Chi-square"),
        ({"filter": {"name": "sis"}}, Level.BAD, "Weights"),
    ],
)
def test_lorenz96_is_trusted_with_a_tuned_filter_and_not_with_one_that_must_fail(tmp_path, changes, level, topic):
    short = {"time.end": 10.0, "twin.burn_in": 3.0, "output.free_run": True}
    overall, found = judged(run(ROOT / "pda/examples/lorenz96.toml", tmp_path, **short, **changes))
    assert (overall, found[topic].level) == (level, level)


def test_readings_that_walk_away_are_a_drift_and_a_bias(tmp_path):
    experiment = gauges(tmp_path, lambda time, _: max(time - 12, 0), cycles=24)
    _, found = judged(run(experiment, tmp_path / "out"))
    assert found["Drift"].level == Level.BAD
    assert "above the forecast" in found["Bias"].text
    assert found["Stability"].level >= Level.DOUBT


def test_a_fire_gets_its_fire_lines(tmp_path):
    small = {"model.nx": 64, "model.dx": 16.0, "ensemble.size": 3, "time.end": 60.0, "filter": {"name": "none"}}
    page = report(run(ROOT / "pda/examples/fire.toml", tmp_path, **small, **{"output.fields": ["fuel"]}))
    assert "model" in page.sections
    assert any(source.startswith("data:image/png") for source in page.images.values())


def test_rejected_readings_are_counted_and_drawn_in_a_dated_run(tmp_path):
    dated = gauges(tmp_path, lambda t, i: 1e30 * (i == 2), time="2024-05-01T00:00:0{}Z".format, quality={"upper": 9})
    page = report(run(dated | {"time": {"start": "2024-05-01T00:00:00Z"}}, tmp_path / "out"))
    assert "20 used, 4 out of range. 16.7% were rejected." in page.text
    assert "skipped" in page.sections and "outside the limits in observations.quality" in page.text
    assert "2024-05-01 00:00:04 UTC" in page.text
    assert NAMES[2] in page.images


def test_failed_members_are_told_with_their_cause(tmp_path):
    folder = run(twin("Unlucky", members=30), tmp_path, **{"failures.max_share": 0.5})
    assert "the pump ran dry" in judged(folder)[1]["Failed members"].text
    assert "failures" in report(folder).sections


def test_a_forecast_with_no_readings_is_not_called_trustworthy(tmp_path):
    page = report(run({"model": {"name": Noisy}, "time": {"end": 2.0}}, tmp_path))
    assert "It is not known whether the readings improved the forecast. Its uncertainty was not tested." in page.text


class Shapes:
    """A field of each kind."""

    cells = pda.Grid(700, 2)
    fields = [
        pda.Field("masked", cells, units="$", mask=np.arange(1400).reshape(2, 700) % 9 > 0),
        pda.Field("line", pda.Grid(900)),
        pda.Field("scattered", pda.Points(np.random.default_rng(0).random((30, 2)))),
        pda.Field("along", pda.Points(np.random.default_rng(0).random((9, 1)))),
        pda.Field("scalar"),
    ]

    def __init__(self, rate=1.0):
        self.rate = rate

    def initial(self, rng):
        return rng.standard_normal(2340)

    def advance(self, state, t0, t1, rng):
        return state * self.rate


def shapes():
    experiment = twin(method="etkf") | {"model": {"name": Shapes}, "parameters": {"rate": {"spread": 0.1}}}
    experiment["twin"]["variable"] = "line"
    return experiment


def test_every_kind_of_field_is_drawn(tmp_path):
    page = report(run(shapes(), tmp_path))
    assert {"masked ($)", "line", "scattered", "along", "scalar"} <= set(page.texts)
    assert {"Mean", "Spread", "Mean minus truth", "Profile", "Mean, over time", "rate"} <= page.images.keys()
    assert any(caption.startswith("line, ") for caption in page.images)
    assert (tmp_path / "report.html").stat().st_size < 2e6


@pytest.mark.parametrize(
    "output",
    [{"every": 3, "fields": ["line"], "readings": False}, {"every": 9, "ensemble": False, "readings": False}],
)
def test_a_thinned_result_is_drawn_as_far_as_it_goes(tmp_path, output):
    page = report(run(shapes() | {"output": output}, tmp_path))
    assert "The readings were not stored" in page.text
    assert ("analysis at time 3" if "fields" in output else "No fields were stored") in page.text


def test_a_huge_table_is_read_in_part_and_a_series_keeps_to_its_place(tmp_path, monkeypatch):
    monkeypatch.setattr(evidence, "_BLOCK", 24)
    monkeypatch.setattr(evidence, "_MOST_BLOCKS", 3)
    with open_run(Folder(run(gauges(tmp_path, cycles=40), tmp_path / "out"))) as opened:
        assert [len(block["value"]) for block in opened.reading_blocks()] == [24] * 3
        places = [stations.station_place(opened, *pair) for pair in stations._named_places(opened)]
        for place, rows in zip(places, stations.series_at(opened, places), strict=True):
            assert rows["value"].tolist() == [0.1 * NAMES.index(place.label)] * 12
            assert rows["reading_time"][-1] == 40


class Watched(Noisy):
    """Asks for its own run's report while the run holds the folder."""

    folder, pages = None, []

    def advance(self, state, t0, t1, rng):
        if t1 == 4 and self.folder and not self.pages:
            self.pages.append(report(self.folder))
        return super().advance(state, t0, t1, rng)


def test_a_run_that_is_going_is_reported_and_not_disturbed(tmp_path, monkeypatch):
    experiment = twin() | {"model": {"name": Watched}, "checkpoint": {"every": 1}}
    calm = run(experiment, tmp_path / "calm")
    monkeypatch.setattr(Watched, "folder", tmp_path / "watched")
    watched = run(experiment, tmp_path / "watched")
    assert "still going, or was killed, after 3 of 4 cycles" in Watched.pages[0].text
    assert "analysis at time 3" in Watched.pages[0].text
    assert (watched / "result.nc").read_bytes() == (calm / "result.nc").read_bytes()
    assert {path.name for path in watched.iterdir()} == {"report.html", *(path.name for path in calm.iterdir())}


def test_the_command_reports_a_finished_run_that_was_continued_and_stopped(tmp_path, capsys):
    run(twin(), tmp_path)
    pda.run_experiment(twin(end=9.0), tmp_path, resume=True, overrides={"checkpoint.stop_after": 1e-6})
    assert main(["report", str(tmp_path)]) == 0
    assert capsys.readouterr().out.strip() == str(tmp_path / "report.html")
    text = Page((tmp_path / "report.html").read_text(encoding="utf-8")).text
    assert "was stopped after 5 of 9 cycles" in text and "analysis at time 5" in text


@pytest.mark.parametrize(
    ("name", "content", "said"),
    [
        ("summary.json", None, "has no summary.json"),
        ("summary.json", b'{"format', "cannot be read as a summary"),
        ("summary.json", b'{"format_version": 99, "cycles": 1}', "newer pda"),
        ("result.nc", b"CDF", "missing or damaged"),
    ],
)
def test_a_damaged_folder_gets_one_message(awkward, tmp_path, capsys, name, content, said):
    folder = shutil.copytree(awkward, tmp_path / "copy")
    (folder / name).write_bytes(content) if content else (folder / name).unlink()
    assert main(["report", str(folder)]) == 2
    assert said in capsys.readouterr().err


def test_a_figure_that_fails_is_named_and_the_rest_is_kept(awkward, tmp_path, monkeypatch):
    monkeypatch.setattr(stations, "_draw", lambda *_: 1 / 0)
    page = Page(write_report(shutil.copytree(awkward, tmp_path / "copy")).read_text(encoding="utf-8"))
    assert "'Stations' is incomplete: ZeroDivisionError" in page.text
    assert "ranks" in page.sections


@given(st.integers(0, 10**9), st.integers(1, 1000))
def test_thinning_keeps_the_last_entry_and_its_bound(count, most):
    kept = range(count)[every(count, most)]
    assert min(count, most / 2) <= len(kept) <= most
    assert not count or kept[-1] == count - 1


@given(st.text(min_size=1))
def test_any_text_comes_back_from_the_markup(text):
    page = Page(tag("p", table(["name"], [[text]]), title=text))
    assert page.texts == ["name", text] and page.elements[0] == ("p", {"title": text})


@pytest.mark.parametrize("upper", [1.5, 9, 1e4])
def test_a_logarithmic_axis_has_plain_numbers_to_read_it_by(upper, tmp_path):
    experiment = gauges(tmp_path) | {"calibration": {"iterations": 1}}
    experiment["parameters"] = {"rate": {"lower": 0.00011, "upper": 0.00011 * upper, "log": True}}
    picture = report(run(experiment, tmp_path / "out")).images["rate: members"]
    axis = ElementTree.fromstring(b64decode(picture.partition(",")[2])).find(".//*[@id='matplotlib.axis_1']")
    assert len([float(each.text) for each in axis.iterfind(".//{*}text")]) >= 2


def test_only_a_long_table_scrolls():
    assert ["scroll long" in table(["a"], [[1]] * rows) for rows in (9, 100)] == [False, True]

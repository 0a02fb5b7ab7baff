"""A cohort's page, in a real browser."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from gpuseg.batch import page
from gpuseg.batch.figures import Figures
from support import blobs, missing, optional, save

webdriver = optional("selenium.webdriver")

HOSTILE = "<img src=x onerror=document.title='run'>&amp; #1 100%"


@pytest.fixture(scope="module")
def browser():
    program, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (program and driver):
        missing("the page's tests need chromium and chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    for flag in (
        "headless",
        "no-sandbox",
        "window-size=1400,1000",
        "host-resolver-rules=MAP * ~NOTFOUND",
    ):
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as running:
        yield running


def column(browser, index):
    script = "return [...document.querySelector('tbody').rows]"
    script += ".map(row => row.cells[arguments[0]].textContent)"
    return browser.execute_script(script, index)


@pytest.mark.slow
def test_a_batchs_page_shows_trouble_first_and_works_from_a_moved_folder(browser, run, scheduler):
    image, lines = blobs()[0], ["subject,image", "broken,absent.nii"]
    for number, name in enumerate(("a", HOSTILE, "c", "large", "e")):
        save(f"{number}.nii", image, np.diag([1, 1, 2 if name == "large" else 1 + number / 50, 1]))
        lines.append(f"{name},{number}.nii")
    Path("list.csv").write_text("\n".join(lines))
    run(
        "batch",
        "list.csv",
        "-o",
        "out",
        "--labels",
        3,
        "--names",
        "<b>,y,z",
        "--scheduler",
        scheduler,
    )
    browser.get(Path("out").rename("moved").resolve().joinpath("index.html").as_uri())
    assert column(browser, 0)[:2] == ["broken", "large"] and HOSTILE in column(browser, 0)
    assert "does not exist" in column(browser, 6)[0] and browser.title == "gpuseg cohort"
    assert browser.find_elements("css selector", "th")[2].text == "<b> (mL)"
    widths = "return Promise.all([...document.images].map("
    widths += "i => (i.loading = 'eager', i.decode().then(() => i.naturalWidth))))"
    assert browser.execute_script(widths) == [1560] * 5
    assert len(browser.find_elements("css selector", "circle")) == 15


@pytest.mark.slow
def test_a_thousand_subjects_sort_by_number_and_load_few_pictures(browser, tmp_path):
    volumes = np.random.default_rng(0).normal(1000, 100, 1000).round()
    done = {"status": "done", "message": None, "output": "x"}
    rows = [{"subject": f"s{k}", "volume_ml_gm": v, **done} for k, v in enumerate(volumes)]
    rows.append({"subject": "none", "status": "failed", "message": "why", "output": None})
    (tmp_path / page.NAME).write_text(
        page.render(Figures.of(rows), [Path(f"{k}.jpg") for k in range(1001)]), "utf-8"
    )
    browser.get((tmp_path / page.NAME).as_uri())
    assert (
        browser.execute_script("return [...document.images].filter(i => i.complete).length") < 100
    )
    for order in (1, -1):
        browser.find_elements("css selector", "th")[2].click()
        shown = [text.replace(",", "") for text in column(browser, 2)]
        assert (list(map(float, shown[:-1])), shown[-1]) == (sorted(volumes)[::order], "")

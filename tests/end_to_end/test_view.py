"""`listen --view` in headless Chromium, against `temloop emulate`."""

import os
import shutil
import signal
import socket
import subprocess
import sys
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest
from selenium import webdriver
from selenium.webdriver.support.wait import WebDriverWait

from temloop import load_scenario, read_spikes
from temloop.files.tables import format_spikes
from temloop.report.live.recent import Recent
from temloop.report.live.server import serving
from tests.host.machines import fire, stream

PORT = "<img src=x>"
QUIET = (
    "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
)
SCENARIO = """
[machine]
encoder = "integrate-and-fire"
threshold = 1e-5
channels = [{ kernel = "b-spline", degree = 1, support = 0.02 }]
"""


@pytest.fixture(scope="module")
def browser():
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium") or ""
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in [*QUIET.split(), "disable-dev-shm-usage", "window-size=1100,800"] + ["no-sandbox"] * as_root:
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


@pytest.fixture
def listening(tmp_path):
    """Starts a listener and an emulator of ten events a second. Gives the listener and the page's address."""
    (tmp_path / "board.toml").write_text(SCENARIO)
    spikes = fire(load_scenario(tmp_path / "board.toml").machine, stream(3000, (8, 12), scale=0.01))
    (tmp_path / "spikes.csv").write_text(format_spikes(spikes))
    started = []

    def start(*options):
        for arguments in (
            ["listen", PORT, "--view", "--record", "raw.bin", *options],
            ["emulate", "spikes.csv", "--link", PORT],
        ):
            command = [sys.executable, "-m", "temloop", *arguments]
            started.append(
                subprocess.Popen(
                    command, cwd=tmp_path, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
                )
            )
        return started[0], next(line for line in started[0].stderr if "live page" in line).split()[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


def drawn(browser, trace):
    return browser.execute_script(f"return document.getElementById('plot').data?.[{trace}]?.x ?? []")


def until(browser, condition):
    return WebDriverWait(browser, 120, 0.05).until(lambda _: condition())


def test_events_show_and_the_page_pauses_zooms_and_resumes(browser, listening):
    listener, address = listening("--scenario", "board.toml")
    browser.get(address)
    until(browser, lambda: len(drawn(browser, 1)) > 5)
    assert browser.find_element("id", "title").text == PORT and not browser.find_elements("tag name", "img")
    span = "const [from, to] = document.getElementById('plot').layout.xaxis.range; return to - from"
    area = browser.find_element("css selector", ".nsewdrag")
    webdriver.ActionChains(browser).click_and_hold(area).move_by_offset(100, 0).release().perform()
    until(browser, lambda: "Paused" in browser.find_element("id", "state").text)
    held, narrow, tiles = drawn(browser, 1), browser.execute_script(span), browser.find_element("id", "tiles")
    counts = tiles.text
    until(browser, lambda: tiles.text != counts)
    assert drawn(browser, 1) == held and narrow < 0.3 * held[-1]
    browser.find_element("id", "pause").click()
    until(browser, lambda: drawn(browser, 1) != held and browser.execute_script(span) > 3 * narrow)
    listener.send_signal(signal.SIGTERM)
    until(browser, lambda: browser.find_element("id", "state").text not in ("Live.", ""))
    assert not [entry for entry in browser.get_log("browser") if "recent.json" not in entry["message"]]


def test_spikes_show_with_no_machine_and_a_stalled_browser_costs_nothing(browser, listening, tmp_path):
    listener, address = listening()
    with socket.create_connection(("127.0.0.1", urlsplit(address).port)) as stalled:
        stalled.sendall(f"GET /plotly.js HTTP/1.1\r\nHost: {urlsplit(address).netloc}\r\n\r\n".encode())
        browser.get(address)
        until(browser, lambda: len(drawn(browser, 0)) > 300)
        listener.send_signal(signal.SIGHUP)
        assert "0 lost" in listener.communicate(timeout=60)[1]
    heard, sent = read_spikes(tmp_path / "raw.bin"), read_spikes(tmp_path / "spikes.csv")
    assert len(heard) > 100 and heard.time == pytest.approx(sent.time[: len(heard)], abs=1e-6)


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({}, 200),
        ({"Host": "other.example"}, 403),
        ({"Origin": "http://other.example"}, 403),
        ({"Origin": "null"}, 403),
    ],
)
def test_other_origins_and_host_names_are_refused(headers, status):
    with serving(Recent("port", None)) as address:
        connection = HTTPConnection(urlsplit(address).netloc, timeout=30)
        connection.request("GET", "/view.js", headers=headers)
        assert connection.getresponse().status == status and address.startswith("http://127.0.0.1:")
        connection.close()

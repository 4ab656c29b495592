"""``run --dashboard``."""

import json
import signal
import socket
import sys
from http.client import IncompleteRead
from urllib.error import URLError
from urllib.request import ProxyHandler, build_opener

import pytest
from support import cli, line_with, running, wait_for

RUN = "run", "--channels", 4, "--front-end", "filterbank", "--publish", "none", "--dashboard"


def state_at(url):
    try:
        with build_opener(ProxyHandler({})).open(f"{url}state?frames=0", timeout=60) as response:
            return json.load(response)
    except (URLError, ConnectionError, IncompleteRead):  # the last is an answer that its end cut short
        return None


@pytest.mark.parametrize("end", [signal.SIGINT, signal.SIGKILL])
def test_it_shows_the_spectrum_and_ends_with_the_run(end):
    with running(*RUN, "--port", 0) as sensor:
        url = line_with("http://127.0.0.1:", sensor.stderr).split()[-1]
        wait_for(lambda: state_at(url)["frames"] and not state_at(url)["is_over_noise"], "a spectrum")
        sensor.send_signal(end)
        assert sensor.wait(60) == (0 if end == signal.SIGINT else -end)
        wait_for(lambda: state_at(url) is None, "the page's end")


def test_a_port_in_use_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert f"port {port} is in use" in cli(*RUN, "--port", port, status=2).stderr


def test_a_users_own_scripts_in_the_working_folder_are_not_run(tmp_path):
    (tmp_path / "signal.py").write_text("print('mine')")
    command = [sys.executable, "-P", "-m", "sdr_sense"]
    with running(*RUN, "--port", 0, command=command, cwd=tmp_path) as sensor:
        assert "http://127.0.0.1:" in line_with("The dashboard is at", sensor.stderr)

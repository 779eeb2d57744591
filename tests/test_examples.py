"""Every example in the manual, run in order as a reader would. They use fixed ports."""

import contextlib
import os
import re
import signal
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import httpx
import pytest

from photonlock.service.settings import ServiceSettings
from tests.isolating import isolated
from tests.running import eventually
from tests.tools import require

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path.read_text() for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}
SERVICES, SENDERS = ("photonlock serve", "photonlock demo"), ("python docs/examples", "./send")
STAND_IN = "python docs/examples/stand_in.py"


def blocks(page, *languages):
    found = re.findall(r"^```(\w+)\n(.*?)^```", PAGES[page], re.S | re.M)
    return [(language, text) for language, text in found if language in languages]


def get(url):
    with contextlib.suppress(httpx.TransportError):
        answer = httpx.get(f"http://127.0.0.1:{url}", trust_env=False)
        return answer.json() if answer.is_success else None


def is_held():
    control = get("8000/v1/status")["control"]
    return control["mode"] == "closed" and (control["residual"] or 9) < 0.7


class Reader(contextlib.ExitStack):
    """What runs until Ctrl-C is left running, until another service needs the port."""

    def __init__(self, folder, stand_ins):
        super().__init__()
        self.stand_ins = stand_ins
        for name in ("docs", "deploy"):
            (folder / name).symlink_to(ROOT / name)
        path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        self._options = {"cwd": folder, "env": os.environ | {"PATH": path, "no_proxy": "127.0.0.1"}}

    def start(self, command, **options):
        process = subprocess.Popen(command, **self._options, **options)
        self.enter_context(process)
        self.callback(process.send_signal, signal.SIGTERM)
        return process

    def type(self, line):
        shell = ["bash", "-c", f"exec {line}"]
        if line.startswith(SERVICES):
            self.close()
            service = self.start(shell)
            eventually(lambda: service.poll() is not None or get("8000/readyz"), 200)
            assert service.poll() is None, line
            if "calibrated.toml" in line:
                eventually(is_held)
            if "Ctrl-C when done" in line:
                time.sleep(1)
                self.close()
        elif line.startswith(STAND_IN):
            self.stand_ins.enter_context(
                bench := subprocess.Popen(shell, **self._options, stdout=subprocess.PIPE)
            )
            self.stand_ins.callback(bench.terminate)
            assert bench.stdout.readline()
        elif line.startswith(SENDERS):
            self.start(shell)
            eventually(lambda: abs((get("8000/v1/estimate")["x"] or 0) - 20) < 1)
        elif line.startswith("prometheus"):
            require("prometheus")
            self.start(shell)
            query = "9090/api/v1/query?query=photonlock_ready"
            eventually(lambda: (answer := get(query)) and answer["data"]["result"], 60)
        else:
            subprocess.run(
                ["bash", "-c", line.replace("curl", "curl -sf")], check=True, **self._options
            )

    def run(self, script):
        if "subscribe(" in script:
            subscriber = self.start([sys.executable, "-u", "-c", script], stdout=subprocess.PIPE)
            assert len([float(word) for word in subscriber.stdout.readline().split()]) == 3
        else:
            subprocess.run([sys.executable, "-c", script], check=True, **self._options)


@pytest.mark.parametrize("page", sorted(page for page in PAGES if blocks(page, "sh", "python")))
@isolated
def test_the_commands_and_scripts_run(page, tmp_path):
    for name, text in re.findall(r"as `(\w+\.toml)`[^`]*```toml\n(.*?)```", PAGES[page], re.S):
        (tmp_path / name).write_text(text)
    with contextlib.ExitStack() as stand_ins, Reader(tmp_path, stand_ins) as reader:
        for language, text in blocks(page, "sh", "python"):
            if language == "sh":
                # The README's two make commands are how this very run began.
                for line in (line for line in text.splitlines() if not line.startswith("make ")):
                    reader.type(line)
            elif "sys.argv" not in text:  # that sender has a test of its own
                reader.run(text)


@pytest.mark.parametrize("page", sorted(page for page in PAGES if blocks(page, "toml")))
def test_the_settings_are_valid(page):
    for _, text in blocks(page, "toml"):
        values = tomllib.loads(text)
        if "project" in values:
            assert {*values["project"]["entry-points"]} < {
                "photonlock.sources",
                "photonlock.actuators",
            }
        else:
            assert ServiceSettings.parse(values).model_fields_set == {*values}

import subprocess
from pathlib import Path

import yaml

from photonlock.service.settings import load_settings
from tests.running import PHOTONLOCK
from tests.tools import require

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"


def passes(tool, *arguments):
    result = subprocess.run([require(tool), *arguments], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result


def test_hadolint_passes_the_dockerfile():
    passes("hadolint", ROOT / "Dockerfile")


def test_compose_publishes_on_loopback_and_mounts_files_that_exist():
    passes("docker-compose", "--file", DEPLOY / "compose.yaml", "config")
    passes("docker-compose", "--file", DEPLOY / "monitoring.yaml", "config")
    for service in yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"].values():
        assert all(port.startswith("127.0.0.1:") for port in service["ports"])
        for volume in service.get("volumes", ()):
            assert not volume.startswith(".") or (DEPLOY / volume.partition(":")[0]).exists()


def test_systemd_passes_the_unit(tmp_path):
    # verify wants the program to exist, and only warns of a key that it does not know.
    text = (DEPLOY / "photonlock.service").read_text()
    unit = tmp_path / "photonlock.service"
    unit.write_text(text.replace("/opt/photonlock/bin/photonlock", PHOTONLOCK))
    assert unit.name not in passes("systemd-analyze", "verify", unit).stderr


def test_each_kubernetes_pod_has_valid_settings(tmp_path):
    parts = yaml.safe_load_all((DEPLOY / "kubernetes.yaml").read_text())
    kinds = {part["kind"]: part for part in parts}
    pods, files = kinds["StatefulSet"], kinds["ConfigMap"]["data"]
    names = [f"{pods['metadata']['name']}-{n}.toml" for n in range(pods["spec"]["replicas"])]
    assert list(files) == names
    for name in names:
        (tmp_path / name).write_text(files[name])
        assert load_settings(tmp_path / name).control.on_stop == "park"

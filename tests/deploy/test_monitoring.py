import json
import re
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import httpx
import pytest
import yaml

from tests.running import eventually, serving
from tests.tools import require

pytestmark = pytest.mark.slow

# The SDK prefers its v2 schema, which Grafana 11 does not read.
with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
    from grafana_foundation_sdk.cog.encoder import JSONEncoder
    from grafana_foundation_sdk.cog.plugins import register_default_plugins
    from grafana_foundation_sdk.models.dashboard import Dashboard

    from deploy.grafana import write_dashboard

DEPLOY = Path(__file__).parents[2] / "deploy"
PROMETHEUS = DEPLOY / "prometheus"
DASHBOARD = json.loads(write_dashboard.FILE.read_text())
RULES = yaml.safe_load((PROMETHEUS / "alerts.yml").read_text())["groups"][0]["rules"]


def promtool(*arguments, **options):
    command = [require("promtool"), *arguments]
    result = subprocess.run(command, cwd=PROMETHEUS, capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr


def test_promtool_passes_the_settings_and_rules():
    promtool("check", "config", "--lint-fatal", "prometheus.yml", "host.yml")


def test_each_alert_fires_in_a_unit_test():
    promtool("test", "rules", "alerts.test.yml")
    cases = yaml.safe_load((PROMETHEUS / "alerts.test.yml").read_text())["tests"]
    checks = [check for case in cases for check in case["alert_rule_test"]]
    fired = {check["alertname"] for check in checks if check["exp_alerts"]}
    assert fired == {rule["alert"] for rule in RULES}


@pytest.mark.filterwarnings("ignore::DeprecationWarning:grafana_foundation_sdk")
def test_the_dashboard_is_current_and_fits_grafanas_schema():
    assert json.loads(write_dashboard.text()) == DASHBOARD, "run `make dashboard`"
    assert write_dashboard.importable() == write_dashboard.IMPORTABLE.read_text()
    register_default_plugins()
    # The models leave out any key that the schema does not have.
    assert json.loads(JSONEncoder().encode(Dashboard.from_json(DASHBOARD))) == DASHBOARD


def test_the_served_dashboard_asks_for_its_data_source():
    with serving() as service:
        board = service.get("/grafana.json")
    (asked,) = board["__inputs"]
    users = board["panels"] + board["templating"]["list"]
    assert {user["datasource"]["uid"] for user in users} == {"${" + asked["name"] + "}"}
    assert (asked["type"], asked["pluginId"]) == ("datasource", "prometheus")
    assert "job=" not in json.dumps(board)


def test_the_script_writes_both_dashboards_as_make_runs_it(tmp_path):
    (tmp_path / "service/web").mkdir(parents=True)
    shutil.copytree(DEPLOY / "grafana", tmp_path / "deploy/grafana")
    subprocess.run([sys.executable, "deploy/grafana/write_dashboard.py"], cwd=tmp_path, check=True)
    assert (tmp_path / "service/web/grafana.json").read_text() == write_dashboard.importable()


def test_the_dashboard_uses_the_provisioned_data_source():
    path = DEPLOY / "grafana/provisioning/datasources/prometheus.yml"
    (source,) = yaml.safe_load(path.read_text())["datasources"]
    users = DASHBOARD["panels"] + DASHBOARD["templating"]["list"]
    assert {user["datasource"]["uid"] for user in users} == {source["uid"]}
    scraping = yaml.safe_load((PROMETHEUS / "prometheus.yml").read_text())["global"]
    assert source["jsonData"]["timeInterval"] == scraping["scrape_interval"]


@pytest.fixture
def scraped(tmp_path):
    """A service, its two instance names, and a function that queries their Prometheus."""
    command = [require("prometheus"), "--web.listen-address=127.0.0.1:0"]
    shutil.copytree(PROMETHEUS, tmp_path, dirs_exist_ok=True)
    settings, log = tmp_path / "prometheus.yml", tmp_path / "log"
    command += [f"--config.file={settings}", f"--storage.tsdb.path={tmp_path / 'data'}"]
    with (
        serving(
            "-c",
            DEPLOY / "photonlock.toml",
            "--set",
            "motion.lines=[[50, 1, 0.001]]",
            env={"PHOTONLOCK_TOKEN": "secret"},
        ) as service,
        log.open("w") as output,
    ):
        # Two names for one service stand for two trackers.
        names = [f"{host}:{service.http.base_url.port}" for host in ("127.0.0.1", "localhost")]
        settings.write_text(settings.read_text().replace('["tracker:8000"]', json.dumps(names)))
        process = subprocess.Popen(command, stderr=output)

        def address():
            text = log.read_text()
            assert process.poll() is None, text
            return "ready to receive" in text and re.search(r'Listening on" address=(\S+)', text)

        try:
            url = f"http://{eventually(address)[1]}/api/v1"
            with httpx.Client(base_url=url, trust_env=False) as http:

                def query(expression):
                    answer = http.get("/query", params={"query": expression})
                    assert answer.is_success, answer.text
                    series = answer.json()["data"]["result"]
                    return [one["metric"] for one in series if one["value"][1] != "NaN"]

                yield service, names, query
        finally:
            process.kill()
            process.wait()


def test_prometheus_scrapes_the_service_and_answers_every_query(scraped):
    service, names, query = scraped
    promtool("check", "metrics", input=service.http.get("/metrics").text)
    eventually(lambda: len(query("count_over_time(photonlock_position_pixels[1m]) > 1")) == 4, 90)

    def instances(expression):
        return {labels["instance"] for labels in query(expression)}

    (variable,) = DASHBOARD["templating"]["list"]
    assert instances(re.fullmatch(r"label_values\((.*), instance\)", variable["query"])[1]) == {
        *names
    }
    for target in (target for panel in DASHBOARD["panels"] for target in panel["targets"]):
        for chosen in (names, names[:1]):
            expression = target["expr"].replace("$instance", "|".join(chosen))
            expression = expression.replace("$__rate_interval", "1m")
            assert instances(expression) == set(chosen), expression

    # The rules' unit tests make up their series, so they would not notice a renamed metric.
    for rule in RULES:
        for selector in re.findall(r"(?:photonlock_\w+|\bup\b)(?:\{.*?\})?", rule["expr"]):
            assert query(selector), f"{rule['alert']} reads {selector}"

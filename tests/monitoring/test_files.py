"""The alert rules and dashboards, checked by Prometheus's and Grafana's own tools."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

HERE = Path(__file__).parent
DEPLOY = HERE.parent.parent / "deploy"
DASHBOARDS = sorted((DEPLOY / "grafana" / "dashboards").glob("*.json"))


@pytest.mark.skipif(not shutil.which("promtool"), reason="promtool is not installed")
def test_every_alert_is_tested_and_says_what_to_do():
    tests = DEPLOY / "prometheus" / "tests" / "alerts_test.yaml"
    subprocess.run(["promtool", "test", "rules", tests], check=True)
    for rule in yaml.safe_load((DEPLOY / "prometheus" / "alerts.yaml").read_text())["groups"][0][
        "rules"
    ]:
        assert f"- alertname: {rule['alert']}\n" in tests.read_text()
        assert rule["annotations"]["action"]


def test_the_dashboards_are_what_their_script_writes(tmp_path):
    subprocess.run(
        [sys.executable, DEPLOY / "grafana" / "make_dashboards.py", tmp_path], check=True
    )
    written = {path.name: path.read_text() for path in tmp_path.iterdir()}
    assert written == {path.name: path.read_text() for path in DASHBOARDS}


def schema_errors(folder, dashboards):
    lines = ['import type { Custom, Dashboard, Options } from "./schema";']
    for dashboard in dashboards:
        lines.append(f"({json.dumps(dashboard, indent=1)}) satisfies Dashboard;")
        for panel in dashboard["panels"]:
            lines.append(f"({json.dumps(panel['options'])}) satisfies Options['{panel['type']}'];")
            custom = panel["fieldConfig"]["defaults"].get("custom", {})
            lines.append(f"({json.dumps(custom)}) satisfies Custom;")
    folder.mkdir()
    (folder / "check.ts").write_text("\n".join(lines))
    (folder / "node_modules").symlink_to(HERE / "node_modules")
    shutil.copy(HERE / "schema.ts", folder)
    flags = ["--noEmit", "--strict", "--skipLibCheck", "--module", "preserve"]
    tsc = [HERE / "node_modules" / ".bin" / "tsc", *flags, "check.ts"]
    done = subprocess.run(tsc, cwd=folder, capture_output=True, text=True)
    return done.returncode and done.stdout + done.stderr


@pytest.mark.skipif(
    not (HERE / "node_modules").exists(), reason="run `npm install --prefix tests/monitoring`"
)
def test_the_dashboards_fit_grafanas_schema(tmp_path):
    dashboards = [json.loads(path.read_text()) for path in DASHBOARDS]
    assert not schema_errors(tmp_path / "sound", dashboards)
    dashboards[0]["panels"][0]["gridPos"]["width"] = 4
    dashboards[0]["panels"][-1]["options"]["tooltip"]["mode"] = "several"
    errors = schema_errors(tmp_path / "spoilt", dashboards[:1])
    assert "width" in errors and "several" in errors

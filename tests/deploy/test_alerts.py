"""The alert rules, their unit tests and their runbook."""

import re

import pytest
from typer.main import get_command

from streamer.cli import app
from tests.deploy.files import DEPLOY, ROOT, alert_rules, complaints, read

UNIT_TESTS = sorted((DEPLOY / "prometheus/tests").glob("*.yml"))
RUNBOOK = ROOT / "docs/runbook.md"


def test_prometheus_accepts_its_configuration_and_the_rules(tool):
    assert not complaints(tool("promtool"), "check", "config", DEPLOY / "prometheus/prometheus.yml")


@pytest.mark.parametrize("path", UNIT_TESTS, ids=lambda path: path.stem)
def test_the_rules_pass_their_unit_tests(tool, path):
    assert not complaints(tool("promtool"), "test", "rules", path)


def test_each_alert_has_a_test_in_which_it_fires_and_one_in_which_it_never_does():
    firing, quiet = set(), set()
    for test in (test for path in UNIT_TESTS for test in read(path)["tests"]):
        fired = {check["alertname"] for check in test["alert_rule_test"] if check["exp_alerts"]}
        firing |= fired
        quiet |= {check["alertname"] for check in test["alert_rule_test"]} - fired
    assert firing == quiet == {rule["alert"] for rule in alert_rules()}


def test_each_alert_points_to_its_own_entry_in_the_runbook():
    entries = re.findall(r"^### (\w+)$", RUNBOOK.read_text(), re.MULTILINE)
    links = {rule["alert"]: rule["annotations"]["runbook"] for rule in alert_rules()}
    assert links == {entry: f"docs/runbook.md#{entry.lower()}" for entry in entries}


def test_the_runbook_uses_only_commands_and_options_that_exist():
    commands = get_command(app).commands
    uses = re.findall(r"(?:^|`)streamer ([a-z-]+)([^`|\n]*)", RUNBOOK.read_text(), re.MULTILINE)
    assert uses
    for name, arguments in uses:
        known = {option for parameter in commands[name].params for option in parameter.opts}
        assert set(re.findall(r"--[a-z-]+", arguments)) <= known, name

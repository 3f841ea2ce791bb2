"""What can be checked of the image and the compose file without a Docker engine."""

import json
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import typer
from packaging.requirements import Requirement
from ruamel.yaml import YAML

from mtl_search.cli.main import app
from mtl_search.spec.loading import load_study

ROOT = Path(__file__).parents[2]
DOCKERFILE = ROOT / "docker" / "Dockerfile"
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())


def instructions(name):
    return re.findall(rf"^{name} (.*)", DOCKERFILE.read_text().replace("\\\n", ""), re.MULTILINE)


@pytest.fixture
def services():
    """With every variable at its default."""
    text = re.sub(r"\$\{\w+:-(.*?)\}", r"\1", (ROOT / "docker" / "compose.yaml").read_text())
    return YAML(typ="safe").load(text)["services"]


def test_hadolint_finds_nothing():
    hadolint = Path(sys.executable).with_name("hadolint")
    done = subprocess.run(
        [hadolint, "--failure-threshold", "style", DOCKERFILE], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_build_gets_all_that_the_wheel_is_made_from_and_nothing_else():
    wheel = PROJECT["tool"]["hatch"]["build"]["targets"]["wheel"]
    project = PROJECT["project"]
    needed = {
        "pyproject.toml",
        project["readme"],
        *project["license-files"],
        *wheel["packages"],
        *wheel["force-include"],
    }
    assert {
        name for line in instructions("COPY") if "--from" not in line for name in line.split()[:-1]
    } == needed
    rules = (ROOT / ".dockerignore").read_text().splitlines()
    assert {rule[1:] for rule in rules[rules.index("*") :] if rule.startswith("!")} == needed


def test_installs_extras_that_exist_and_a_torch_that_the_package_keeps():
    extras = re.search(r'"\.\[(.*)\]"', " ".join(instructions("RUN")))[1].split(",")
    assert set(extras) <= PROJECT["project"]["optional-dependencies"].keys()
    arguments = dict(line.split("=") for line in instructions("ARG"))
    required = {each.name: each.specifier for each in map(Requirement, PROJECT["project"]["dependencies"])}
    assert arguments["TORCH_VERSION"] in required["torch"]
    assert arguments["TORCHVISION_VERSION"] in required["torchvision"]


def test_runs_as_no_root_and_with_no_shell_to_swallow_a_signal():
    assert int(instructions("USER")[-1].partition(":")[0]) > 0
    assert json.loads(instructions("ENTRYPOINT")[-1]) == ["tini", "--", *PROJECT["project"]["scripts"]]


def test_both_services_are_valid_commands_on_one_folder_of_one_volume(services):
    def parsed(service):
        name, *arguments = services[service]["command"]
        return typer.main.get_command(app).commands[name].make_context(name, arguments).params

    search, dashboard = parsed("search"), parsed("dashboard")
    assert load_study(search["study"]).study.name == "digits"
    assert str(search["out"]) == str(dashboard["folder"])
    for service in services.values():
        assert f"runs:{Path(search['out']).parent}" in service["volumes"]
    published = [port for service in services.values() for port in service.get("ports", ())]
    assert published == [f"127.0.0.1:8080:{dashboard['port']}"]

"""What can be checked of the image, Compose, Kubernetes and systemd files without running them."""

import json
import re
import tomllib

import kubernetes_validate
import pytest

from streamer.config.file import load_config
from tests.deploy.files import DEPLOY, ROOT, complaints, read
from tests.support.pipeline import COMMAND

DOCKERFILE = (DEPLOY / "Dockerfile").read_text()
IMAGE_ENV = dict(re.findall(r"\b((?:STREAMER|NUMBA)_\w+)=(\S+)", DOCKERFILE))
SERVICES = read("compose.yaml")["services"]
POD = read("kubernetes/base/deployment.yaml")["spec"]["template"]
OLDEST_KUBERNETES = "1.30"


@pytest.fixture
def in_image(monkeypatch):
    for name, value in IMAGE_ENV.items():
        monkeypatch.setenv(name, value)


def mounts(service):
    """What is mounted, by where."""
    return {volume.split(":")[1]: volume.split(":")[0] for volume in service.get("volumes", [])}


def port_of(config):
    return int(config.http.listen.rpartition(":")[2])


def test_the_dockerfile_passes_hadolint(tool):
    assert not complaints(tool("hadolint"), DEPLOY / "Dockerfile")


def test_the_image_is_built_from_every_package():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    packages = project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    wanted = {"pyproject.toml", project["project"]["readme"], *packages}
    copied = " ".join(re.findall(r"^COPY (?!--)(.+) \S+$", DOCKERFILE, re.MULTILINE)).split()
    let_in = re.findall(r"^!(.+)$", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
    assert set(copied) == set(let_in) == wanted


def test_the_compose_file_follows_the_specification(tool):
    schema = "--builtin-schema=vendor.compose-spec"
    assert not complaints(tool("check-jsonschema"), schema, DEPLOY / "compose.yaml")


def test_compose_publishes_ports_on_loopback_only():
    ports = [port for service in SERVICES.values() for port in service.get("ports", [])]
    assert {port.split(":")[0] for port in ports} == {"127.0.0.1"}


def test_compose_mounts_only_what_exists():
    volumes = read("compose.yaml")["volumes"]
    for source in (source for service in SERVICES.values() for source in mounts(service).values()):
        assert (DEPLOY / source).exists() if source.startswith("./") else source in volumes


def test_the_compose_pipeline_finds_its_servers_and_topics_and_is_scraped(in_image):
    config = load_config(DEPLOY / "streamer.toml")
    listeners = SERVICES["kafka"]["environment"]["KAFKA_ADVERTISED_LISTENERS"].split(",")
    assert f"INSIDE://{config.kafka.bootstrap_servers}" in listeners
    created = re.search(r"for topic in (.+);", SERVICES["topics"]["command"][0])[1].split()
    assert {source.topic for source in config.sources.values()} == set(created)
    (job,) = read("prometheus/prometheus.yml")["scrape_configs"]
    assert job["static_configs"] == [{"targets": [f"streamer:{port_of(config)}"]}]
    assert IMAGE_ENV["NUMBA_CACHE_DIR"] in mounts(SERVICES["streamer"])


def test_grafana_is_pointed_at_the_dashboard_whose_panels_do_not_overlap():
    (provider,) = read("grafana/provisioning/dashboards/streamer.yaml")["providers"]
    folder = DEPLOY / mounts(SERVICES["grafana"])[provider["options"]["path"]]
    places = [p["gridPos"] for p in json.loads((folder / "streamer.json").read_text())["panels"]]
    cells = [
        (place["x"] + x, place["y"] + y)
        for place in places
        for x in range(place["w"])
        for y in range(place["h"])
    ]
    assert len(set(cells)) == len(cells) and max(cells)[0] < 24


@pytest.mark.parametrize("name", ["deployment", "disruption-budget", "service"])
def test_kubernetes_objects_follow_their_schemas(name):
    manifest = read(f"kubernetes/base/{name}.yaml")
    assert kubernetes_validate.validate(manifest, OLDEST_KUBERNETES, strict=True)


@pytest.mark.parametrize("name", ["base", "autoscaled"])
def test_a_kustomization_names_every_file_beside_it(name):
    folder, listed = DEPLOY / "kubernetes" / name, read(f"kubernetes/{name}/kustomization.yaml")
    named = {"kustomization.yaml", *listed["resources"]} - {"../base"}
    named |= {patch["path"] for patch in listed.get("patches", [])}
    named |= {file for made in listed.get("configMapGenerator", []) for file in made["files"]}
    assert named == {path.name for path in folder.iterdir()}


def test_the_pod_suits_the_image_and_is_found_by_its_selectors(in_image):
    (container,), labels = POD["spec"]["containers"], POD["metadata"]["labels"]
    config = load_config(DEPLOY / "kubernetes/base/streamer.toml")
    assert container["ports"] == [{"name": "http", "containerPort": port_of(config)}]
    assert f"\nUSER {POD['spec']['securityContext']['runAsUser']}:" in DOCKERFILE
    assert IMAGE_ENV["NUMBA_CACHE_DIR"] in [m["mountPath"] for m in container["volumeMounts"]]
    service, budget, monitor = (
        read(f"kubernetes/base/{name}.yaml")["spec"]
        for name in ("service", "disruption-budget", "pod-monitor")
    )
    assert service["selector"] == labels
    assert budget["selector"] == monitor["selector"] == {"matchLabels": labels}
    assert labels[monitor["jobLabel"]].startswith("streamer")


def test_the_scaler_watches_the_group_and_topics_of_a_pipeline_that_can_be_spread(monkeypatch):
    patch = read("kubernetes/autoscaled/by-key.yaml")
    for variable in patch["spec"]["template"]["spec"]["containers"][0]["env"]:
        monkeypatch.setenv(variable["name"], variable["value"])
    config = load_config(DEPLOY / "kubernetes/base/streamer.toml")
    triggers = read("kubernetes/autoscaled/scaled-object.yaml")["spec"]["triggers"]
    watched = {(t["metadata"]["consumerGroup"], t["metadata"]["topic"]) for t in triggers}
    assert config.by_key and watched == {(config.name, s.topic) for s in config.sources.values()}


def test_systemd_accepts_every_line_of_the_unit(tool, tmp_path):
    unit = (DEPLOY / "streamer.service").read_text()
    path = tmp_path / "streamer.service"
    path.write_text(unit.replace("/opt/streamer/bin/streamer", str(COMMAND)))
    # Without this option, an unknown setting is only a warning.
    assert not complaints(tool("systemd-analyze"), "verify", "--recursive-errors=no", path)

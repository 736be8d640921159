"""The manifests as kustomize builds them, and their processes run without a cluster."""

import contextlib
import shutil
import sys

import pytest
import yaml

from rangefeed.config import loader
from tests.support.deployment import DEPLOY, DeployedMosquitto, output_of
from tests.support.needs import ROOT
from tests.support.peers import Daemon, Process, send
from tests.support.streams import cut, flight, transport
from tests.support.subscribers import assert_true_centres, printed_frames


@pytest.fixture(scope="module")
def built():
    return output_of("kubectl", "kustomize", DEPLOY / "kubernetes")


def find(built, kind, name):
    (found,) = (
        resource
        for resource in yaml.safe_load_all(built)
        if (resource["kind"], resource["metadata"]["name"]) == (kind, name)
    )
    return found


def pod_configs(built, folder):
    """By pod name, what its daemon loads from the mounted files and its environment."""
    daemons = find(built, "StatefulSet", "rangefeed")["spec"]
    pod = daemons["template"]["spec"]
    (container,), (volume,) = pod["containers"], pod["volumes"]
    for name, text in find(built, "ConfigMap", volume["configMap"]["name"])["data"].items():
        (folder / name).write_text(text)
    mount = next(m["mountPath"] for m in container["volumeMounts"] if m["name"] == volume["name"])
    configs = {}
    for name in (f"rangefeed-{index}" for index in range(daemons["replicas"])):
        with pytest.MonkeyPatch.context() as patch:
            for variable in container["env"]:
                value = variable.get("value", name).replace("$(RANGEFEED_INSTANCE)", name)
                patch.setenv(variable["name"], value.replace(mount, str(folder)))
            assert loader.unknown_variables() == []
            configs[name] = loader.load()
    assert len(list(folder.iterdir())) == len(configs), "a shard has no pod"
    return configs


def test_every_resource_follows_its_schema(built, tmp_path):
    (tmp_path / "built.yaml").write_text(built)
    report = output_of("kubernetes-validate", "--strict", tmp_path / "built.yaml")
    # It only warns of a kind that it does not know.
    assert report.count(" passed ") == len(list(yaml.safe_load_all(built)))


def test_each_source_has_one_pod_and_a_port_that_leads_there(built, tmp_path):
    configs = pod_configs(built, tmp_path)
    names = [name for config in configs.values() for name in config.sources]
    assert len(set(names)) == len(names)
    for pod, config in configs.items():
        feed = find(built, "Service", pod.replace("rangefeed", "feed"))["spec"]
        assert feed["selector"] == {"statefulset.kubernetes.io/pod-name": pod}
        assert {(port["protocol"], port["port"]) for port in feed["ports"]} == {
            ("UDP", source.url.address.port) for source in config.sources.values()
        }
        (port,) = find(built, "Service", config.broker.address.host)["spec"]["ports"]
        assert port["port"] == config.broker.address.port
        assert config.instance == pod


def test_a_new_aircraft_changes_only_a_file_that_the_running_pod_watches(built, tmp_path):
    changed = shutil.copytree(DEPLOY, tmp_path / "deploy") / "kubernetes"
    with (changed / "shards/rangefeed-0.toml").open("a") as shard:
        shard.write('uav5 = "udp://0.0.0.0:15005"\n')
    rebuilt = output_of("kubectl", "kustomize", changed)
    daemons = find(built, "StatefulSet", "rangefeed")
    assert find(rebuilt, "StatefulSet", "rangefeed") == daemons
    assert "uav5" in find(rebuilt, "ConfigMap", "shards")["data"]["rangefeed-0.toml"]
    (container,) = daemons["spec"]["template"]["spec"]["containers"]
    assert "--watch-config" in container["args"]
    assert not any("subPath" in mount for mount in container["volumeMounts"])  # never renewed


def test_two_daemons_and_two_consumers_share_the_frames(built, tmp_path_factory):
    configs = pod_configs(built, tmp_path_factory.mktemp("shards"))
    deployment = find(built, "Deployment", "consumer")["spec"]
    topic = deployment["template"]["spec"]["containers"][0]["args"][-1]
    with contextlib.ExitStack() as stack:
        broker = stack.enter_context(DeployedMosquitto(tmp_path_factory.mktemp("broker")))
        command = [sys.executable, ROOT / "examples/subscriber.py", "127.0.0.1", broker.port, topic]
        consumers = [stack.enter_context(Process(command)) for _ in range(deployment["replicas"])]
        ports = {}
        for pod, config in configs.items():
            daemon = Daemon(broker.url, "--set", f"instance={pod}", sources=config.sources)
            stack.enter_context(daemon).ready()
            ports |= {source: daemon.port(source) for source in config.sources}
        for consumer in consumers:
            consumer.logged("subscribed")
        for port in ports.values():
            send(port, cut(transport(flight(10))))
        assert_true_centres(consumers, ports, 10)
    assert len(configs) == 2
    assert [len(printed_frames(consumer)) for consumer in consumers] == [20, 20]

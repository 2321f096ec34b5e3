import base64
import json
import os
import re
import subprocess
from contextlib import ExitStack

import pytest
import yaml
from grpc_health.v1 import health_pb2, health_pb2_grpc
from kubernetes.utils import parse_quantity

import halolith
from halolith.contract.channel import open_channel
from halolith.version import __version__
from halolith_services.runtime.cache_folder import cache_folder
from tests.deployment.charts import CHART, helm, matched, named, pods, render, selected
from tests.support import (
    HALOLITH,
    ROOT,
    free_address,
    region_of,
    require_restricted,
    require_valid_manifests,
    started,
    tool,
)

EVERYTHING = {
    "image": {"pullSecrets": ["pull"]},
    "security": {"tls": {"secretName": "own-tls", "mutual": True}, "token": {"secretName": "own-token"}},
    "tiling": {
        "store": {"url": "s3://bucket/jobs", "envSecretName": "aws"},
        "workers": {"replicas": 3},
        "service": {"type": "LoadBalancer", "annotations": {"a": "b"}},
    },
    "models": [
        {"name": "a-name-of-24-characters0", "weightsClaim": "weights", "gpus": 1, "autoscaling": {"enabled": True}}
    ],
    "serviceMonitor": {"enabled": True, "labels": {"release": "prometheus"}},
    "batch": {"subjects": [{"kind": "Group", "name": "litho", "apiGroup": "rbac.authorization.k8s.io"}]},
}
INSECURE = {"security": {"tls": {"enabled": False}, "token": {"enabled": False}, "insecure": True}}
VALUES = {path.name: yaml.safe_load(path.read_text()) for path in CHART.glob("values*.yaml")}
VALUES |= {"everything": EVERYTHING, "insecure": INSECURE}


@pytest.mark.parametrize("name", sorted(VALUES))
def test_every_values_file_lints_and_renders_valid_manifests(name, tmp_path):
    linted = helm("lint", "--strict", CHART, values=VALUES[name])
    assert linted.returncode == 0, linted.stdout
    require_valid_manifests(yaml.safe_dump_all(render(VALUES[name])), tmp_path)


@pytest.mark.parametrize("name", sorted(VALUES))
def test_the_objects_fit_together(name):
    objects = render(VALUES[name], release="a-release-name-that-is-as-long-as-helm-allows-it-to-b")
    assert len({(one["kind"], one["metadata"]["name"]) for one in objects}) == len(objects)
    for one in objects:
        assert re.fullmatch("[a-z]([-a-z0-9]{0,61}[a-z0-9])?", one["metadata"]["name"])
        assert all(len(value) <= 63 for value in one["metadata"]["labels"].values())

    known = {one["metadata"]["name"] for one in objects} | {"own-tls", "own-token", "weights"}
    for pod in pods(objects).values():
        require_restricted(pod["spec"])
        sources = [
            source for volume in pod["spec"]["volumes"] for source in volume.values() if isinstance(source, dict)
        ]
        wanted = {source[key] for source in sources for key in ("secretName", "claimName", "name") if key in source}
        assert wanted | {pod["spec"]["serviceAccountName"]} <= known

    services = named(objects, "Service")
    for own, deployment in named(objects, "Deployment").items():
        budget = named(objects, "PodDisruptionBudget")[own]
        for labels in (
            deployment["spec"]["selector"]["matchLabels"],
            budget["spec"]["selector"]["matchLabels"],
            services[own]["spec"]["selector"],
        ):
            assert selected(objects, labels) == {own}
        pod = deployment["spec"]["template"]["spec"]
        (container,) = pod["containers"]
        flags = dict(argument.partition("=")[::2] for argument in container["args"])
        ports = {port["name"]: port["containerPort"] for port in container["ports"]}
        assert flags["--listen"].endswith(f":{ports[services[own]['spec']['ports'][0]['targetPort']]}")
        for probe in ("startupProbe", "readinessProbe", "livenessProbe"):
            assert flags["--health-listen"].endswith(f":{container[probe]['grpc']['port']}")
        assert pod["terminationGracePeriodSeconds"] > float(flags["--grace-s"])
        assert ("replicas" in deployment["spec"]) != (own in named(objects, "HorizontalPodAutoscaler"))
        if container["name"] == "tiling":
            called = {
                match[1] for argument in container["args"] if (match := re.search(r"=(.*)\.fab\.svc:50051", argument))
            }
            assert called == named(objects, "Deployment").keys() - {own}
        if container["name"] in ("inference", "worker"):
            assert services[own]["spec"]["clusterIP"] == "None"


def test_each_model_gets_its_own_gpu_pods_unless_it_asks_for_none():
    found = {
        name.partition("inference-")[2]: pod["spec"] for name, pod in pods(render(VALUES["values-gpu.yaml"])).items()
    }
    on_gpu, on_cpu = found["neural-ilt"], found["rule-based-opc"]
    assert on_gpu["containers"][0]["resources"]["limits"]["nvidia.com/gpu"] == 1
    assert on_gpu["containers"][0]["image"] == f"halolith/inference-cuda:{__version__}"
    assert {"--model=neural-ilt", "--device=cuda"} <= set(on_gpu["containers"][0]["args"])
    assert [toleration["key"] for toleration in on_gpu["tolerations"]] == ["nvidia.com/gpu"]
    assert on_gpu["runtimeClassName"] == "nvidia" and on_gpu["nodeSelector"]
    assert not re.search("nvidia|cuda", json.dumps(on_cpu))


def test_the_gpus_get_workers_which_stay_by_the_tilers_volume_unless_the_store_is_shared():
    objects = render(values := VALUES["values-gpu.yaml"])
    worker, tiler = (pods(objects)[f"litho-halolith-{name}"]["spec"] for name in ("worker", "tiling"))
    (term,) = worker["affinity"]["podAffinity"]["requiredDuringSchedulingIgnoredDuringExecution"]
    assert matched(objects, term["labelSelector"]) == {"litho-halolith-tiling"}
    assert worker["volumes"][-1] == tiler["volumes"][-1]
    shared = values | {"tiling": values["tiling"] | {"store": {"url": "s3://bucket/jobs"}}}
    assert not any("affinity" in pod["spec"] for pod in pods(render(shared)).values())


def test_a_new_tiler_joins_the_workers_that_hold_its_volume_and_a_drain_moves_them_all():
    objects = render(VALUES["values-gpu.yaml"])
    affinity = pods(objects)["litho-halolith-tiling"]["spec"]["affinity"]
    (term,) = affinity["podAffinity"]["requiredDuringSchedulingIgnoredDuringExecution"]
    # The scheduler lets the first of such pods go anywhere only if the term matches that pod itself.
    assert matched(objects, term["labelSelector"]) == {"litho-halolith-tiling", "litho-halolith-worker"}
    assert named(objects, "PodDisruptionBudget")["litho-halolith-worker"]["spec"]["maxUnavailable"] == "100%"


def test_an_old_pod_serves_until_its_successor_is_ready_unless_that_needs_what_it_holds():
    def stopped_first(values):
        strategies = {name: one["spec"]["strategy"] for name, one in named(render(values), "Deployment").items()}
        rolling = {name: one["rollingUpdate"] for name, one in strategies.items() if "rollingUpdate" in one}
        return {name.rpartition("-")[2] for name, one in rolling.items() if one["maxUnavailable"]}

    models = [{"name": "cpu"}, {"name": "gpu", "gpus": 1}, {"name": "disk", "weightsClaim": "weights"}]
    assert stopped_first({"models": models}) == {"gpu", "disk"}
    assert stopped_first({"tiling": {"workers": {"replicas": 1, "besideTiler": True}}}) == {"worker"}
    assert stopped_first({"models": [{"name": "cpu", "rollingUpdate": {"maxUnavailable": 1}}]}) == {"cpu"}


@pytest.mark.parametrize("name", [*sorted(VALUES), "large requests"])
def test_every_pod_has_the_limits_that_a_quota_asks_for(name):
    large = {"tiling": {"resources": {"requests": {"cpu": 16}}}, "halo": {"resources": {"requests": {"cpu": "1500m"}}}}
    for pod in pods(render(VALUES.get(name, large))).values():
        resources = pod["spec"]["containers"][0]["resources"]
        for kind in ("cpu", "memory"):
            assert parse_quantity(resources["limits"][kind]) >= parse_quantity(resources["requests"][kind])


def test_the_trial_values_fit_two_cpus_even_during_an_upgrade():
    objects = render(VALUES["values-trial.yaml"])
    for one in named(objects, "Deployment").values():
        assert one["spec"]["replicas"] == 1 and not one["spec"]["strategy"].get("rollingUpdate", {}).get("maxSurge")
    resources = [pod["spec"]["containers"][0]["resources"] for pod in pods(objects).values()]
    for bound, kind, most in [("requests", "cpu", "1"), ("limits", "cpu", "2"), ("limits", "memory", "4Gi")]:
        assert sum(parse_quantity(one[bound][kind]) for one in resources) <= parse_quantity(most)


def test_what_a_cluster_asks_for_reaches_every_pod_and_a_component_may_differ(tmp_path):
    zone = {"matchExpressions": [{"key": "zone", "operator": "In", "values": ["a"]}]}
    for_all = {
        "podLabels": {"team": "litho", "tier": "any"},
        "podAnnotations": {"mesh": "off"},
        "extraEnv": [{"name": "HALOLITH_CACHE_DIR", "value": "/tmp/other"}, {"name": "REGION", "value": "a"}],
        "extraEnvFrom": [{"configMapRef": {"name": "site"}}],
        "affinity": {"nodeAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": [zone]}}},
        "priorityClassName": "night",
        "podSecurityContext": {"runAsNonRoot": True},
        "securityContext": {"allowPrivilegeEscalation": False},
    }
    own = {"podLabels": {"tier": "gpu"}, "extraEnv": [{"name": "REGION", "value": "b"}], "priorityClassName": "day"}
    objects = render(
        for_all
        | {
            "serviceAccount": {"annotations": {"eks.amazonaws.com/role-arn": "litho"}},
            "tiling": {"workers": {"replicas": 1, "besideTiler": True}, "store": {"envSecretName": "aws"}},
            "models": [{"name": "own", **own}, {"name": "plain"}],
        }
    )
    require_valid_manifests(yaml.safe_dump_all(objects), tmp_path)
    (account,) = named(objects, "ServiceAccount").values()
    assert account["metadata"]["annotations"] == {"eks.amazonaws.com/role-arn": "litho"}
    assert len(pods(objects)) == 6
    for name, pod in pods(objects).items():
        labels, spec, (container,) = pod["metadata"]["labels"], pod["spec"], pod["spec"]["containers"]
        differing = labels["tier"], container["env"][1]["value"], spec["priorityClassName"]
        assert differing == (("gpu", "b", "day") if name.endswith("own") else ("any", "a", "night"))
        assert labels["team"] == "litho" and pod["metadata"]["annotations"]["mesh"] == "off"
        assert len(container["env"]) == 2 and container["env"][0] == for_all["extraEnv"][0]
        assert spec["affinity"]["nodeAffinity"] == for_all["affinity"]["nodeAffinity"]
        assert spec["securityContext"] == for_all["podSecurityContext"]
        assert container["securityContext"] == for_all["securityContext"]
        shares_volume = name.endswith(("tiling", "worker"))
        assert container["envFrom"] == [{"secretRef": {"name": "aws"}}] * shares_volume + for_all["extraEnvFrom"]
        assert ("podAffinity" in spec["affinity"]) == shares_volume


def test_only_the_tiler_and_its_workers_may_call_the_backends_and_no_pod_has_rights():
    objects = render(EVERYTHING)
    policy = named(objects, "NetworkPolicy")["litho-halolith-backends"]["spec"]
    callers = next(rule["from"] for rule in policy["ingress"] if rule["ports"] == [{"port": 50051}])
    assert [selected(objects, one["podSelector"]["matchLabels"]) for one in callers] == [
        {"litho-halolith-tiling"},
        {"litho-halolith-worker"},
    ]
    to_workers = named(objects, "NetworkPolicy")["litho-halolith-worker"]["spec"]["ingress"][0]
    assert to_workers["from"] == callers[:1]
    assert "Egress" in policy["policyTypes"] and "egress" not in policy
    assert [binding["subjects"] for binding in named(objects, "RoleBinding").values()] == [
        EVERYTHING["batch"]["subjects"]
    ]
    (role,) = named(objects, "Role").values()
    assert any("events" in rule["resources"] and rule["verbs"] == ["list"] for rule in role["rules"])
    assert not named(render({}), "Role")


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"security": {"tls": {"enabled": False}}}, "security.insecure"),
        ({"security": {"token": {"enabled": False}}}, "security.insecure"),
        ({"tiling": {"workers": {"replicas": 2}}}, "share the job folder"),
        ({"halo": {"podLabels": {"app.kubernetes.io/name": "mine"}}}, "leave it out"),
        ({"fullnameOverride": "7nm"}, "fullnameOverride"),
        ({"models": []}, "models"),
        ({"models": [{"name": "Bad_Name"}]}, "name"),
        ({"models": [{"name": "openilt"}, {"name": "openilt"}]}, "listed twice"),
        ({"models": [{"name": "openilt", "gpu": 1}]}, "gpu"),
        ({"halo": {"resources": {"limits": {"memory": "1GB"}}}}, "memory"),
    ],
)
def test_bad_values_are_refused(values, cause):
    done = helm("template", CHART, values=values)
    assert done.returncode != 0
    assert cause in done.stderr


def test_the_dockerfile_is_clean_and_has_a_target_for_every_image():
    subprocess.run([tool("hadolint"), ROOT / "Dockerfile"], check=True)
    images = {pod["spec"]["containers"][0]["image"] for pod in pods(render(VALUES["values-gpu.yaml"])).values()}
    targets = re.findall("FROM runtime AS (.*)", (ROOT / "Dockerfile").read_text())
    assert images == {f"halolith/{target}:{__version__}" for target in targets}


def test_every_image_imports_its_service_as_it_is_built_and_the_gpus_can_find_a_driver():
    stages = dict(re.findall(r"FROM \S+ AS (\S+)\n((?:.+\n)*)", (ROOT / "Dockerfile").read_text()))
    assert "libexpat1" in stages["runtime"]
    for target in ("tiling", "inference-cpu", "inference-cuda"):
        assert re.search("RUN python -c .*halolith_services.tiling.service", stages[target])
    assert "LD_LIBRARY_PATH=/usr/local/nvidia/lib64" in stages["inference-cuda"]
    assert "${CUDA_TORCH_SOURCES}" in stages["build-inference-cuda"]


class Cluster:
    """Stands in for the kubelet and DNS: volumes become folders, and Services become loopback ports."""

    def __init__(self, objects, folder):
        self.objects, self.folder = objects, folder
        self.addresses = {f"{name}.fab.svc:50051": free_address() for name in named(objects, "Service")}
        self.health = {}

    def command(self, name):
        pod = pods(self.objects)[name]["spec"]
        (container,) = pod["containers"]
        assert container["command"] == ["halolith"]
        self.health[name] = free_address()
        places = self.addresses | {
            "0.0.0.0:50051": self.addresses.get(f"{name}.fab.svc:50051"),
            "0.0.0.0:8081": self.health[name],
            "0.0.0.0:9090": free_address(),
        }
        for mount, volume in zip(container["volumeMounts"], pod["volumes"], strict=True):
            places[mount["mountPath"]] = str(
                self._filled(
                    self.folder / volume.get("persistentVolumeClaim", {}).get("claimName", name) / mount["name"], volume
                )
            )

        def local(text):
            return re.sub("|".join(map(re.escape, places)), lambda match: places[match[0]], text)

        arguments = [*HALOLITH, *map(local, container["args"])]
        assert not re.search(r"0\.0\.0\.0|\.svc", " ".join(arguments))
        return arguments, os.environ | {one["name"]: local(one["value"]) for one in container.get("env", ())}

    def _filled(self, folder, volume):
        folder.mkdir(parents=True, exist_ok=True)
        if "emptyDir" in volume and not (folder / "cache").exists():  # each pod would compile for itself
            (folder / "cache").symlink_to(cache_folder())
            cache_folder().mkdir(exist_ok=True)
        if secret := volume.get("secret"):
            for key, value in named(self.objects, "Secret")[secret["secretName"]]["data"].items():
                (folder / key).write_bytes(base64.b64decode(value))
        if config_map := volume.get("configMap"):
            for key, value in named(self.objects, "ConfigMap")[config_map["name"]]["data"].items():
                (folder / key).write_text(value)
        return folder


WITH_WORKERS = {
    "security": {"tls": {"mutual": True}},
    "tiling": {"workers": {"replicas": 1}, "store": {"existingClaim": "jobs"}},
}


@pytest.mark.parametrize("values", [WITH_WORKERS, INSECURE], ids=["mutual TLS and workers", "insecure"])
def test_the_rendered_commands_serve_and_the_charts_own_test_passes(values, tmp_path):
    cluster = Cluster(render(values | {"models": [{"name": "multiscale-ilt"}, {"name": "rule-based-opc"}]}), tmp_path)
    with ExitStack() as stack:
        for name in named(cluster.objects, "Deployment"):
            arguments, environment = cluster.command(name)
            stack.enter_context(started(arguments, env=environment))
            with open_channel(cluster.health[name]) as probe:
                answer = health_pb2_grpc.HealthStub(probe).Check(health_pb2.HealthCheckRequest())
            assert answer.status == health_pb2.HealthCheckResponse.SERVING
        arguments, environment = cluster.command("litho-halolith-test")
        mask = tmp_path / "litho-halolith-test/tmp/mask.gds"
        subprocess.run([*arguments, "--model", "rule-based-opc"], env=environment, check=True)
        by_rules = region_of(mask)
        subprocess.run(arguments, env=environment, check=True)
    assert region_of(mask).count() > by_rules.count() > 0
    assert (
        mask.read_bytes() == halolith.optimize(CHART / "files/layout.glp", tmp_path / "embedded.gds").path.read_bytes()
    )

import json
import os
import re

import fsspec
import pytest
import yaml

from halolith import Layout, Options
from halolith.batch import cluster
from tests.deployment.kubernetes_api import kubernetes_api
from tests.forking import Forked
from tests.process.test_nodes import NODE_FILE
from tests.support import require_restricted, require_valid_manifests, run, scattered_boxes, wait_until, write_layout

ON_VOLUME = [
    "/data/in.gds",
    "-o",
    "/data/out.gds",
    "--job-dir",
    "/data/jobs",
    "--claim",
    "shared",
    "--image",
    "halolith/inference-cpu:1",
]


@pytest.fixture
def api(tmp_path):
    with kubernetes_api(tmp_path) as server:
        server.batch = lambda *arguments, status=0: run(
            "batch", *arguments, "--kubeconfig", server.kubeconfig, status=status
        )
        yield server


@pytest.fixture
def volume(tmp_path):
    """Shared storage: its root, its filesystem, the flags that reach it, and the environment that opens it."""
    return str(tmp_path), fsspec.filesystem("file"), ["--claim", "shared", "--mount", tmp_path], {}


@pytest.mark.parametrize("storage", ["volume", "bucket"])
def test_the_submitted_pods_give_the_embedded_mask_though_one_is_killed(api, client, request, tmp_path, storage):
    root, filesystem, flags, secret = request.getfixturevalue(storage)
    layout = write_layout(tmp_path / "wires.gds", scattered_boxes(70, 2400))
    (node := tmp_path / "node.toml").write_text("optical_radius_nm = 800\n" + NODE_FILE)
    filesystem.pipe({f"{root}/in.gds": layout.read_bytes(), f"{root}/node.toml": node.read_bytes()})
    flags += ["-o", f"{root}/out.oas", "--job-dir", f"{root}/jobs", "--image", "any", "--shards", 2, "--name", "run"]
    api.batch(
        "submit",
        f"{root}/in.gds",
        *flags,
        "--node",
        f"{root}/node.toml",
        "--layer",
        "11/0",
        "--tile-size",
        72,
        "--set",
        "effort=fast",
    )
    (container,) = api.jobs["run"]["spec"]["template"]["spec"]["containers"]

    def pod(index):
        environment = os.environ | secret | {"JOB_COMPLETION_INDEX": str(index)}
        return Forked(container["args"], env=environment)

    def finished(index):
        with pod(index) as process:
            return process.stdout.read()

    def tiles():
        return [path for path in filesystem.find(f"{root}/jobs/tiles") if not path.endswith(".partial")]

    with pod(1) as doomed:
        wait_until(tiles)
        doomed.kill()
    early = len(tiles())
    assert "wrote" not in finished(0)
    assert not filesystem.exists(f"{root}/out.oas")
    assert int(re.search(r"(\d+) reused", finished(1))[1]) >= early

    options = Options(node=node, tile_size=72, settings={"effort": "fast"})
    assert (
        filesystem.cat(f"{root}/out.oas")
        == client.optimize(Layout(layout), tmp_path / "own.oas", options).path.read_bytes()
    )


def test_status_logs_and_cancel_go_through_the_api(api):
    name = json.loads(api.batch("submit", *ON_VOLUME, "--shards", 3, "--json").stdout)["name"]
    assert "pending: 0 of 3" in api.batch("status", name).stdout
    api.jobs[name]["status"] = {"succeeded": 3, "conditions": [{"type": "Complete", "status": "True"}]}
    assert "the mask is at /data/out.gds" in api.batch("status", name).stdout
    api.jobs[name]["status"] = {
        "failedIndexes": "1",
        "conditions": [{"type": "Failed", "status": "True", "message": "gave up"}],
    }
    assert "gave up (shards 1)" in api.batch("status", name, status=1).stdout

    api.logs |= {f"{name}-0-a": "tiles 1/9\n", f"{name}-1-b": '{"a": 1}\n'}
    assert api.batch("logs", name, "--index", 1).stdout == f'{name}-1-b: {{"a": 1}}\n'
    assert "already exists" in api.batch("submit", *ON_VOLUME, "--name", name, status=2).stderr
    api.batch("cancel", name)
    assert "not found" in api.batch("status", name, status=2).stderr


@pytest.mark.parametrize("strict", [False, True])
def test_status_gives_the_verdict_that_the_last_shard_logged(api, sample, tmp_path, strict):
    flags = ["-o", tmp_path / "out.gds", "--job-dir", tmp_path / "jobs", "--claim", "shared", "--mount", "/"]
    flags += ["--image", "any", "--shards", 1, "--name", "run", "--model", "dummy-identity", "--node", "7nm"]
    api.batch("submit", sample, *flags, "--epe-limit-nm", 3, *["--strict"] * strict)
    spec = api.jobs["run"]["spec"]
    pod = run(*spec["template"]["spec"]["containers"][0]["args"], "--index", 0, status=3 * strict)
    assert (tmp_path / "out.gds").exists() and 3 in spec["podFailurePolicy"]["rules"][1]["onExitCodes"]["values"]

    api.jobs["run"]["status"] = {"conditions": [{"type": "Failed" if strict else "Complete", "status": "True"}]}
    assert ("in no log" in api.batch("status", "run", status=int(strict)).stdout) != strict
    api.logs["run-0-a"] = pod.stdout + pod.stderr
    printed = api.batch("status", "run", status=3 * strict).stdout
    assert "succeeded" not in printed and "\nFAILED: " in printed and "beyond 3 nm" in printed
    assert json.loads(api.batch("status", "run", "--json", "--strict", status=3).stdout)["passed"] is False


def test_pods_that_cannot_start_are_not_running_and_an_evicted_one_hides_no_log(api):
    api.batch("submit", *ON_VOLUME, "--name", "run")
    api.jobs["run"]["status"] = {"active": 2}
    waiting = {"name": "shard", "image": "x", "imageID": "", "ready": False, "restartCount": 0}
    waiting["state"] = {"waiting": {"reason": "ImagePullBackOff"}}
    api.statuses |= {f"run-{index}-a": {"phase": "Pending", "containerStatuses": [waiting]} for index in (0, 1)}
    printed = api.batch("status", "run").stdout
    assert "pending: 0 of 8 shards done, 0 running" in printed and "2 waiting: ImagePullBackOff" in printed

    api.statuses["run-0-a"] = {"phase": "Failed", "reason": "Evicted"}
    api.logs["run-2-a"] = "tiles 1/9\n"
    assert set(api.batch("logs", "run").stdout.splitlines()) == {"run-0-a: no log (Evicted)", "run-2-a: tiles 1/9"}


def test_status_says_why_a_job_has_no_pods(api):
    api.batch("submit", *ON_VOLUME, "--name", "run")
    job = api.jobs["run"]

    def refusal(minute, cause, uid=job["metadata"]["uid"]):
        event = {"metadata": {}, "involvedObject": {"uid": uid}, "reason": "FailedCreate"}
        return event | {"lastTimestamp": f"2026-01-01T00:0{minute}:00Z", "message": f"Error creating: {cause}"}

    assert "no pod" not in api.batch("status", "run").stdout
    api.events += [refusal(2, "exceeded quota: litho"), refusal(1, "no such account"), refusal(3, "other", "earlier")]
    assert "\n8 with no pod: exceeded quota: litho\n" in api.batch("status", "run").stdout
    job["status"] = {"active": 2, "succeeded": 1}
    assert "5 with no pod: exceeded quota" in api.batch("status", "run").stdout
    job["status"] = {"active": 2, "succeeded": 6}
    assert "no pod" not in api.batch("status", "run").stdout

    job["status"], api.events = {}, None
    assert "may not list events in namespace fab" in api.batch("status", "run").stdout
    job["spec"]["suspend"] = True
    assert "8 with no pod: the Job is suspended" in api.batch("status", "run").stdout


def test_a_runs_pods_take_what_a_cluster_asks_of_them(tmp_path):
    flags = ["--priority-class", "night", "--pod-label", "team=litho", "--pod-annotation", "a=b=c", "--assigned-user"]
    require_valid_manifests(text := run("batch", "submit", *ON_VOLUME, *flags, "--dry-run").stdout, tmp_path)
    pod = yaml.safe_load(text)["spec"]["template"]
    assert pod["metadata"] == {"labels": {"team": "litho", **cluster.LABELS}, "annotations": {"a": "b=c"}}
    assert pod["spec"]["priorityClassName"] == "night" and pod["spec"]["securityContext"]["runAsNonRoot"]
    assert not {"runAsUser", "runAsGroup", "fsGroup"} & pod["spec"]["securityContext"].keys()


def test_inside_a_pod_a_context_still_counts(api, tmp_path, monkeypatch):
    (tmp_path / "namespace").write_text("the-pods-own")
    monkeypatch.setattr(cluster, "_POD_NAMESPACE", tmp_path / "namespace")
    monkeypatch.setattr(cluster, "_HOME_CONFIG", api.kubeconfig)
    monkeypatch.setenv("KUBERNETES_SERVICE_HOST", "127.0.0.1")
    monkeypatch.delenv("KUBECONFIG", raising=False)
    assert cluster.Cluster(context="mock").namespace == "fab"


def test_another_programs_job_is_left_alone(api):
    api.jobs["theirs"] = {"metadata": {"name": "theirs"}}
    assert "not Halolith's" in api.batch("cancel", "theirs", status=2).stderr
    assert "theirs" in api.jobs


def test_a_refusal_and_a_bad_kubeconfig_are_explained(api):
    api.kubeconfig.write_text(api.kubeconfig.read_text().replace("dummy", "other"))
    assert "cannot do this" in api.batch("status", "any", status=1).stderr
    api.kubeconfig.write_text("[")
    assert "--dry-run" in api.batch("status", "any", status=2).stderr


def test_a_dry_run_prints_a_valid_restricted_indexed_job(tmp_path):
    flags = [
        "--gpu",
        "--runtime-class",
        "nvidia",
        "--node-selector",
        "pool=gpu",
        "--env-secret",
        "aws",
        "--cell",
        "$(A)",
    ]
    text = run("batch", "submit", *ON_VOLUME, *flags, "--dry-run").stdout
    require_valid_manifests(text, tmp_path)
    job = yaml.safe_load(text)["spec"]
    require_restricted(pod := job["template"]["spec"])
    assert (job["completionMode"], job["completions"], pod["restartPolicy"]) == ("Indexed", 8, "Never")
    assert [rule["action"] for rule in job["podFailurePolicy"]["rules"]] == ["Ignore", "FailIndex"]
    assert pod["containers"][0]["resources"]["limits"]["nvidia.com/gpu"] == "1"
    assert "--cell=$$(A)" in pod["containers"][0]["args"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--node", "mine.toml"], "cannot see mine.toml"),
        (["-o", "/data/../out.gds"], "cannot see"),
        (["--name", "My_Run"], "lower-case"),
        (["--pod-label", "team"], "NAME=VALUE"),
        (["--pod-label", "app.kubernetes.io/name=mine"], "leave it out"),
        (["--strict", "--no-verify"], "one or the other"),
    ],
)
def test_what_the_pods_could_not_do_is_refused_at_once(flags, cause):
    assert cause in run("batch", "submit", *ON_VOLUME, *flags, "--dry-run", status=2).stderr


def test_a_shard_takes_its_index_from_slurm_or_lsf(sample, tmp_path):
    command = [
        "shard",
        sample,
        "-o",
        tmp_path / "mask.gds",
        "--job-dir",
        tmp_path,
        "--count",
        2,
        "--model",
        "dummy-identity",
    ]
    assert "give --index" in run(*command, status=2).stderr
    assert "no shard 2 of 2" in run(*command, "--index", 2, status=2).stderr
    assert "shard 1 of 2" in run(*command, env=os.environ | {"SLURM_ARRAY_TASK_ID": "1"}).stdout
    last = run(*command, env=os.environ | {"LSB_JOBINDEX": "1"}).stdout
    assert "shard 0 of 2" in last and "is already written" in last  # the only tile was the other shard's

"""The Job that a batch run is."""

from __future__ import annotations

import os
import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any

from halolith.errors import require
from halolith.files import StrPath, is_url, suffix_of
from halolith.options import POLYGON_FORMATS, Layout, Options

CONTAINER = "shard"
LABELS = {"app.kubernetes.io/name": "halolith", "app.kubernetes.io/component": "batch"}
OUTPUT_ANNOTATION = "halolith/output"

_USER = 10001
_GPU = "nvidia.com/gpu"
_RETRIES_PER_SHARD = 3
_NO_USE_RETRYING = [2, 3]  # the exit statuses for bad input, and for a mask that fails under --strict
_KEEP_S = 7 * 24 * 3600


@dataclass(frozen=True)
class Run:
    """Paths are as the pods see them: under the volume's mount, or URLs."""

    name: str
    layout: Layout
    output: str
    job_dir: str
    options: Options
    shards: int
    strict: bool = False
    """Whether the Job fails if its mask does."""
    deck: str | None = None
    """Where set, the run makes this deck's masks, or `only` some, and the output is their folder."""
    only: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Pods:
    image: str
    parallelism: int | None = None
    """How many run at once. By default, all."""
    cpus: int = 2
    memory: str = "4Gi"
    gpu: bool = False
    runtime_class: str | None = None
    node_selector: tuple[tuple[str, str], ...] = ()
    claim: str | None = None
    """A ReadWriteMany PersistentVolumeClaim, mounted at `mount`."""
    mount: str = "/data"
    env_secret: str | None = None
    """A Secret whose keys become environment variables, such as the AWS_ ones."""
    service_account: str | None = None
    pull_secret: str | None = None
    priority_class: str | None = None
    labels: tuple[tuple[str, str], ...] = ()
    annotations: tuple[tuple[str, str], ...] = ()
    assigned_user: bool = False
    """Whether the cluster chooses the pods' user and group, as OpenShift does."""


def job_manifest(run: Run, pods: Pods) -> dict[str, Any]:
    _check(run, pods)
    metadata = _without_none({"labels": dict(pods.labels) | LABELS, "annotations": dict(pods.annotations) or None})
    return {
        "apiVersion": "batch/v1",
        "kind": "Job",
        "metadata": {"name": run.name, "labels": dict(LABELS), "annotations": {OUTPUT_ANNOTATION: run.output}},
        "spec": {
            "completionMode": "Indexed",
            "completions": run.shards,
            "parallelism": pods.parallelism or run.shards,
            "backoffLimitPerIndex": _RETRIES_PER_SHARD,
            "maxFailedIndexes": 0,  # without one shard there can be no mask
            "ttlSecondsAfterFinished": _KEEP_S,
            "podFailurePolicy": {
                "rules": [
                    {"action": "Ignore", "onPodConditions": [{"type": "DisruptionTarget", "status": "True"}]},
                    {
                        "action": "FailIndex",
                        "onExitCodes": {"containerName": CONTAINER, "operator": "In", "values": _NO_USE_RETRYING},
                    },
                ]
            },
            "template": {"metadata": metadata, "spec": _pod(run, pods)},
        },
    }


def _pod(run: Run, pods: Pods) -> dict[str, Any]:
    mounts = [{"name": "tmp", "mountPath": "/tmp"}]
    volumes: list[dict[str, Any]] = [{"name": "tmp", "emptyDir": {}}]
    if pods.claim:
        mounts.append({"name": "data", "mountPath": pods.mount})
        volumes.append({"name": "data", "persistentVolumeClaim": {"claimName": pods.claim}})
    arguments = [
        *("shard", str(run.layout.source), "--output", run.output, "--job-dir", run.job_dir),
        *("--count", str(run.shards), "--device", "cuda" if pods.gpu else "cpu"),
        *run.layout.flags(),
        *run.options.flags(),
        *([f"--deck={run.deck}", *(f"--only={name}" for name in run.only)] if run.deck else ()),
        *["--strict"] * run.strict,
    ]
    resources = {"cpu": str(pods.cpus), "memory": pods.memory} | ({_GPU: "1"} if pods.gpu else {})
    container = {
        "name": CONTAINER,
        "image": pods.image,
        "command": ["halolith"],
        "args": [argument.replace("$", "$$") for argument in arguments],  # or the kubelet would expand $(NAME)
        "env": [{"name": "HALOLITH_CACHE_DIR", "value": "/tmp/cache"}],
        "envFrom": pods.env_secret and [{"secretRef": {"name": pods.env_secret}}],
        "resources": {"requests": resources, "limits": dict(resources)},
        "volumeMounts": mounts,
        "securityContext": {
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ["ALL"]},
        },
    }
    pod = {
        "restartPolicy": "Never",
        "serviceAccountName": pods.service_account,
        "automountServiceAccountToken": False,
        "enableServiceLinks": False,
        "runtimeClassName": pods.runtime_class,
        "priorityClassName": pods.priority_class,
        "nodeSelector": dict(pods.node_selector) or None,
        "tolerations": [{"key": _GPU, "operator": "Exists", "effect": "NoSchedule"}] if pods.gpu else None,
        "imagePullSecrets": pods.pull_secret and [{"name": pods.pull_secret}],
        "securityContext": {
            "runAsNonRoot": True,
            **({} if pods.assigned_user else dict.fromkeys(("runAsUser", "runAsGroup", "fsGroup"), _USER)),
            "fsGroupChangePolicy": "OnRootMismatch",
            "seccompProfile": {"type": "RuntimeDefault"},
        },
        "containers": [_without_none(container)],
        "volumes": volumes,
    }
    return _without_none(pod)


def _without_none(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value is not None}


def _check(run: Run, pods: Pods) -> None:
    require(
        re.fullmatch("[a-z0-9]([-a-z0-9]{0,50}[a-z0-9])?", run.name),
        "name",
        f"{run.name!r} cannot name a Job: use up to 52 lower-case letters, digits and hyphens",
    )
    require(re.fullmatch(r"[0-9.]+([kMGT]|[KMGT]i)", pods.memory), "memory", "write the memory like 4Gi or 500Mi")
    require_one_kind(run.output, run.options, run.deck, run.only)
    for label, _ in pods.labels:
        require(label not in LABELS, "labels", f"Halolith sets the label {label} itself: leave it out")
    named = (run.layout.source, run.output, run.job_dir, run.deck, *run.options.files.values())
    for path in (one for one in named if isinstance(one, str | os.PathLike)):
        require(
            is_url(path) or (pods.claim and _is_under(path, pods.mount)),
            "",
            f"the pods cannot see {path}: give an s3:// URL, or --claim and a path under {pods.mount}",
        )


def require_one_kind(output: str, options: Options, deck: str | None, only: Collection[str]) -> None:
    """Refuse a run that is neither of one mask, with its options, nor of a deck."""
    if deck:
        require(not options.flags(), "", f"a deck has its own options: move {' '.join(options.flags())} into it")
    else:
        require(not only, "only", "only a deck has masks to choose from")
        require(suffix_of(output) in POLYGON_FORMATS, "output", f"{output} must end in .gds or .oas")


def _is_under(path: StrPath, folder: str) -> bool:
    return PurePosixPath(path).is_relative_to(folder) and ".." not in PurePosixPath(path).parts

"""The calls on the Kubernetes API."""

from __future__ import annotations

import json
import os
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import urllib3
from kubernetes import client, config

from halolith.batch.manifest import CONTAINER, LABELS, OUTPUT_ANNOTATION
from halolith.errors import AuthError, HalolithError, InputError, NotFoundError, UnavailableError, require

_TIMEOUT_S = 60
_POD_NAMESPACE = Path("/var/run/secrets/kubernetes.io/serviceaccount/namespace")
_HOME_CONFIG = Path("~/.kube/config")
_VERDICT = re.compile(r"^(?:warning: )?((?:PASSED:|FAILED:|the mask was (?i:not verified)).*(?:\n  .*)*)", re.MULTILINE)
_LAST_PODS, _LAST_LINES = 16, 100  # that are searched for it
_ERRORS = {401: AuthError, 403: AuthError, 404: NotFoundError, 409: InputError, 422: InputError}


@dataclass(frozen=True)
class Status:
    name: str
    state: str
    """pending, running, succeeded or failed."""
    shards: int
    shards_running: int
    shards_done: int
    failed_shards: str
    output: str
    message: str
    strict: bool = False
    """Whether the run was submitted so that it fails if its mask does."""
    passed: bool | None = None
    """The verdict on the mask. None until there is one, and where it is not known."""
    verdict: str = ""
    """That verdict, as the shard that wrote the mask gave it."""


class Cluster:
    """One namespace, found as kubectl would find it."""

    def __init__(
        self, namespace: str | None = None, kubeconfig: Path | None = None, context: str | None = None
    ) -> None:
        api, usual = _connect(os.fspath(kubeconfig) if kubeconfig else os.environ.get("KUBECONFIG"), context)
        self.namespace, self._host = namespace or usual, api.configuration.host
        self._jobs, self._pods = client.BatchV1Api(api), client.CoreV1Api(api)

    def submit(self, manifest: dict[str, Any]) -> None:
        with self._explaining():
            self._jobs.create_namespaced_job(self.namespace, manifest, _request_timeout=_TIMEOUT_S)

    def status(self, name: str) -> Status:
        job = self._job(name)
        status = job.status or client.V1JobStatus()
        ends = {one.type: one for one in status.conditions or () if one.status == "True"}
        pods = self._pods_of(name) if status.active else []  # the Job counts those that cannot start as active
        running = sum(pod.status.phase == "Running" for pod in pods)
        going = "running" if running or status.succeeded else "pending"
        has_ended = bool(ends.keys() & {"Complete", "Failed"})
        waiting = Counter(_why_waiting(pod) for pod in pods if pod.status.phase == "Pending")
        causes = [f"{count} waiting: {why}" for why, count in waiting.most_common(3)]
        due = min(job.spec.parallelism, job.spec.completions - (status.succeeded or 0))
        if not has_ended and (missing := due - (status.active or 0)) > 0 and (why := self._why_no_pod(job)):
            causes.insert(0, f"{missing} with no pod: {why}")
        verdict = self._verdict(name) if has_ended else ""
        return Status(
            name=name,
            state="succeeded" if "Complete" in ends else "failed" if "Failed" in ends else going,
            shards=job.spec.completions,
            shards_running=running,
            shards_done=status.succeeded or 0,
            failed_shards=status.failed_indexes or "",
            output=(job.metadata.annotations or {}).get(OUTPUT_ANNOTATION, ""),
            message=(ends["Failed"].message or "") if "Failed" in ends else "; ".join(causes),
            strict="--strict" in job.spec.template.spec.containers[0].args,
            passed={"PASSED": True, "FAILED": False}.get(verdict.partition(":")[0]),
            verdict=verdict,
        )

    def logs(self, name: str, index: int | None = None) -> Iterator[tuple[str, str]]:
        """Each pod that has started, with its log: of all shards, or of one."""
        self._job(name)
        for pod in (one for one in self._pods_of(name, index) if one.status.phase != "Pending"):
            yield pod.metadata.name, self._log(pod)

    def cancel(self, name: str) -> None:
        """Remove the Job and its pods. Finished tiles stay in the job folder."""
        self._job(name)
        with self._explaining():
            self._jobs.delete_namespaced_job(
                name, self.namespace, propagation_policy="Background", _request_timeout=_TIMEOUT_S
            )

    def _why_no_pod(self, job: Any) -> str:
        """A pod that is refused, as by a quota, leaves only an event. Empty if there is none."""
        if job.spec.suspend:
            return "the Job is suspended, as it is while a queue holds it"
        try:
            with self._explaining():
                events = self._pods.list_namespaced_event(
                    self.namespace,
                    field_selector=f"involvedObject.uid={job.metadata.uid},reason=FailedCreate",
                    _request_timeout=_TIMEOUT_S,
                ).items
        except AuthError:
            return f"the Job's events may say why, but you may not list events in namespace {self.namespace}"
        return (max(events, key=_time_seen).message or "").removeprefix("Error creating: ") if events else ""

    def _verdict(self, name: str) -> str:
        """From the log of the shard that wrote the mask, which is among the last to end. Empty if none has one."""
        started = [pod for pod in self._pods_of(name) if pod.status.phase != "Pending"]
        for pod in sorted(started, key=_end_time, reverse=True)[:_LAST_PODS]:
            with suppress(AuthError):  # whoever may not read logs still gets the rest of the status
                if found := _VERDICT.search(self._log(pod, _LAST_LINES)):
                    return found[1]
        return ""

    def _log(self, pod: Any, last_lines: int | None = None) -> str:
        try:
            with self._explaining():
                # Read raw, since the client would parse a log that looks like JSON.
                return self._pods.read_namespaced_pod_log(
                    pod.metadata.name,
                    self.namespace,
                    container=CONTAINER,
                    tail_lines=last_lines,
                    _preload_content=False,
                    _request_timeout=_TIMEOUT_S,
                ).data.decode(errors="replace")
        except (AuthError, UnavailableError):
            raise
        except HalolithError as error:  # an evicted pod has no log
            return f"no log ({pod.status.reason or error})"

    def _pods_of(self, name: str, index: int | None = None) -> list[Any]:
        selector = f"batch.kubernetes.io/job-name={name}"
        if index is not None:
            selector += f",batch.kubernetes.io/job-completion-index={index}"
        with self._explaining():
            return self._pods.list_namespaced_pod(
                self.namespace, label_selector=selector, _request_timeout=_TIMEOUT_S
            ).items

    def _job(self, name: str) -> Any:
        with self._explaining():
            job = self._jobs.read_namespaced_job(name, self.namespace, _request_timeout=_TIMEOUT_S)
        require(LABELS.items() <= (job.metadata.labels or {}).items(), "name", f"the Job {name} is not Halolith's")
        return job

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except client.ApiException as error:
            cause = error.reason
            with suppress(ValueError, KeyError, TypeError):
                cause = json.loads(error.body)["message"]
            raise _ERRORS.get(error.status, HalolithError)(f"in namespace {self.namespace}: {cause}") from None
        except urllib3.exceptions.HTTPError as error:
            cause = getattr(error, "reason", error)
            raise UnavailableError(f"cannot reach Kubernetes at {self._host}: check the kubeconfig ({cause})") from None


def _end_time(pod: Any) -> float:
    ends = (one.state.terminated for one in pod.status.container_statuses or () if one.state and one.state.terminated)
    return max((one.finished_at.timestamp() for one in ends if one.finished_at), default=0)


def _time_seen(event: Any) -> float:
    return seen.timestamp() if (seen := event.last_timestamp or event.event_time) else 0


def _why_waiting(pod: Any) -> str:
    states = (one.state.waiting for one in pod.status.container_statuses or () if one.state and one.state.waiting)
    unmet = (one for one in pod.status.conditions or () if one.status == "False")
    return next((": ".join(filter(None, (one.reason, one.message))) for one in (*states, *unmet)), "") or "starting"


def _connect(kubeconfig: str | None, context: str | None) -> tuple[Any, str]:
    """A client, and its usual namespace."""
    try:
        own_config = kubeconfig or context or _HOME_CONFIG.expanduser().exists()
        if not own_config and "KUBERNETES_SERVICE_HOST" in os.environ and _POD_NAMESPACE.exists():
            config.load_incluster_config(settings := client.Configuration())
            return client.ApiClient(settings), _POD_NAMESPACE.read_text().strip()
        kubeconfig = kubeconfig or os.fspath(_HOME_CONFIG.expanduser())
        api = config.new_client_from_config(kubeconfig, context)
        known, current = config.list_kube_config_contexts(kubeconfig)
    except Exception as error:  # the loader lets through whatever a damaged file causes
        raise InputError(f"cannot use the kubeconfig ({error}): give --kubeconfig, or try --dry-run") from None
    chosen = next((one for one in known if one["name"] == context), current)
    return api, chosen["context"].get("namespace", "default")

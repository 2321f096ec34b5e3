"""Correct a layout on shared storage with a Kubernetes Job."""

import secrets
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from halolith.batch.manifest import Pods, Run, job_manifest
from halolith.cli import flags
from halolith.cli.output import print_json
from halolith.cli.tapeout import Only
from halolith.cli.verdicts import FAILED_STATUS, Strict, require_judgeable
from halolith.errors import require
from halolith.extras import require_extra

if TYPE_CHECKING:
    from halolith.batch.cluster import Cluster, Status

_CLUSTER, _PODS = "Cluster", "Pods"

Name = Annotated[str, Argument(metavar="NAME", help="The Job's name.")]


@dataclass(frozen=True)
class ClusterFlags:
    namespace: Annotated[
        str | None, Option("--namespace", "-n", show_default="the context's", rich_help_panel=_CLUSTER)
    ] = None
    kubeconfig: Annotated[Path | None, Option(show_default="as for kubectl", rich_help_panel=_CLUSTER)] = None
    context: Annotated[str | None, Option(show_default="the current one", rich_help_panel=_CLUSTER)] = None

    def cluster(self) -> "Cluster":
        require_extra("batch", "kubernetes")
        from halolith.batch.cluster import Cluster

        return Cluster(self.namespace, self.kubeconfig, self.context)


@dataclass(frozen=True)
class PodFlags:
    image: Annotated[str, Option(envvar="HALOLITH_IMAGE", help="An inference image.", rich_help_panel=_PODS)]
    parallelism: Annotated[
        int | None, Option(min=1, help="Pods at once.", show_default="all", rich_help_panel=_PODS)
    ] = None
    cpus: Annotated[int, Option(min=1, help="Cores for each pod.", rich_help_panel=_PODS)] = Pods.cpus
    memory: Annotated[str, Option(help="Memory for each pod.", rich_help_panel=_PODS)] = Pods.memory
    gpu: Annotated[bool, Option("--gpu", help="Give each pod a GPU.", rich_help_panel=_PODS)] = False
    runtime_class: Annotated[str | None, Option(rich_help_panel=_PODS)] = None
    node_selector: Annotated[list[str] | None, Option(metavar="LABEL=VALUE", rich_help_panel=_PODS)] = None
    claim: Annotated[str | None, Option(help="A ReadWriteMany volume claim.", rich_help_panel=_PODS)] = None
    mount: Annotated[str, Option(help="Where the pods see it.", rich_help_panel=_PODS)] = Pods.mount
    env_secret: Annotated[
        str | None, Option(help="A Secret of environment variables, as for S3.", rich_help_panel=_PODS)
    ] = None
    service_account: Annotated[str | None, Option(rich_help_panel=_PODS)] = None
    pull_secret: Annotated[str | None, Option(rich_help_panel=_PODS)] = None
    priority_class: Annotated[str | None, Option(rich_help_panel=_PODS)] = None
    labels: Annotated[list[str] | None, Option("--pod-label", metavar="NAME=VALUE", rich_help_panel=_PODS)] = None
    annotations: Annotated[
        list[str] | None, Option("--pod-annotation", metavar="NAME=VALUE", rich_help_panel=_PODS)
    ] = None
    assigned_user: Annotated[
        bool, Option("--assigned-user", help="Let the cluster choose the user, as on OpenShift.", rich_help_panel=_PODS)
    ] = False

    def pods(self) -> Pods:
        pairs = {
            "node_selector": _pairs(self.node_selector, "--node-selector takes LABEL=VALUE"),
            "labels": _pairs(self.labels, "--pod-label takes NAME=VALUE"),
            "annotations": _pairs(self.annotations, "--pod-annotation takes NAME=VALUE"),
        }
        return Pods(**asdict(self) | pairs)


def _pairs(given: list[str] | None, complaint: str) -> tuple[tuple[str, str], ...]:
    parts = [one.partition("=") for one in given or ()]
    require(all(name and equals for name, equals, _ in parts), "", complaint)
    return tuple((name, value) for name, _, value in parts)


def submit(
    source: Annotated[str, Argument(metavar="INPUT", help="The layout: a path on the volume, or an s3:// URL.")],
    output: Annotated[str, Option("--output", "-o", help="The mask (.gds or .oas), or a deck's folder, likewise.")],
    job_dir: Annotated[str, Option(metavar="DIR|URL", help="The job folder, likewise.")],
    selection: flags.Selection,
    options: flags.Correction,
    pods: PodFlags,
    where: ClusterFlags,
    deck: Annotated[str | None, Option(metavar="SET.toml", help="Make this deck's masks, likewise.")] = None,
    only: Only = None,
    shards: Annotated[int, Option(min=1, max=100_000, help="How many pods share the tiles.")] = 8,
    name: Annotated[str | None, Option(help="The Job's name.", show_default="a new one")] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Print the manifest, and submit nothing.")] = False,
    strict: Annotated[bool, Option("--strict", help="Make the Job fail if its mask fails its check.")] = False,
    as_json: flags.Json = False,
) -> None:
    """Start a run. It ends inside the cluster, with the mask at --output."""
    name = name or f"halolith-{secrets.token_hex(4)}"
    require_judgeable(options, strict)
    run = Run(name, selection(source), output, job_dir, options, shards, strict, deck, tuple(only or ()))
    manifest = job_manifest(run, pods.pods())
    if where.namespace:
        manifest["metadata"]["namespace"] = where.namespace
    if dry_run and as_json:
        print_json(manifest)
    elif dry_run:
        require_extra("batch", "yaml")
        import yaml

        print(yaml.safe_dump(manifest, sort_keys=False), end="")
    else:
        cluster = where.cluster()
        cluster.submit(manifest)
        if as_json:
            print_json({"name": name, "namespace": cluster.namespace})
        else:
            print(f"submitted {name}: follow it with `halolith batch status {name} -n {cluster.namespace}`")


def status(name: Name, where: ClusterFlags, strict: Strict = False, as_json: flags.Json = False) -> None:
    """Show how far a run has got, and the verdict on its mask. Fails if the run has."""
    found = where.cluster().status(name)
    if as_json:
        print_json(asdict(found))
    else:
        _print_status(found)
    if found.state == "failed":
        raise Exit(FAILED_STATUS if found.strict and found.verdict and not found.passed else 1)
    if strict and found.state == "succeeded" and not (found.passed or found.strict):
        raise Exit(FAILED_STATUS)


def _print_status(found: "Status") -> None:
    state = "ended with a mask that FAILED" if found.passed is False else found.state
    print(f"{found.name} {state}: {found.shards_done} of {found.shards} shards done, {found.shards_running} running")
    if found.message and found.state != "failed":
        print(found.message)
    if found.state == "succeeded" or found.verdict:
        print(f"the mask is at {found.output}")
        print(found.verdict or "its verdict is in no log that can be read: see `halolith jobs list --job-dir`")
    elif found.state == "failed":
        print(f"{found.message} (shards {found.failed_shards or 'unknown'}); `halolith batch logs` gives the cause")


def logs(
    name: Name, where: ClusterFlags, index: Annotated[int | None, Option(min=0, help="One shard's alone.")] = None
) -> None:
    """Print what a run's pods have logged."""
    for pod, text in where.cluster().logs(name, index):
        for line in text.splitlines():
            print(f"{pod}: {line}")


def cancel(name: Name, where: ClusterFlags) -> None:
    """Stop a run. Its finished tiles are kept, so submitting it again resumes."""
    where.cluster().cancel(name)
    print(f"cancelled {name}")


COMMANDS: dict[str, Callable[..., None]] = {"submit": submit, "status": status, "logs": logs, "cancel": cancel}

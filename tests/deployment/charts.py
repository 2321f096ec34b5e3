"""Rendering a chart, and finding things in what it gives."""

import json
import subprocess

import yaml

from tests.support import ROOT, tool

CHART = ROOT / "charts/halolith"


def helm(*arguments, values):
    return subprocess.run(
        [tool("helm"), *arguments, "-f", "-"], input=json.dumps(values), capture_output=True, text=True
    )


def render(values, release="litho", chart=CHART, flags=()):
    done = helm("template", release, chart, "--namespace", "fab", "--kube-version", "1.33", *flags, values=values)
    assert done.returncode == 0, done.stderr
    return [one for one in yaml.safe_load_all(done.stdout) if one]


def named(objects, kind):
    return {one["metadata"]["name"]: one for one in objects if one["kind"] == kind}


def pods(objects):
    """By the name of their owner."""
    return {name: one["spec"]["template"] for name, one in named(objects, "Deployment").items()} | named(objects, "Pod")


def selected(objects, labels):
    return {name for name, pod in pods(objects).items() if labels.items() <= pod["metadata"]["labels"].items()}


def matched(objects, selector):
    """Like `selected`, for a selector that also lists values for one label."""
    (among,) = selector["matchExpressions"]
    assert among["operator"] == "In"
    return set().union(*(selected(objects, selector["matchLabels"] | {among["key"]: one}) for one in among["values"]))

"""The names of a release's objects: valid, its own, and the same after an upgrade from any released chart."""

import re
import shutil
import tarfile

import pytest
import yaml

from tests.deployment.charts import CHART, named, pods, render
from tests.deployment.kubernetes_api import kubernetes_api
from tests.support import ROOT

RELEASED = [ROOT / f"tests/stored/charts/{commit}.tgz" for commit in ("fa64d0d", "385a0d6", "48f4c86")]
LONG = "lithography-for-the-northern-fab"


def names(objects):
    return {(one["kind"], one["metadata"]["name"]) for one in objects}


def identity(objects):
    """What an upgrade may not change."""
    return (
        {(one["kind"], one["metadata"]["name"]): one.get("spec", {}).get("selector") for one in objects},
        {
            name: (pod["spec"]["volumes"], pod["spec"]["containers"][0]["volumeMounts"])
            for name, pod in pods(objects).items()
        },
        {name: claim["spec"] for name, claim in named(objects, "PersistentVolumeClaim").items()},
    )


@pytest.fixture
def api(tmp_path, monkeypatch):
    """`install` renders a release against the objects that are there, and adds its own."""

    def install(release, chart=CHART):
        flags = ["--dry-run=server", "--is-upgrade", "--disable-openapi-validation", "--kubeconfig", server.kubeconfig]
        objects = render({}, release, chart, flags)
        server.objects |= {(f"{one['kind'].lower()}s", one["metadata"]["name"]): one for one in objects}
        return objects

    monkeypatch.setenv("KUBECACHEDIR", str(tmp_path / "discovered"))
    with kubernetes_api(tmp_path) as server:
        server.install = install
        yield server


@pytest.mark.parametrize("released", RELEASED, ids=lambda path: path.stem)
@pytest.mark.parametrize(
    ("release", "values_file"), [("halolith", "values"), ("a.b", "values-cpu"), (LONG, "values-gpu")]
)
def test_an_upgrade_keeps_every_name_selector_and_volume(released, release, values_file, tmp_path):
    with tarfile.open(released) as archive:
        defaults, values = (archive.extractfile(f"halolith/{name}.yaml").read() for name in ("values", values_file))
    values = yaml.safe_load(values)
    (reusing := shutil.copytree(CHART, tmp_path / "halolith")).joinpath("values.yaml").write_bytes(defaults)
    before = identity(render(values, release, released))
    assert identity(render(values, release)) == before
    assert identity(render(values, release, reusing)) == before  # as `helm upgrade --reuse-values` renders it


@pytest.mark.parametrize("release", ["7nm", "7nm-halolith", f"7{LONG}"])
def test_a_release_may_begin_with_a_digit(release):
    for _, name in names(render({"models": [{"name": "a" * 24}]}, release)):
        assert re.fullmatch("[a-z]([-a-z0-9]{0,61}[a-z0-9])?", name)


def test_a_release_whose_cluster_allowed_the_digit_keeps_it(api):
    assert names(api.install("7nm", RELEASED[-1])) == names(api.install("7nm"))


def test_releases_whose_names_are_cut_alike_get_objects_of_their_own_and_keep_them(api):
    first, second = names(api.install(f"{LONG}-1", RELEASED[-1])), names(api.install(f"{LONG}-2"))
    assert not first & second and not (first | second) & names(api.install(f"{LONG}-3"))
    assert names(api.install(f"{LONG}-1")) == first

    claim = next(("persistentvolumeclaims", name) for kind, name in second if kind == "PersistentVolumeClaim")
    api.objects = {claim: api.objects[claim]}  # all that is left once they are uninstalled
    assert names(api.install(f"{LONG}-2")) == second


def test_the_name_can_be_given():
    assert all(name.startswith("north-") for _, name in names(render({"fullnameOverride": "north"}, LONG)))

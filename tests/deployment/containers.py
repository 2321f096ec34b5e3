"""The images that `make images` built, running as the chart runs them. They meet on Unix sockets, with no network."""

import os
from contextlib import ExitStack, contextmanager

from halolith.version import __version__
from tests.support import started

ENGINE = os.environ.get("ENGINE", "docker")
LOCKED = ["--rm", "--read-only", "--tmpfs=/tmp", "--cap-drop=ALL", "--security-opt=no-new-privileges", "--network=none"]


def container(target, *options):
    return [ENGINE, "run", *LOCKED, *options, f"{os.environ.get('REPOSITORY', 'halolith')}/{target}:{__version__}"]


@contextmanager
def serving(folder):
    """The three servers, which see a folder as /shared. Gives the tiler's address."""
    peers = ["--halo=unix:/shared/halo", "--inference=unix:/shared/inference", "--data-dir=/tmp/jobs"]
    with ExitStack() as stack:
        for target, role, flags in [
            ("halo", "halo", []),
            ("inference-cpu", "inference", []),
            ("tiling", "tiling", peers),
        ]:
            command = container(target, f"--volume={folder}:/shared")
            stack.enter_context(started([*command, "serve", role, f"--listen=unix:/shared/{role}", *flags]))
        yield f"unix:{folder}/tiling"

#!/usr/bin/env bash
# Builds the CPU images, and corrects a layout through running containers.
#
# With no Docker engine, it needs no registry either: as root, with Debian's mmdebstrap, podman, buildah and runc,
# it makes its own base image and installs from wheels fetched beforehand.
set -euo pipefail
cd "$(dirname "$0")/.."
images="halo tiling inference-cpu"

if docker info > /dev/null 2>&1; then
    export ENGINE=docker
    make images IMAGES="$images"
else
    export ENGINE=podman BUILDAH_ISOLATION=chroot
    work=$(mktemp -d)
    trap 'rm -rf "$work" wheelhouse' EXIT
    export CONTAINERS_CONF=$work/containers.conf CONTAINERS_STORAGE_CONF=$work/storage.conf
    cat > "$CONTAINERS_CONF" << EOF
[containers]
default_ulimits = ["nofile=4096:4096", "nproc=4096:4096"]
[engine]
runtime = "runc"
cgroup_manager = "cgroupfs"
events_logger = "none"
EOF
    printf '[storage]\ndriver = "vfs"\ngraphroot = "%s/graph"\nrunroot = "%s/run"\n' "$work" "$work" > "$CONTAINERS_STORAGE_CONF"

    # Like the default base: the least of Debian, a Python built from source with no bytecode, and only the libraries that it links to.
    python=$(.venv/bin/python -c 'import sys; print(sys.base_prefix)')
    [ "$python" != /usr ] || { echo "Debian's Python brings libraries that the default base lacks: use one built from source" >&2; exit 2; }
    libraries=ca-certificates,libbz2-1.0,libffi8,liblzma5,libsqlite3-0,libssl3,libuuid1,zlib1g
    mmdebstrap --quiet --variant=minbase --include="$libraries" bookworm "$work/base.tar"
    (cd "$python" && tar --append --file "$work/base.tar" --exclude='site-packages/*' --exclude=test --exclude=__pycache__ \
        --transform 's,^,usr/local/,S' bin/python3* lib/*)
    podman import --quiet --change ENV=PATH=/usr/local/bin:/usr/sbin:/usr/bin --change ENV=LD_LIBRARY_PATH=/usr/local/lib \
        "$work/base.tar" halolith-base
    .venv/bin/python scripts/requirements.py inference > "$work/requirements.txt"
    .venv/bin/pip download --quiet --constraint constraints.txt --dest wheelhouse --requirement "$work/requirements.txt" hatchling

    offline="--no-index --find-links wheelhouse"
    make images IMAGES="$images" ENGINE=buildah BUILD_FLAGS="--pull-never --network host --build-arg BASE=halolith-base \
        --build-arg 'PIP_SOURCES=$offline' --build-arg 'CPU_TORCH_SOURCES=$offline'"
fi

.venv/bin/pytest tests/deployment/test_images.py -m images
.venv/bin/python -m benchmarks.containers
$ENGINE images --format '{{.Repository}} {{.Size}}' | grep halolith

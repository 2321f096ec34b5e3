#!/bin/sh
# For the Dockerfile: install_service.sh SERVICE [where pip finds torch]. Fills /opt/halolith.
# shellcheck disable=SC2086  # the sources are lists of flags
set -eu
export PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1

python3 -m venv /opt/halolith
pip=/opt/halolith/bin/pip
if [ -n "${2:-}" ]; then
    $pip install --quiet --constraint constraints.txt $2 torch
fi
python3 scripts/requirements.py "$1" > /tmp/requirements.txt
$pip install --quiet --constraint constraints.txt $PIP_SOURCES --requirement /tmp/requirements.txt
$pip install --quiet --no-deps $PIP_SOURCES .
case $1 in
    tiling) /opt/halolith/bin/python -m halolith_services.commands.prebuild /opt/halolith/prebuilt ;;
    inference) /opt/halolith/bin/python -m halolith_services.commands.prebuild /opt/halolith/prebuilt --optics ;;
esac

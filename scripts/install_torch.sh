#!/bin/sh
# install_torch.sh PIP install [FLAG...]: on Linux with no NVIDIA driver, a torch without the gigabytes of CUDA in PyPI's.
set -u
if [ "$(uname)" != Linux ] || command -v nvidia-smi > /dev/null || [ -e /usr/lib/wsl/lib/libcuda.so.1 ]; then
    exit 0
fi
# The first finds one that is installed, or that pip has been pointed to. Its own libraries come with Halolith's.
"$@" --no-deps --no-index torch 2> /dev/null ||
    "$@" --no-deps --index-url https://download.pytorch.org/whl/cpu torch ||
    echo "warning: PyTorch's CPU build is out of reach, so pip will take the one with CUDA" >&2

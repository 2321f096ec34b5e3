# Targets: halo, tiling, inference-cpu and inference-cuda. `make images` builds them.
# BASE needs Python 3.11 to 3.14, with venv, and libstdc++.
# CUDA comes with torch's wheels, so a GPU needs no other base.
ARG BASE=python:3.11-slim-bookworm

FROM ${BASE} AS build
# Where pip looks. With wheels in wheelhouse/, "--no-index --find-links wheelhouse" needs no network.
ARG PIP_SOURCES=""
ENV PIP_SOURCES=${PIP_SOURCES}
WORKDIR /source

FROM build AS build-halo
RUN --mount=type=bind,target=/source sh scripts/install_service.sh halo

FROM build AS build-tiling
RUN --mount=type=bind,target=/source sh scripts/install_service.sh tiling

FROM build AS build-inference-cpu
ARG CPU_TORCH_SOURCES="--index-url https://download.pytorch.org/whl/cpu"
RUN --mount=type=bind,target=/source sh scripts/install_service.sh inference "${CPU_TORCH_SOURCES}"

FROM build AS build-inference-cuda
# By default PyPI's torch, which is built for CUDA 13. For an older driver or GPU, name another of PyTorch's indexes.
ARG CUDA_TORCH_SOURCES=""
RUN --mount=type=bind,target=/source sh scripts/install_service.sh inference "${CUDA_TORCH_SOURCES}"

# Only /tmp, and the tiler's job folder, are ever written. A user that the cluster assigns is in group 0.
FROM ${BASE} AS runtime
# KLayout's wheel needs libexpat, which the default base lacks. Each image below imports what it will run.
# That base also has no bytecode, which under a read-only root every process would compile again.
# hadolint ignore=DL3008
RUN if ! python3 -c "import ctypes; ctypes.CDLL('libexpat.so.1')" 2> /dev/null; then \
        apt-get update && apt-get install --yes --no-install-recommends libexpat1 && rm -rf /var/lib/apt/lists/*; \
    fi \
    && python3 -m compileall -q -x '/(test|tests|site-packages|lib2to3|idlelib)/' "$(python3 -c 'import os; print(os.path.dirname(os.__file__))')" \
    && useradd --uid 10001 --user-group --no-create-home --home-dir /tmp halolith \
    && install -d -o halolith -g 0 -m 775 /data
ENV PATH=/opt/halolith/bin:$PATH HOME=/tmp PYTHONUNBUFFERED=1 \
    HALOLITH_CACHE_DIR=/tmp/cache HALOLITH_PREBUILT_DIR=/opt/halolith/prebuilt
USER 10001:10001
ENTRYPOINT ["halolith"]

FROM runtime AS halo
COPY --from=build-halo /opt/halolith /opt/halolith
RUN python -c "import halolith_services.halo.service"
CMD ["serve", "halo"]

FROM runtime AS tiling
COPY --from=build-tiling /opt/halolith /opt/halolith
RUN python -c "import halolith_services.tiling.service, s3fs"
CMD ["serve", "tiling", "--data-dir", "/data"]

FROM runtime AS inference-cpu
COPY --from=build-inference-cpu /opt/halolith /opt/halolith
RUN python -c "import halolith_services.inference.solver.run, halolith_services.tiling.service, s3fs"
CMD ["serve", "inference", "--device", "cpu"]

FROM runtime AS inference-cuda
COPY --from=build-inference-cuda /opt/halolith /opt/halolith
RUN python -c "import halolith_services.inference.solver.run, halolith_services.tiling.service, s3fs"
# GKE mounts the driver here.
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility LD_LIBRARY_PATH=/usr/local/nvidia/lib64
CMD ["serve", "inference", "--device", "cuda"]

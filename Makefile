# PYTHON names an interpreter. By default, the first that suits is taken.
VENV ?= .venv
CONSTRAINTS ?= constraints.txt
BIN := $(VENV)/bin
INSTALL = $(BIN)/pip install --quiet $(PIP_FLAGS) --constraint $(CONSTRAINTS)
VERSION := $(shell cut -d '"' -f 2 clients/python/halolith/version.py)

HALOLITH_DATA ?= ../shared/data
ENGINE ?= docker
REPOSITORY ?= halolith
IMAGES ?= halo tiling inference-cpu inference-cuda

.PHONY: demo test test-oldest install lint format stubs bench images test-images test-clients test-slurm test-gpu

demo: $(VENV)/runs
	$(BIN)/python examples/demo.py out

test: install
	$(BIN)/python scripts/get_helm.py
	$(BIN)/python -m compileall -q clients/python services  # many tests start a process
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses=3 --dist=loadfile --no-loadscope-reorder  # on two cores, since many tests wait

test-oldest: build/oldest.txt
	$(MAKE) test VENV=build/oldest CONSTRAINTS=$<

build/oldest.txt: pyproject.toml
	mkdir -p build
	python=$$(sh scripts/find_python.sh $(PYTHON)) && "$$python" scripts/requirements.py oldest > $@

install: $(VENV)/installed

# All that the default models need on a CPU. That leaves out torch, which is larger than the rest together.
$(VENV)/runs: pyproject.toml $(CONSTRAINTS)
	python=$$(sh scripts/find_python.sh $(PYTHON)) && { [ -x $(BIN)/pip ] || "$$python" -m venv $(VENV); }
	$(BIN)/python scripts/requirements.py laptop > $(VENV)/requirements.txt
	$(INSTALL) --requirement $(VENV)/requirements.txt
	$(INSTALL) --no-deps --editable .
	touch $@

$(VENV)/installed: $(VENV)/runs
	sh scripts/install_torch.sh $(INSTALL)
	$(INSTALL) --editable '.[dev]'
	touch $@

lint: install
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	for system in linux darwin win32; do $(BIN)/mypy --platform $$system --cache-dir .mypy_cache/$$system || exit; done
	$(BIN)/lint-imports
	$(BIN)/buf lint
	$(BIN)/buf format --diff --exit-code
	$(BIN)/buf breaking --against protos/contract.binpb
	$(BIN)/python scripts/stubs.py --check

format: install
	$(BIN)/ruff format
	$(BIN)/ruff check --fix
	$(BIN)/buf format --write

# contract.binpb is the protos as they last stood. It moves on only by changes that break no caller.
stubs: install
	$(BIN)/buf breaking --against protos/contract.binpb
	$(BIN)/buf build --exclude-source-info --output protos/contract.binpb
	$(BIN)/python scripts/stubs.py
	$(BIN)/python scripts/options_page.py

bench: install
	DEVICE=$(DEVICE) ROUNDS=$(ROUNDS) BESIDE=$(BESIDE) $(BIN)/python -m benchmarks $(TABLES)

images:
	for image in $(IMAGES); do \
		$(ENGINE) build $(BUILD_FLAGS) --target $$image --tag $(REPOSITORY)/$$image:$(VERSION) . || exit; \
	done

test-images: install
	scripts/test_images.sh

test-clients: install
	$(MAKE) -C clients/cpp -j2
	$(BIN)/pytest tests/deployment/test_callers.py -m ''

# Needs root, and Debian's slurm-wlm and munge.
test-slurm: install
	bash $(HALOLITH_DATA)/../tools/slurm.sh $(BIN)/pytest tests/deployment/test_slurm.py -m slurm

# Needs a GPU, and a torch that was built for it. The times need the public data.
test-gpu: install
	$(BIN)/pytest tests/system/test_devices.py -m gpu
	DEVICE=cuda $(BIN)/python -m benchmarks speed

# Every target sets up what it needs. Choose the interpreter with `make test PYTHON=python3.13`.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/installed
SCREEN := $(if $(filter Linux,$(shell uname)),xvfb-run -a -s "-screen 0 1366x768x24")

.PHONY: demo test test-lowest lint docs bench accuracy pictures system-packages

demo: $(READY)
	@if [ -n "$$DISPLAY$$WAYLAND_DISPLAY" ]; then sh .ci/system-packages || true; fi
	$(BIN)/napari-coherence demo

# Without a cache, each process would compile our source again.
test: export PYTHONDONTWRITEBYTECODE =
# Let glibc keep freed memory, as fetching fresh pages for each small array is slow.
test: export MALLOC_MMAP_THRESHOLD_ = 33554432
test: export MALLOC_TRIM_THRESHOLD_ = 268435456
# Two processes fill two cores, where the idle threads of BLAS would spin.
test: system-packages $(READY)
	OPENBLAS_NUM_THREADS=1 $(SCREEN) $(BIN)/python -m pytest --numprocesses 2 --dist loadfile $(ARGS)

# The oldest release of each dependency that pyproject.toml allows. Those need Python 3.11 or 3.12.
LOWEST := $(VENV)-lowest
test-lowest: system-packages $(READY)
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --seed --python $(BIN)/python $(LOWEST)
	$(BIN)/uv pip compile --quiet pyproject.toml --extra all --extra cluster --python $(BIN)/python \
		--resolution lowest-direct > $(LOWEST)/lowest.txt
	$(BIN)/uv pip install --quiet --python $(LOWEST) --editable ".[test]" -c $(LOWEST)/lowest.txt
	touch $(LOWEST)/installed
	NUMBA_CACHE_DIR=$(abspath $(LOWEST))/kernels $(MAKE) test VENV=$(LOWEST)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(READY)
	$(BIN)/sphinx-build -W --keep-going -E -q -c docs . build/site

bench: system-packages $(READY)
	$(BIN)/napari-coherence compile --quiet
	$(BIN)/python -m benchmarks.speed
	$(SCREEN) $(BIN)/python -m benchmarks.first_run
	$(SCREEN) $(BIN)/python -m benchmarks.preview
	$(BIN)/python -m benchmarks.large
	$(BIN)/python -m benchmarks.checking
	$(BIN)/python -m benchmarks.thickness bone
	$(BIN)/python -m benchmarks.frames speed
	$(BIN)/python -m benchmarks.series speed
	$(BIN)/python -m benchmarks.series memory

accuracy: $(READY)
	$(BIN)/python -m benchmarks.accuracy
	$(BIN)/python -m benchmarks.denoising
	$(BIN)/python -m benchmarks.detectors
	$(BIN)/python -m benchmarks.grain
	$(BIN)/python -m benchmarks.jumps
	$(BIN)/python -m benchmarks.structures
	$(BIN)/python -m benchmarks.shortcuts
	$(BIN)/python -m benchmarks.series gains flashes real
	$(BIN)/python -m benchmarks.segmenting
	$(BIN)/python -m benchmarks.measuring
	$(BIN)/python -m benchmarks.frames accuracy
	$(BIN)/python -m benchmarks.thickness bodies surface
	$(BIN)/python -m benchmarks.tracing
	$(BIN)/python -m benchmarks.networks

pictures: system-packages $(READY)
	$(BIN)/python -m docs.figures
	$(BIN)/python -m docs.gallery
	$(SCREEN) $(BIN)/python -m docs.screenshots

system-packages:
	@sh .ci/system-packages

# An editable install holds a copy of the manifest, so a change to it installs again.
$(READY): pyproject.toml napari.yaml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[test]"
	touch $@

# Each target sets up what it needs in VENV. For another Python: make test PYTHON=python3.13 VENV=.venv313
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/uv pip install --quiet --python $(BIN)/python

# Tracing and compiling make millions of small objects, which jemalloc serves faster. Benchmarks do
# without it, as users do. LD_PRELOAD cannot name a path that has a space.
JEMALLOC = $(shell find "$(abspath $(VENV))/jemalloc" -name libjemalloc.so.2)
WITH_JEMALLOC = $(if $(filter 1,$(words $(JEMALLOC))),LD_PRELOAD=$(JEMALLOC))

.PHONY: demo test lint docs notebooks bench accuracy studies gpu-report

demo: $(VENV)/.has-jaxsum
	mkdir -p build
	$(BIN)/jaxsum sweep tests/data/uma_path_loss_db.csv --values path-loss-db --snr-db 135 \
		--scheme mus --antennas 2,4,8,16 --max-users 2,4,8 --admit span --plot build/demo.png

# Workers and their subprocesses share what they compile. No core is idle, so each keeps to one.
test: export JAX_COMPILATION_CACHE_DIR ?= $(abspath build/test-cache)
test: export JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS ?= 0.3
test: export XLA_FLAGS ?= --xla_cpu_parallel_codegen_split_count=1
test: export OPENBLAS_NUM_THREADS ?= 1
test: export OMP_NUM_THREADS ?= 1
test: $(VENV)/.has-dev
	$(WITH_JEMALLOC) \
		$(BIN)/pytest --numprocesses auto --maxprocesses 8 --dist worksteal --durations 15 $(PYTEST_ARGS)

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The README is the front page. The pages keep their places, so their links hold on the site too.
docs: $(VENV)/.has-docs
	rm -rf build/manual build/site
	mkdir -p build/manual
	cp -R docs notebooks build/manual
	cat README.md docs/site/contents.md > build/manual/index.md
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs/site build/manual build/site
	@echo "Open build/site/index.html"

notebooks: $(VENV)/.has-dev
	PATH="$(abspath $(BIN)):$$PATH" $(WITH_JEMALLOC) jupyter execute $(NOTEBOOK_ARGS) notebooks/*.ipynb

# The benchmarks check their answers with the tests' oracle and lemmas.
bench: $(VENV)/.with-sionna
	PYTHONPATH=tests $(BIN)/python -m benchmarks.speed $(BENCH_ARGS)

accuracy: $(VENV)/.has-bench
	PYTHONPATH=tests $(BIN)/python -m benchmarks.accuracy

studies: $(VENV)/.with-sionna
	PYTHONPATH=tests $(BIN)/python -m benchmarks.studies $(STUDY_ARGS)

# The CUDA compiler is large, so it has an environment of its own. No GPU is needed.
GPU_VENV ?= $(VENV)-gpu
gpu-report: | $(VENV)/jemalloc
	$(MAKE) --silent VENV=$(GPU_VENV) $(GPU_VENV)/.has-gpu-report
	JAX_PLATFORMS=cpu JAX_ENABLE_COMPILATION_CACHE=0 $(WITH_JEMALLOC) \
		$(GPU_VENV)/bin/python -m benchmarks.gpu.report $(REPORT_ARGS)

$(BIN)/uv:
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet uv

# Before any extra, or PyTorch would come with gigabytes of CUDA libraries.
$(VENV)/.with-pytorch: | $(BIN)/uv
	$(BIN)/python -m pip install --quiet --no-compile torch==2.13.0
	touch $@

$(VENV)/.has-dev $(VENV)/.has-bench $(VENV)/.has-docs: | $(VENV)/.with-pytorch

# Debian's package is only unpacked here. Where there is none, the checks use the system's allocator.
$(VENV)/jemalloc:
	mkdir -p $@
	cd $@ && apt-get download libjemalloc2 >/dev/null 2>&1 && dpkg --extract *.deb . || true

$(VENV)/.has-dev: | $(VENV)/jemalloc

# A peer for benchmarks and studies only. Its ray tracer is large, and is not needed.
$(VENV)/.with-sionna: $(VENV)/.has-bench
	$(INSTALL) --no-deps sionna==2.2.0 importlib_resources
	touch $@

$(VENV)/.has-jaxsum: pyproject.toml | $(BIN)/uv
	$(INSTALL) --editable .
	touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/uv
	$(INSTALL) --editable ".[$*]"
	touch $@

# Each target sets up what it needs, so a fresh machine needs only Python 3.11 or later and make.

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# These take a few minutes once the kernels are compiled. The real service runs for the
# promises and for the files of tests/service.
QUICK := tests/promises tests/recon tests/app tests/worker tests/solvers \
	tests/service/test_jobs.py tests/service/test_refusals.py \
	--ignore tests/worker/test_catalog.py --ignore tests/solvers/test_contract.py \
	--ignore tests/solvers/test_damaged_data.py --ignore tests/solvers/test_no_tuning.py \
	--ignore tests/solvers/test_real_instruments.py --ignore tests/solvers/test_blind.py \
	--ignore tests/solvers/test_modest_blind.py --ignore tests/solvers/test_flawed_psfs.py

# The tests of a file share their servers, so they stay in one process. Those often wait, so three
# processes suit two cores. In the order of their names, short files come last.
PARALLEL ?= --numprocesses 3 --dist loadfile --no-loadscope-reorder
# The idle threads of BLAS would spin on the core that the other process needs.
# The tests start hundreds of processes, which must not each compile the source again.
PYTEST := OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= $(BIN)/python -m pytest

.PHONY: demo serve test quick lint bench trial rules docs figures
.PHONY: spawn-test image-test compose-test floors-test fuzz

demo: $(VENV)/.installed
	$(BIN)/recon demo $(ARGS)

serve: $(VENV)/.installed-all
	$(BIN)/recon serve $(ARGS)

test: $(VENV)/.installed-test $(VENV)/generator
	$(BIN)/recon compile
	$(PYTEST) $(PARALLEL) $(ARGS)

# macOS starts a worker's processes in this way.
spawn-test: $(VENV)/.installed-test
	RECON_START_METHOD=spawn $(BIN)/python -m pytest $(PARALLEL) tests/service $(ARGS)

quick: $(VENV)/.installed-test
	$(PYTEST) $(PARALLEL) $(QUICK) $(ARGS)

lint: $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.installed-bench
	$(BIN)/python -m benchmarks $(ARGS)

trial: $(VENV)/.installed-bench
	$(BIN)/python -m benchmarks.trial $(ARGS)

rules: $(VENV)/.installed-bench
	$(BIN)/python -m benchmarks.rules $(ARGS)

docs: $(VENV)/.installed
	$(BIN)/python docs/generate.py

figures: $(VENV)/.installed-bench
	$(BIN)/python docs/illustrate.py

image-test:
	$(PYTHON) .ci/image.py $(ARGS)

compose-test:
	$(PYTHON) .ci/compose.py $(ARGS)

# The environment is made afresh, since pip keeps whatever an earlier set of floors brought in.
floors-test: FLOORS ?= build/floors
floors-test:
	$(PYTHON) -m venv --clear $(FLOORS)/venv
	$(PYTHON) .ci/floors.py > $(FLOORS)/constraints.txt
	$(FLOORS)/venv/bin/python -m pip install --quiet --constraint $(FLOORS)/constraints.txt \
		--editable '.[test]'
	NUMBA_CACHE_DIR=$(abspath $(FLOORS))/kernels $(FLOORS)/venv/bin/python -m pytest $(QUICK) $(ARGS)

fuzz: $(VENV)/.installed-fuzz
	$(BIN)/python -m tests.fuzz $(ARGS)

# A test generates a client. The generator needs other versions of packages than recon does.
$(VENV)/generator: | $(BIN)/pip
	$(PYTHON) -m venv $@
	$@/bin/python -m pip install --quiet openapi-python-client==0.29.1 || (rm -r $@; false)

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable .
	@touch $@

$(VENV)/.installed-%: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[$*]'
	@touch $@

# The targets make .venv first if it is missing or out of date. CONTRIBUTING.md lists them.

VENV ?= .venv
BIN := $(abspath $(VENV))/bin
JOBS ?= 2

export OMP_NUM_THREADS ?= 1
export OPENBLAS_NUM_THREADS ?= 1
# All ranks are on this machine, so MPI need not probe for network devices.
export UCX_TLS ?= self,sm,tcp

# The tests may run more ranks than there are cores: the settings for MPICH, Open MPI 4 and 5.
OVERSUBSCRIBE := OMPI_MCA_rmaps_base_oversubscribe=1 \
	PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe \
	MPIR_CVAR_CH4_PROGRESS_THROTTLE=1 MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT=400
# Three ranks are slow on two cores, so they take the numerical tests only.
ON_THREE_RANKS ?= --cases 24 $(foreach name,reference equilibration lagrange floating solvers \
	bounds terms quantities adaptivity checkpoint contact conductors convection,tests/test_$(name).py)
# The docstrings' examples, and the tests that most changes would break.
QUICK ?= --cases 8 dolfinx_equilibrated $(foreach name,reference equilibration bounds quantities \
	terms docs dependencies,tests/test_$(name).py)
RUN := PATH="$(BIN):$$PATH"
TEST := $(RUN) $(OVERSUBSCRIBE) XDG_CONFIG_HOME="$(abspath $(VENV))/config"
JIT_OPTIONS := $(VENV)/config/dolfinx/dolfinx_jit_options.json

.PHONY: demo test lint docs test-quick test-serial test-parallel test-debian bench setup pin
.NOTPARALLEL:

demo: setup
	$(RUN) python demos/kellogg.py
	$(RUN) python -m dolfinx_equilibrated run dolfinx_equilibrated/examples/roof/roof.toml --overwrite

test: lint docs test-serial test-parallel

lint: setup
	$(RUN) ruff check
	$(RUN) ruff format --check
	@if [ -e $(VENV)/borrowed ]; then \
		echo "Skipping mypy: its findings depend on the versions, and these are not the pinned ones."; \
	else echo mypy; $(RUN) mypy; fi

docs: setup
	$(RUN) sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs \
		--doctree-dir build/doctrees . build/site

PYTEST := python -m pytest -q --numprocesses $(JOBS) --dist worksteal
test-quick: $(JIT_OPTIONS)
	@$(TEST) $(PYTEST) $(QUICK)

test-serial: $(JIT_OPTIONS)
	@$(TEST) $(PYTEST) --durations 10

# With `-m mpi4py` and `-x`, a failure on one rank ends the others instead of hanging them.
MPI_PYTEST := python -m mpi4py -m pytest -q -x -m parallel -p no:cacheprovider --durations 10
test-parallel: $(JIT_OPTIONS)
	@echo "Testing on two ranks"
	@$(TEST) MPIEXEC_TIMEOUT=800 mpirun -n 2 $(MPI_PYTEST)
	@echo "Testing on three ranks"
	@$(TEST) MPIEXEC_TIMEOUT=600 mpirun -n 3 $(MPI_PYTEST) $(ON_THREE_RANKS)

test-debian:
	bash scripts/debian.sh make test-serial test-parallel JOBS=$(JOBS)

bench: setup
	$(RUN) python perf/bench.py

setup: $(VENV)/ready

.venv/ready: pyproject.toml $(wildcard pins/*) scripts/setup.sh scripts/apt.sh
	bash scripts/setup.sh

# A test process waits for a form that another is compiling, by default for only ten seconds.
$(JIT_OPTIONS): $(VENV)/ready
	@mkdir -p $(@D)
	@echo '{"timeout": 120}' > $@

pin:
	"$(BIN)/python" scripts/pin.py

# make demo   the whole loop, into out/demo
# make test   every check
# make bench  each measured figure, beside its target and its baseline; a miss fails
# make check-board     KiCad's rules check and netlist, for every bundled circuit
# make check-ngspice   the circuit tests on the system's ngspice and on a newer one
PYTHON ?= python3
BIN = .venv/bin
BENCHMARKS ?= start decoding waveforms report speed ngspice link files trust error_bars faults accuracy \
	limits unknown_boards designs recordings firmware
# The matrices are small, and worker processes already fill the cores.
export OPENBLAS_NUM_THREADS = 1
# glibc would give each large array back to the system, and fault its pages in again.
KEEP_MEMORY = MALLOC_TRIM_THRESHOLD_=200000000 MALLOC_MMAP_THRESHOLD_=30000000

.PHONY: demo test lint bench check-board check-ngspice ngspice test-tools kicad newer-ngspice

demo: .venv/installed ngspice
	$(BIN)/temloop run rc-espline --out out/demo

# The linters take the core that is free while the decoder compiles.
test: .venv/installed-dev ngspice test-tools
	nice $(MAKE) --no-print-directory lint & \
		$(KEEP_MEMORY) $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal; tested=$$?; \
		wait $$! && exit $$tested

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/installed-dev ngspice test-tools
	@failed=; for name in $(BENCHMARKS); do \
		echo "== $$name"; $(BIN)/python -m benchmarks.$$name || failed="$$failed $$name"; \
	done; test -z "$$failed" || { echo "failed:$$failed"; exit 1; }

check-board: .venv/installed-dev ngspice kicad
	$(BIN)/python -m benchmarks.check_board

NEWER = $(CURDIR)/.venv/ngspice/usr
check-ngspice: .venv/installed-dev ngspice newer-ngspice
	ngspice --version | grep ngspice-
	$(BIN)/pytest -q -n 2 tests/circuits
	"$(NEWER)/bin/ngspice" --version | grep ngspice-
	PATH="$(NEWER)/bin:$$PATH" NGSPICE_LIBRARY_PATH="$$(ls "$(NEWER)"/lib/*/libngspice.so.0)" \
		SPICE_SCRIPTS="$(NEWER)/share/ngspice/scripts" $(BIN)/pytest -q -n 2 tests/circuits

ngspice test-tools kicad newer-ngspice:
	@sh .ci/install $@

$(BIN)/pip:
	@sh .ci/install python $(PYTHON)
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	$(BIN)/python -m compileall -q circuits firmware_sim host
	@touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/pip install --quiet --disable-pip-version-check --editable ".[dev]"
	@touch $@

PYTHON ?= python3
WORKERS ?= $(if $(CAEI_TEST_KUBECONFIG),0,3)
BIN := .venv/bin
PIP := $(BIN)/python -m pip --quiet --disable-pip-version-check
BY_FILE := --dist=loadfile --no-loadscope-reorder
LOCK := uv pip compile --quiet --universal --generate-hashes --no-header --python-version 3.11

BENCHMARKS := bursts strict_optimum library_scale replay other_workloads long_jobs wide_jobs sweep run_times owners history \
	round_at_scale per_pod_program trace_on_cluster write_speed upgrade long_round soak resident differential \
	paused_scheduler spread_speed whole_gangs karpenter start_estimates command_speed careless large_logs

.PHONY: demo test quick programs smoke browser explore lint bench generate kind lock

demo: .venv/runtime ## Watch the market run a simulated cluster
	$(BIN)/caei demo

test: .venv/dev ## Everything. Each of the WORKERS has a real control plane of its own
	@$(MAKE) --no-print-directory --jobs=2 quick programs
	$(BIN)/pytest -m cluster --numprocesses=$(WORKERS) $(BY_FILE)

quick: lint ## The tests that need no control plane
	$(BIN)/pytest -m "not cluster" --numprocesses=auto $(BY_FILE)

programs: .venv/dev ## Build the control plane and the other programs that the tests run
	@$(BIN)/python -m tests.support.toolchain

smoke: .venv/dev ## Kubernetes 1.30, Helm 3 and kubectl; needs micromamba
	$(BIN)/pytest tests/oldest/test_smoke.py

browser: .venv/dev ## The simulator's report in a browser; needs chromium
	$(BIN)/pytest tests/browser/test_report.py

explore: .venv/dev ## The round's promises on fresh seeds, for TIME (10m) or on one SEED
	$(BIN)/python -m hack.explore --time $(or $(TIME),10m) $(if $(SEED),--seed $(SEED))

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/dev ## TRACE and VENUS=DIR, and PHILLY, KTH and NASA=FILE add those that need the traces
	set -e; for name in $(BENCHMARKS); do $(BIN)/python -m benchmarks.$$name; done

generate: .venv/dev ## The reference, the values schema and the dashboard
	$(BIN)/python -m hack.generate

kind: .venv/runtime ## A local cluster with caei and the examples; needs docker, kind, kubectl, helm
	deploy/kind.sh

lock: ## Re-pin the dependencies; needs uv
	$(LOCK) pyproject.toml -o requirements/runtime.txt
	$(LOCK) pyproject.toml --extra dev -c requirements/runtime.txt -o requirements/dev.txt

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "caei needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/runtime .venv/dev: .venv/%: requirements/%.txt pyproject.toml | $(BIN)/python
	@echo "Installing the locked $* dependencies into .venv"
	@$(PIP) install --require-hashes -r $<
	@$(PIP) install --no-deps --editable .
	@$(BIN)/python -m compileall -q scheduler
	@touch $@

# Every target sets up what it needs in $(VENV). Only Python >= 3.11 and make must be present.
PYTHON ?= python3
VENV ?= .venv
# cpu, cuda (CUDA 13) or cuda12
DEVICE ?= cpu
# A test worker takes about a core and 2 GB, so more than 4 is left to the caller.
WORKERS ?= $(shell $(PYTHON) -c "import os; print(min(os.cpu_count() or 1, 4))")
# For example: make bench BENCH_ARGS="--data path/to/files efficiency"
BENCH_ARGS ?=
# Whether posteriors are exact, each move keeps them, and earlier files, scikit-learn and the docs still work.
# The longest files come first, so that no worker is left with one at the end.
PROMISES := tests/test_gpu_command.py::test_on_a_bare_machine_the_main_job_matches_the_exact_answer \
	tests/engine/test_long_tables.py::test_tiles_give_the_galaxys_posterior \
	tests/engine/test_long_tables.py::test_a_fit_of_an_earlier_release_goes_on_in_tiles \
	tests/engine/test_short_tiles.py \
	tests/test_docs.py::test_snippets_run tests/test_docs.py::test_the_penguins_are_three_species_under_both_priors \
	tests/exactness tests/moves tests/engine/test_migrations.py tests/test_estimator.py \
	tests/posterior/test_wide_tables.py tests/parts/test_local_weights.py \
	tests/posterior/test_true_groups.py::test_one_more_row_changes_no_group
# Fifty whole runs with covariates take four minutes, and two other models check the same rule.
TOO_LONG := "tests/exactness/test_references.py::test_runs_that_stop_by_themselves_report_their_true_errors[covariates"
VERIFY_TESTS ?= tests/numerics tests/dpp tests/parts tests/moves tests/exactness

BIN := $(VENV)/bin
# Many tests expect a CPU's default sizes. `make verify` runs those that suit any device.
PYTEST := JAX_PLATFORMS=cpu $(BIN)/python -m pytest -n $(WORKERS) --dist loadfile
USER_READY := $(VENV)/.ready-user-$(DEVICE)
DEV_READY := $(VENV)/.ready-dev-$(DEVICE)
ACCELERATOR := $(filter-out cpu,$(DEVICE))
comma := ,
ifeq ($(filter $(DEVICE),cpu cuda cuda12),)
$(error DEVICE is '$(DEVICE)'; use cpu, cuda or cuda12)
endif

.PHONY: help demo setup test test-exact test-slow lint docs tutorials bench census verify

help:
	@echo "make demo       fit the galaxy data"
	@echo "make setup      install the package and the development tools in $(VENV)"
	@echo "make test       run the tests"
	@echo "make test-exact run the longer tests of exactness, invariance and compatibility"
	@echo "make test-slow  run all the longer tests, those included"
	@echo "make lint       run ruff, mypy and import-linter"
	@echo "make docs       build the manual as a site, in build/docs, and check its links"
	@echo "make tutorials  run the tutorials and the gallery, and rewrite their output and pictures"
	@echo "make bench      run the benchmarks, into results/"
	@echo "make census     count what a sweep would launch on an H100; it needs no GPU"
	@echo "make verify     run the GPU command and the exactness tests; add DEVICE=cuda on a GPU"

demo: $(USER_READY)
	$(BIN)/python examples/galaxy.py

setup: $(DEV_READY)

test: $(DEV_READY)
	$(PYTEST)

test-exact: $(DEV_READY)
	$(PYTEST) --no-loadscope-reorder -m slow $(PROMISES) --deselect $(TOO_LONG)

test-slow: $(DEV_READY)
	$(PYTEST) -m slow

lint: $(DEV_READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

docs: $(DEV_READY)
	$(BIN)/python -m sphinx --fail-on-warning --fresh-env --quiet docs build/docs

tutorials: $(DEV_READY)
	JAX_PLATFORMS=cpu $(BIN)/python docs/tutorials/render.py

bench: $(DEV_READY)
	$(BIN)/python -m benchmarks $(BENCH_ARGS)

# The plugin stays out of the environment, where it would make every run look for a GPU.
census: $(DEV_READY)
	$(BIN)/python -m benchmarks.census --install $(VENV)/cuda-plugin $(BENCH_ARGS)

# One process at a time, since each claims most of a GPU's memory.
verify: $(DEV_READY)
	$(BIN)/python -c "import jax; print('Devices:', jax.devices())"
	@test $(DEVICE) = cpu || $(BIN)/python -c "import jax; exit(jax.default_backend() == 'cpu')" || \
		{ echo "DEVICE is $(DEVICE), but JAX runs on the CPU. See docs/gpus.md."; exit 1; }
	$(BIN)/python -m benchmarks gpu $(BENCH_ARGS)
	$(BIN)/python -m benchmarks gpu long $(BENCH_ARGS)
	$(BIN)/python -m pytest $(VERIFY_TESTS)

# pip is the last thing that venv writes, so a half-made environment is finished on the next try.
$(BIN)/pip:
	@$(PYTHON) -c "import sys; sys.exit(sys.version_info < (3, 11))" || \
		{ echo "dppjax needs Python 3.11 or later. Name one, as in: make PYTHON=python3.13"; exit 1; }
	$(PYTHON) -m venv $(VENV)

$(USER_READY): pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e ".$(if $(ACCELERATOR),[$(ACCELERATOR)])"
	@touch $@

$(DEV_READY): pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e ".[dev,docs,bench$(if $(ACCELERATOR),$(comma)$(ACCELERATOR))]"
	@touch $@ $(USER_READY)

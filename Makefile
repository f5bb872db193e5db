PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
LOWEST := .venv-lowest

.PHONY: demo test test-slow test-lowest test-gpu lint docs pictures bench scoreboard scoreboard-quick

demo: $(INSTALLED)
	$(BIN)/python examples/demo.py

test: $(INSTALLED)
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal -m "not slow"

# Notebooks, examples, installation and the longest campaigns.
test-slow: $(INSTALLED)
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 -m slow

# The tests again, with every dependency but torch at its lower bound in pyproject.toml.
test-lowest: $(LOWEST)/.installed
	OMP_NUM_THREADS=1 $(LOWEST)/bin/pytest -n 2 --dist worksteal -m "not slow" $(ARGS)

# It installs nothing, so give it a Python that has the package, pytest and a CUDA build of torch.
GPU_PYTHON ?= $(firstword $(wildcard $(BIN)/python) $(PYTHON))
test-gpu:
	$(GPU_PYTHON) -m benchmarks.devices cuda --store benchmarks/results/devices.csv
	$(GPU_PYTHON) -m pytest tests/models/test_data.py tests/ax_integration/test_devices.py -k on_cuda

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(INSTALLED)
	$(BIN)/mkdocs build --strict

# Redraws docs/images and stores the notebooks' results. It needs Chromium and GPPLUS_DATA.
pictures: $(INSTALLED)
	$(BIN)/pip install --quiet -c constraints.txt -e ".[pictures]"
	$(BIN)/python -m benchmarks.pictures
	TQDM_DISABLE=1 $(BIN)/jupyter execute --inplace notebooks/*.ipynb

# The work tree against the stored baseline and peers. ARGS=--set-aside adds those problems.
scoreboard: $(INSTALLED)
	OMP_NUM_THREADS=1 $(BIN)/python -m benchmarks.scoreboard all --workers 2 $(ARGS)

scoreboard-quick: $(INSTALLED)
	OMP_NUM_THREADS=1 $(BIN)/python -m benchmarks.scoreboard all --workers 2 --seeds 3 $(ARGS)

# The other studies. It also installs the scoreboard's peers.
bench: $(INSTALLED)
	$(BIN)/pip install --quiet -c constraints.txt -e ".[bench]"
	$(BIN)/python -m benchmarks all

# torch goes first, so that nothing else picks its version.
$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -c constraints.txt torch==2.13.0
	$(BIN)/pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@

$(LOWEST)/.installed: pyproject.toml
	$(PYTHON) -m venv $(LOWEST)
	sed -n '/^dependencies/,/^bench/p' $< | grep -oE '"[][A-Za-z_-]+>=[0-9.]+' \
		| sed -E 's/"|\[.*\]//g; s/>=/==/; s/^torch==.*/torch==2.13.0/' \
		| grep -vE '^(smt|optuna|greenlet)' | sort -u > $(LOWEST)/bounds.txt
	$(LOWEST)/bin/pip install --quiet torch==2.13.0
	$(LOWEST)/bin/pip install --quiet --prefer-binary -c $(LOWEST)/bounds.txt -e ".[dev]"
	touch $@

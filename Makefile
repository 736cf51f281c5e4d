PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready

.PHONY: demo quick test lint bench

demo: $(READY)
	$(BIN)/ilcsweep run examples/noncausal.toml -o out/noncausal.zarr --overwrite
	$(BIN)/ilcsweep plot out/noncausal.zarr -o out/noncausal.png

quick: $(READY)-test
	$(BIN)/pytest -n 2 -m "not (slow or external or gpu)"

test: $(READY)-test
	$(BIN)/pytest -n 2 --dist loadfile

lint: $(READY)-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: $(READY)-bench
	$(BIN)/python benchmarks/peers.py
	$(BIN)/python benchmarks/scaling.py
	$(BIN)/python benchmarks/methods.py
	$(BIN)/python benchmarks/whole_runs.py
	$(BIN)/python benchmarks/library.py
	$(BIN)/python benchmarks/shortcuts.py
	$(BIN)/python benchmarks/varying_loops.py

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet $(PIP_FLAGS) --editable .
	touch $@

$(READY)-%: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet $(PIP_FLAGS) --editable '.[$*]'
	touch $@ $(READY)

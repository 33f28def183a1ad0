PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test lint docs pictures bench calibration

.venv/ready: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@

# A strict editable install links each file, so it is repeated to pick up new ones.
install: .venv/ready
	$(BIN)/pip install --quiet --no-deps --editable . --config-settings editable_mode=strict

demo: install
	$(BIN)/prefect-reliability demo

test: install
	$(BIN)/pytest --numprocesses 2 --dist loadscope

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p prefect_reliability
	$(BIN)/lint-imports

docs: install
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs/site --doctree-dir build/doctrees . site
	@echo "Open site/index.html"

pictures: install
	$(BIN)/python docs/pictures/draw.py

.venv-peers/ready: benchmarks/peers.txt
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/pip install --quiet --requirement benchmarks/peers.txt
	touch $@

bench: install .venv-peers/ready
	$(BIN)/python benchmarks/peers.py .venv-peers/bin/python
	$(BIN)/python benchmarks/first_run.py
	$(BIN)/python benchmarks/measures.py

calibration: install
	$(BIN)/python benchmarks/calibration/harness.py --processes 2
	$(BIN)/python benchmarks/calibration/tables.py

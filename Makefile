# Each target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
# For `bench` and `reproduce`: a folder with lung, hn, brain and abdomen patients. Empty for the phantoms.
PATIENTS ?=
ARGS ?=

.PHONY: install demo test bench reproduce

install: .venv/core.ready

demo: .venv/core.ready
	$(BIN)/letplan demo --force

test: .venv/test.ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest $(ARGS)

bench: .venv/dose.ready
	$(BIN)/python scripts/benchmark.py $(if $(PATIENTS),"$(PATIENTS)") $(ARGS)

reproduce: $(if $(PATIENTS),.venv/dose.ready,.venv/core.ready)
	$(BIN)/python scripts/reproduce_paper.py $(if $(PATIENTS),"$(PATIENTS)") $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/%.ready: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".$(if $(filter core,$*),,[$*])"
	touch $@

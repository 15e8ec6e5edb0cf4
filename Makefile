PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The files run in their own order. Sorted by their number of tests, some of the slowest would start last.
PYTEST := $(BIN)/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder
ALONE = $(sort $(shell grep -rl --include='test_*.py' mark.alone tests))

# Only the modules that are imported get compiled, once, which is much quicker than having pip compile all.
export PYTHONDONTWRITEBYTECODE :=

.PHONY: demo docs test test-quick lint

demo: $(VENV)/.recipes
	$(BIN)/python recipes/mnist_logistic.py --out runs/mnist_logistic

docs: $(VENV)/.docs
	$(BIN)/python -m sphinx --fail-on-warning --fresh-env --quiet docs build/docs
	@echo "Open build/docs/index.html"

test: $(VENV)/.dev
	$(PYTEST) -m "not alone"
	$(PYTEST) -m alone $(ALONE)

test-quick: $(VENV)/.dev
	$(PYTEST) tests --quick

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp file for each set of extras, so that pip runs again only when pyproject.toml changes.
$(VENV)/.recipes $(VENV)/.docs $(VENV)/.dev: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --no-compile -e ".[$*]"
	touch $@ $(if $(filter dev,$*),$(VENV)/.recipes $(VENV)/.docs)

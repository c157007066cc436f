PYTHON ?= python3
BIN := .venv/bin
SOURCES := api inference models results study wavelets
# A strict editable install links files one by one, which lets mypy and editors resolve them.
EDITABLE := --config-settings editable_mode=strict

.PHONY: demo test lint check notebooks install

demo: install
	$(BIN)/boldjax demo --out boldjax-demo --overwrite

test: install
	$(BIN)/pytest -n 2 --dist loadfile

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p boldjax

check: test lint

notebooks: install
	$(BIN)/pip install --quiet -e ".[notebooks]" $(EDITABLE)
	$(BIN)/jupyter nbconvert --to notebook --execute --inplace \
		--ExecutePreprocessor.record_timing=False notebooks/*.ipynb

.venv/dependencies: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -e ".[dev]" $(EDITABLE)
	@$(LIST_SOURCES) > .venv/sources
	@touch $@

# Link again whenever a source file is added, removed or renamed.
LIST_SOURCES = find $(SOURCES) -type f -not -path '*/__pycache__/*' | sort
install: .venv/dependencies
	@if ! $(LIST_SOURCES) | cmp -s - .venv/sources || ! test -d build; then \
		$(BIN)/pip install --quiet --no-deps -e . $(EDITABLE) && $(LIST_SOURCES) > .venv/sources; \
	fi
	@# As any other install does. Else, with PYTHONDONTWRITEBYTECODE, each command compiles it all.
	@$(BIN)/python -m compileall -q build

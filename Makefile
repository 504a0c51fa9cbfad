VENV ?= .venv
BIN := $(VENV)/bin
# The first Python from 3.12 to 3.14 that can make a virtual environment. Or give PYTHON=path.
CANDIDATES := python3.12 python3.13 python3.14 python3 python \
	$(wildcard $(or $(PYENV_ROOT),$(HOME)/.pyenv)/versions/3.1[2-4]*/bin/python)
PYTHON ?= $(shell for python in $(CANDIDATES) $$(uv python find '>=3.12,<3.15' 2>/dev/null); do \
	$$python -c 'import ensurepip, sys; sys.exit(not (3, 12) <= sys.version_info < (3, 15))' \
	2>/dev/null && echo $$python && break; done)
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

.PHONY: demo app test slow lint docs validate benchmarks notebooks

demo: $(VENV)/installed
	@$(BIN)/pcrbayes demo

app: $(VENV)/installed-for-app
	@$(BIN)/pcrbayes app

test: $(VENV)/installed-for-tests
	@$(BIN)/python -m compileall -q pcrbayes
	$(BIN)/pytest -n 2 --dist loadgroup

slow: $(VENV)/installed-for-tests
	$(BIN)/pytest -m slow -n 2 -rP tests

lint: $(VENV)/installed-for-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

# A warning fails the build. The notebooks are shown as they were stored, and are not run.
docs: $(VENV)/installed-for-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs \
		--doctree-dir build/doctrees . build/docs
	@echo "The manual is build/docs/index.html"

# Each of these runs even if an earlier one misses its target.
validate: $(VENV)/installed-for-tests
	@status=0; $(BIN)/pytest -m validate -n 2 -rP tests || status=1; \
	for name in likelihoods blinded nulls studies doubling surveys designs field no_standards droplets calibration; do \
		echo "== $$name"; $(BIN)/python -m benchmarks.$$name || status=1; \
	done; exit $$status

benchmarks: $(VENV)/installed-for-tests
	@status=0; for name in kernel command scaling page curves reading; do \
		echo "== $$name"; $(BIN)/python -m benchmarks.$$name || status=1; \
	done; exit $$status

notebooks: $(VENV)/installed-for-tests
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute --inplace notebooks/*.ipynb

$(BIN)/python:
	@python="$(PYTHON)"; test -n "$$python" || { \
		echo "pcrbayes needs Python 3.12, 3.13 or 3.14, with its venv module, and none was found."; \
		echo "Get one from python.org, or by 'uv python install 3.12' or 'pyenv install 3.12'."; \
		echo "If it is not on the PATH, name it: make $(MAKECMDGOALS) PYTHON=/path/to/python"; \
		exit 1; }; \
	echo "Making $(VENV) with $$python"; "$$python" -m venv $(VENV)

$(VENV)/installed: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing pcrbayes and what it needs"
	@$(INSTALL) -e .
	@touch $@

$(VENV)/installed-for-app: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing pcrbayes and what its page needs"
	@$(INSTALL) -e '.[app]'
	@touch $@ $(VENV)/installed

$(VENV)/installed-for-docs: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing pcrbayes and what its manual needs"
	@$(INSTALL) -e '.[docs]'
	@touch $@ $(VENV)/installed

$(VENV)/installed-for-tests: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing pcrbayes and what its tests need"
	@$(INSTALL) -e '.[test]'
	@touch $@ $(VENV)/installed

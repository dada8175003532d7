# `make demo`, `make test` and `make docs` each set up what they need in an environment of their own.
PYTHON ?= python3
VENV ?= .venv
JOBS ?= auto
SITE := build/site
PYTEST = OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(VENV)/bin/python -m pytest -q -n $(JOBS) --maxprocesses 4 --dist loadfile
# For the edit loop: the numerical core, the language, and what the releases promise.
# The tests of gradients are left out, since they compile models.
QUICK := tests/core tests/language tests/support tests/promises tests/test_remarks.py \
	$(filter-out %/test_gradients.py,$(wildcard tests/posterior/test_*.py))

.PHONY: demo quick test lint docs clean

demo: $(VENV)-demo/installed
	@$(VENV)-demo/bin/bayes-ij summarize examples/engel.nc

quick: $(VENV)/installed
	$(PYTEST) $(QUICK)

test: $(VENV)/installed
	$(PYTEST)

lint: $(VENV)/installed
	$(VENV)/bin/ruff check --no-cache .
	$(VENV)/bin/ruff format --no-cache --check .
	$(VENV)/bin/mypy --cache-dir $(VENV)/mypy
	$(VENV)/bin/lint-imports --no-cache

docs: $(VENV)-docs/installed
	@rm -rf $(SITE) docs/api
	$(VENV)-docs/bin/sphinx-build --quiet --fail-on-warning --conf-dir docs/site \
		--doctree-dir $(VENV)-docs/doctrees --fresh-env . $(SITE)
	@echo "Open $(SITE)/index.html"

clean:
	rm -rf $(VENV) $(VENV)-demo $(VENV)-docs $(SITE) docs/api

$(VENV)/installed: EXTRAS = [test,lint]
$(VENV)-docs/installed: EXTRAS = [docs]
$(VENV)/installed $(VENV)-demo/installed $(VENV)-docs/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("bayes-ij needs Python 3.11 or later: make PYTHON=python3.11 ...")'
	@echo "Installing into $(@D) ..."
	@$(PYTHON) -m venv $(@D)
	@$(@D)/bin/python -m pip install --quiet --editable ".$(EXTRAS)"
	@touch $@

# make run: the demo on 2 ranks.  make test: the tests.  make lint: ruff, mypy and the import rules.
# make docs: the manual as a site, in build/docs; a warning is an error.
# make petsc: the PETSc back end.  With a site's own MPI, leave the mpich wheel out: make EXTRAS=geo,dev,docs
PYTHON ?= $(shell for p in python3 python3.13 python3.12 python3.11; do \
	$$p -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && echo $$p && break; done)
EXTRAS ?= mpich,geo,dev,docs
VENV := .venv
IN_VENV := PATH="$(CURDIR)/$(VENV)/bin:$$PATH"

.PHONY: run test lint docs petsc install clean

run: install
	$(IN_VENV) mpiexec -n 2 python -m pda.run

test: install
	$(IN_VENV) python -m compileall -q pda drivers
	$(IN_VENV) bash scripts/keep_kernels.sh python \
		python -m pytest -q -n 2 --dist loadfile --no-loadscope-reorder --warm $(TESTS)

lint: install
	$(IN_VENV) ruff check .
	$(IN_VENV) ruff format --check .
	$(IN_VENV) mypy
	$(IN_VENV) lint-imports

docs: install
	$(IN_VENV) python scripts/key_reference.py
	$(IN_VENV) sphinx-build --quiet --fail-on-warning --keep-going --fresh-env -d build/doctrees docs build/docs
	@echo "Open build/docs/index.html"

petsc: install
	bash scripts/build_petsc.sh "$(CURDIR)/$(VENV)"

install: $(VENV)/installed

$(VENV)/installed: setup.cfg
	@test -n "$(PYTHON)" || { echo "pda needs Python 3.11 or later: make PYTHON=/path/to/python3.11"; exit 1; }
	@echo "Installing pda and its libraries into $(VENV). This is done once, and takes a few minutes."
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/python -m pip install -q -e ".[$(EXTRAS)]"
	touch $@

clean:
	rm -rf $(VENV) build *.egg-info

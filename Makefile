PYTHON ?= python3
export PATH := $(CURDIR)/.venv/bin:$(PATH)

# The tests start hundreds of processes, which are faster with cached bytecode.
PYTEST = PYTHONDONTWRITEBYTECODE= OPENBLAS_NUM_THREADS=1 .venv/bin/pytest

.PHONY: install demo studies test slow browser check-r audit soak bench accuracy lint stubs check-install check-lowest constraints

install: .venv/installed

demo: install
	.venv/bin/pride-lab demo

studies: .venv/installed-test
	.venv/bin/python -c 'from benchmarks.studies import load_studies; print("In build/studies:", *load_studies())'

test: .venv/installed-test
	$(PYTEST) --numprocesses 2 --dist loadfile

slow: .venv/installed-test
	$(PYTEST) -m 'slow and not soak' --numprocesses 2 --dist loadfile

browser: .venv/installed-test
	$(PYTEST) -m browser tests/party/console

check-r: install
	scripts/check-r

audit: .venv/installed-test
	.venv/bin/pytest -m audit --capture=no

soak: .venv/installed-test
	.venv/bin/pytest -m 'slow or soak' --capture=no --timeout 1800

accuracy: .venv/installed-test
	.venv/bin/python -m benchmarks.accuracy

# openmined-psi needs an older protobuf, so it gets an environment of its own.
bench: .venv/installed-bench
	test -d build/psi || ($(PYTHON) -m venv build/psi && build/psi/bin/pip install -q openmined-psi)
	PYTHONDONTWRITEBYTECODE= .venv/bin/python -m benchmarks $(BEFORE)

# Ruff's cache misses that a new module changes the order of other files' imports.
lint: .venv/installed-lint
	.venv/bin/ruff check --no-cache .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports
	.venv/bin/buf lint protos
	scripts/generate-stubs build/stubs
	diff -r --exclude __pycache__ build/stubs pride_protocol/v1

stubs: .venv/installed-lint
	scripts/generate-stubs pride_protocol/v1

check-install: install
	scripts/check-install

check-lowest: install
	scripts/check-lowest

# Pins the versions that are in .venv.
constraints: .venv/installed-test .venv/installed-lint
	.venv/bin/python -m pip freeze --exclude-editable | grep == >constraints.txt

.venv/bin/pip:
	@$(PYTHON) -c 'import sys; (3, 11) <= sys.version_info < (3, 15) or sys.exit("The pinned packages need Python 3.11 to 3.14. Name one, as in: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

INSTALL = .venv/bin/python -m pip install --quiet --disable-pip-version-check -c constraints.txt -e

.venv/installed: pyproject.toml constraints.txt | .venv/bin/pip
	$(INSTALL) .
	touch $@

.venv/installed-%: pyproject.toml constraints.txt | .venv/bin/pip
	$(INSTALL) '.[$*]'
	touch $@

PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
PINS := tools/constraints.txt
RECENT := import sys; sys.exit(sys.version_info < (3, 11))
PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal --quiet
# Leaves out the slowest notebooks and installations. `make test-full` empties it.
LIGHT := and not heavy

# What a target needs beyond the book. It is installed on first use, at the versions in $(PINS).
NEEDS_test := numpydoc pytest pytest-xdist polars pyfixest distributed
NEEDS_lint := ruff mypy
NEEDS_print := playwright pypdf
NEEDS_packaging := build uv
NEEDS_lab := jupyterlab jupyterlab-myst notebook

# uv is several times quicker than pip, but does not read pip's settings, such as a mirror.
# Without compiled bytecode, every kernel may pay for its imports again.
install = $(BIN)/uv pip install --quiet --python $(BIN)/python --compile-bytecode $(1) || { \
	echo "uv could not do it, so pip will. This takes a few minutes."; \
	$(BIN)/python -m pip install --quiet $(1); }

.PHONY: book page lab pdf archive verify studies benchmarks pins clean lint
.PHONY: test test-studies test-site test-released test-install test-full

book: $(INSTALLED)
	@$(BIN)/python -m tools.build

# One page alone, as in `make page PAGE=gaussian`. Its links to other pages will warn.
# The references are built with it, since Sphinx drops a citation that has no bibliography.
page: $(INSTALLED)
	@test -f "book/$(PAGE).md" || { \
		echo "There is no page book/$(PAGE).md. Name one of these, as in: make page PAGE=markets" >&2; \
		echo "$(sort $(basename $(notdir $(wildcard book/*.md))))" | fold -s >&2; exit 1; }
	rm -rf _build/runs/$(PAGE).json _build/pages/$(PAGE) && mkdir -p _build/pages/$(PAGE)
	echo "root: book/$(PAGE)" > _build/pages/$(PAGE)/_toc.yml
	test $(PAGE) = references || echo "entries: [file: book/references]" >> _build/pages/$(PAGE)/_toc.yml
	$(BIN)/jupyter-book build . --toc _build/pages/$(PAGE)/_toc.yml --path-output _build/pages/$(PAGE)

# In a container, pass LAB_FLAGS=--allow-root.
lab: .venv/has-lab
	JUPYTERLAB_SETTINGS_DIR="$$PWD/.binder/lab-settings" $(BIN)/jupyter lab $(LAB_FLAGS) book

pdf: book .venv/has-print
	$(BIN)/python -m tools.pdf

archive: book
	$(BIN)/python -m tools.archive

verify: $(INSTALLED)
	@$(BIN)/python -m tools.verify --rebuild $${ARCHIVE:+"$$ARCHIVE"}

# All of them, or STUDY=name, or STUDY=stale for those that the code no longer reproduces.
studies: $(INSTALLED)
	@$(BIN)/python -m studies $(STUDY)

test: .venv/has-test
	$(PYTEST)

test-studies: .venv/has-test
	$(PYTEST) tests/test_studies.py -m studies

test-site: pdf .venv/has-test .venv/has-lab .venv/has-packaging
	$(PYTEST) $(addprefix tests/publishing/test_,site.py reader.py build.py template.py) -m "site $(LIGHT)"

test-released: .venv/has-test
	$(PYTEST) tests/released -m "released $(LIGHT)"

test-install: .venv/has-test .venv/has-packaging
	$(PYTEST) $(addprefix tests/publishing/test_,install.py extracts.py) -m "install $(LIGHT)"

test-full:
	$(MAKE) test test-studies test-site test-released test-install LIGHT=

# mypy reads the types of what the tools import.
lint: .venv/has-lint .venv/has-print
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmarks: .venv/has-packaging
	@echo "Installing the peers"
	@$(call install,--constraint $(PINS) --editable ".[benchmarks]")
	$(BIN)/python -m benchmarks --record $(SUITE)

# The annotations and the header would record where the packages came from.
COMPILE := $(BIN)/uv pip compile pyproject.toml --universal --python-version 3.11 \
	--no-annotate --no-header --quiet
pins: .venv/has-packaging
	$(COMPILE) --extra book --extra dask --extra dev --output-file $(PINS)
	$(COMPILE) --extra site --constraint $(PINS) --output-file requirements.txt

clean:
	rm -rf _build build dist book/exhibits book/results
	find lib -name __pycache__ -prune -exec rm -rf {} +

# Dates do not tell whether the install is current: an unpacked archive's files are all old, and a
# copied folder's environment still points at the original. The folder and the pins do tell.
FINGERPRINT := $(shell pwd -P | cat - requirements.txt pyproject.toml $(PINS) | cksum)
ifneq ($(FINGERPRINT),$(shell cat $(INSTALLED) 2>/dev/null))
.PHONY: $(INSTALLED)
endif

# An environment that was made in another folder or by an older Python, or has no pip, is replaced.
$(INSTALLED):
	@rm -f $@
	@grep -qsF "$$(pwd -P)/.venv" $(BIN)/activate && \
		$(BIN)/python -c "import pip; $(RECENT)" 2>/dev/null || { \
		"$(PYTHON)" -c "$(RECENT)" || { \
			echo "matchid needs Python 3.11 or later, and $(PYTHON) is not that." >&2; \
			echo "Choose an interpreter, as in: make book PYTHON=python3.11" >&2; exit 1; }; \
		"$(PYTHON)" -m venv --clear .venv; }
	@echo "Installing the library, Jupyter Book and the rest of requirements.txt into .venv"
	@test -x $(BIN)/uv || $(BIN)/python -m pip install --quiet --constraint $(PINS) uv 2>/dev/null || true
	@$(call install,--requirement requirements.txt)
	@$(call install,--no-deps --no-build-isolation --editable .)
	@$(BIN)/python -m tools.link
	@echo "$(FINGERPRINT)" > $@

.venv/has-%: $(INSTALLED)
	@echo "Installing $(NEEDS_$*) into .venv"
	@$(call install,--constraint $(PINS) $(NEEDS_$*))
	@touch $@

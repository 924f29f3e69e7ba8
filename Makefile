PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed

.PHONY: book page lab test test-site test-install lint pdf archive verify benchmarks pins clean

book: $(INSTALLED)  ## Execute every page and render the site into _build/html
	rm -rf _build/html _build/.doctrees book/exhibits
	$(BIN)/jupyter-book build . --warningiserror --keep-going

page: $(INSTALLED)  ## Build one page alone, such as PAGE=gaussian, into _build/pages
	rm -rf _build/pages/$(PAGE) && mkdir -p _build/pages/$(PAGE)
	echo "root: book/$(PAGE)" > _build/pages/$(PAGE)/_toc.yml
	$(BIN)/jupyter-book build . --toc _build/pages/$(PAGE)/_toc.yml --path-output _build/pages/$(PAGE)

$(INSTALLED): requirements.txt pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --requirement requirements.txt
	$(BIN)/pip install --quiet --no-deps --no-build-isolation --editable .
	touch $@

PYTHON ?= python3
BIN := .venv/bin

# Some containers set this, and each process would then compile all its libraries anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint lowest docs tutorials benchmark

demo: .venv/demo  ## Fit observed sea temperature; leaves out/demo.zarr and out/demo.png.
	$(BIN)/sdpd demo -o out

# One thread of linear algebra in each process, or they spend their time waiting for each other.
test: .venv/dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Wheels only: on a newer Python, the lowest version is the first that was built for it.
LOWEST := $(BIN)/uv pip install --quiet --python build/lowest --resolution lowest-direct --only-binary :all:

lowest: .venv/dev  ## Fit real data with the lowest declared versions: plain, then with the extras.
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python build/lowest
	$(LOWEST) --requirements pyproject.toml
	$(BIN)/uv pip install --quiet --python build/lowest --no-deps . iris-sample-data
	build/lowest/bin/python .ci/lowest.py plain
	$(LOWEST) --upgrade --requirements pyproject.toml --extra all
	build/lowest/bin/python .ci/lowest.py extras

docs: .venv/dev  ## Run the tutorials in a copy of the manual, and build the site in out/site.
	rm -rf out/manual && mkdir -p out && cp -r docs out/manual
	$(BIN)/python pipelines/tutorials.py out/manual
	$(BIN)/sphinx-build --quiet --fail-on-warning --doctree-dir out/manual/.doctrees out/manual out/site

tutorials: .venv/dev  ## Renew the output and the pictures that the tutorials show in docs/.
	$(BIN)/python pipelines/tutorials.py docs

benchmark: .venv/dev
	$(BIN)/python -m benchmarks

# uv installs in seconds what takes pip minutes to resolve.
.venv/demo .venv/dev: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python --editable '.[$(@F)]'
	touch $@

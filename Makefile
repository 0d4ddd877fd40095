# Every target first brings .venv up to date. To choose its interpreter: make demo PYTHON=...
BIN := .venv/bin

.PHONY: demo test test-slow lint bench setup

demo: setup
	$(BIN)/pdeopt run bracket --output runs/bracket --overwrite

# Waiting ranks and BLAS threads spin, and more of them than cores crawl. So tests that start ranks
# run one at a time.
test test-slow: export OPENBLAS_NUM_THREADS = 1
test: lint
	$(BIN)/pytest -n 2 -m "not slow and not starts_ranks"
	$(BIN)/pytest -m "not slow and starts_ranks"

test-slow: setup
	$(BIN)/pytest -m slow

lint: setup
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

# The peers' own lists of dependencies would bring in a second DOLFINx, or much that is not used.
bench: setup
	$(BIN)/pip install --quiet --no-deps --requirement benchmarks/requirements.txt
	$(BIN)/python -m benchmarks

setup:
	@sh scripts/setup.sh

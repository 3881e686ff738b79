PYTHON ?= python3
BIN := .venv/bin
SOURCES := pyproject.toml $(wildcard protocol/*/*.[ch] protocol/*/*/*.[ch])
PEERS ?= 8
SEEDS ?= 10000
FUZZ_SECONDS ?= 300

.PHONY: demo fleet test test-slow lint test-lowest test-arm test-pi test-pi-quick wheels test-simulator test-disks fuzz containers test-containers bench clean

demo: .venv/base
	$(BIN)/swapmeet swarm
	@echo; echo 'To watch a slower one in a browser: $(BIN)/swapmeet swarm --rate 50kB/s --web 8080'

fleet: .venv/base
	@PATH="$(CURDIR)/$(BIN):$$PATH" deploy/fleet-demo.sh

test: .venv/test
	$(BIN)/pytest --numprocesses 6 --dist worksteal $(ARGS)

test-slow: .venv/test
	$(BIN)/pytest --numprocesses 6 --dist worksteal -m slow $(ARGS)

lint: .venv/lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonplatform Linux
	$(BIN)/pyright --pythonplatform Darwin
	$(BIN)/pyright --pythonplatform Windows
	$(BIN)/lint-imports --no-cache

# Every dependency at the lowest version that pyproject.toml allows.
test-lowest: | $(BIN)/pip
	$(BIN)/pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --seed --python $(BIN)/python .venv/lowest
	$(BIN)/uv pip install --quiet --python .venv/lowest --resolution lowest-direct \
		--requirements pyproject.toml --extra test --editable .
	.venv/lowest/bin/pytest --numprocesses 6 --dist worksteal $(ARGS)

test-arm: .venv/test
	$(BIN)/pytest --no-skips tests/protocol/coding/test_arm.py

test-pi: .venv/test .venv/wheels
	$(BIN)/pytest --numprocesses 2 --dist worksteal --no-skips -m pi tests/pi $(ARGS)

# Without 32-bit ARM, and without booting an emulated system.
test-pi-quick: .venv/test .venv/wheels
	$(BIN)/pytest --numprocesses 2 --dist worksteal --no-skips -m 'pi and not soak' tests/pi $(ARGS)

wheels: .venv/wheels
	@PATH="$(CURDIR)/$(BIN):$$PATH" deploy/wheels/build.sh dist

test-simulator: .venv/test
	$(BIN)/pytest --numprocesses auto --seeds $(SEEDS) -m '' tests/lab/simulator tests/fleet/test_chaos.py

test-disks: .venv/test
	$(BIN)/pytest --numprocesses auto --no-skips -m '' tests/peer/storage/test_failing_disks.py

# Each target runs for FUZZ_SECONDS. Its corpus, and any input that fails, go to out/fuzz.
fuzz: .venv/test .venv/fuzz
	$(BIN)/python tests/support/fuzz.py broker $(FUZZ_SECONDS)
	$(BIN)/python tests/support/fuzz.py client $(FUZZ_SECONDS)
	$(BIN)/python tests/support/fuzz.py websocket $(FUZZ_SECONDS)
	$(BIN)/python tests/support/fuzz.py patch $(FUZZ_SECONDS)

# PEERS and FILE reach the script as variables, so a file's name is never read as shell.
containers: export PEERS := $(PEERS)
containers: export override FILE := $(value FILE)
containers:
	@deploy/containers/run.sh

test-containers: .venv/test
	$(BIN)/pytest --no-skips -m containers tests/deploy

bench: .venv/bench
	$(BIN)/python benchmarks/side_by_side.py $(ARGS)

clean:
	rm -rf .venv build dist out *.egg-info protocol/*/*.so protocol/*/*/*.so

$(BIN)/pip:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed")'
	$(PYTHON) -m venv .venv

.venv/base: $(SOURCES) | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

# pyright needs the packages that the tests do.
.venv/lint: $(SOURCES) | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[test,lint]'
	@touch $@ .venv/test

.venv/test .venv/fuzz .venv/bench .venv/wheels: .venv/%: $(SOURCES) | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	@touch $@

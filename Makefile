# `make demo` and `make test` set up .venv by themselves. They need no ROS on the machine, and must not find one.
PYTHON ?= python3
BIN := .venv/bin
# pip would take a minute to compile all of torch. Python compiles the part in use instead, and must keep it.
INSTALL := $(BIN)/pip install --quiet --no-compile
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-oldest test-newest docs

demo: .venv/.ros
	$(BIN)/kviff demo $(ARGS)

test: .venv/.test
	sh test/install_programs.sh
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/pytest --numprocesses 2 --dist loadfile $(ARGS)

# The manual's colcon steps and the tests, on other versions of Python and the libraries.
test-oldest test-newest: test-%:
	.ci/versions $* $(ARGS)

# Rewrites the manual's tables from the parameters' declarations and the benchmarks' results.
docs: .venv/.ros
	$(BIN)/python docs/update_interface.py

$(BIN)/pip:
	$(PYTHON) -m venv .venv

# torch is pinned for this environment only; the package itself takes whichever one the user has.
.venv/.ros: setup.py | $(BIN)/pip
	$(INSTALL) torch==2.13.0 --editable ".[ros,mqtt]"
	touch $@

.venv/.test: .venv/.ros
	$(INSTALL) --editable ".[ros,mqtt,test]"
	touch $@

# scripts/run does the set-up. PYTHON and MPIRUN override the Python and the launcher it picks.
RUN := scripts/run
RANKS ?= 1 3
PYTEST_ARGS ?=
# Seconds for one pass of the suite. MPICH and Open MPI both obey MPIEXEC_TIMEOUT.
SUITE_TIMEOUT ?= 3000
# On one rank, so many jobs share the files. On several ranks, every n-th case of each test runs,
# and for n > 1 no test that is marked slow.
JOBS ?= 1
EVERY ?= 1
# The files tests/test_NAME.py that `make check` runs on one rank, and those that it runs on three.
CHECK_ON_1 := adapt fluxes marking method paper project read released
CHECK_ON_3 := checkpoint marking paper

# The demos that `make docs` runs for their pictures, by name, and "tutorial".
DEMOS ?= all

.PHONY: help setup demo docs check test bench docker-check lint format

help:
	@echo "make demo     run the L-shape demo on 2 ranks"
	@echo "make docs     build the manual in build/site/html (DEMOS= runs no demos)"
	@echo "make check    lint, and run a quick part of the suite, as before each commit"
	@echo "make test     run the whole suite on 1 and 3 ranks (JOBS=2 RANKS=2 PYTEST_ARGS='-k marking')"
	@echo "make bench    compare with the peers, and more (BENCH_ARGS='peers --repeats 5')"
	@echo "make lint     check with ruff and mypy"
	@echo "make format   sort imports and format with ruff"
	@echo "make setup    only prepare the environment, as each of the above does first"
	@echo "make docker-check  build the image with buildah and test it (root; RANKS, PYTEST_ARGS)"

setup:
	$(RUN) true

demo:
	$(RUN) -n 2 python -m mpi4py demos/demo_lshape.py

docs:
	$(RUN) python docs/site/build.py $(DEMOS)

check: lint
	$(MAKE) test RANKS=1 PYTEST_ARGS="$(CHECK_ON_1:%=tests/test_%.py) $(PYTEST_ARGS)"
	$(MAKE) test RANKS=3 PYTEST_ARGS="$(CHECK_ON_3:%=tests/test_%.py) $(PYTEST_ARGS)"

test:
	for ranks in $(RANKS); do \
	  MPIEXEC_TIMEOUT=$(SUITE_TIMEOUT) scripts/suite $$ranks $(JOBS) $(EVERY) $(PYTEST_ARGS) || exit; \
	done

bench:
	$(RUN) python benchmarks/run.py $(BENCH_ARGS)

docker-check:
	RANKS='$(RANKS)' SUITE_TIMEOUT=$(SUITE_TIMEOUT) docker/check $(PYTEST_ARGS)

lint:
	$(RUN) python -m ruff check
	$(RUN) python -m ruff format --check
	$(RUN) python -m mypy

format:
	$(RUN) python -m ruff check --select I --fix
	$(RUN) python -m ruff format

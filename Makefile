PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
REFEREE := benchmarks/referee
SHARED := ../shared
SEEDS ?= 1
ACCEL ?= kvm:tcg
EARTH ?= mixed distant
SMALL ?= 3
WATCH ?= hush deaf second_off one_of_six_deaf
export PATH := $(BIN):$(PATH):/usr/sbin

.PHONY: demo test compiled quick coverage lint unit scenarios referees live-referees real-data lowest qemu bench
.PHONY: system-packages in-real-time in-spare-time

demo: .venv/has-sim
	sferic-sim demo

# Checks on real daemons mostly wait, so those that only compute run beside them, at the lowest priority.
test: .venv/has-dev system-packages
	$(MAKE) --no-print-directory -j2 --output-sync lint compiled
	$(MAKE) --no-print-directory -j2 --output-sync in-real-time in-spare-time

in-real-time:
	$(MAKE) -j1 unit live-referees

in-spare-time:
	nice -n 19 $(MAKE) -j2 referees scenarios real-data

lint: .venv/has-dev node_modules/.package-lock.json
	ruff check
	ruff format --check
	mypy
	lint-imports
	npm run --silent lint

compiled: .venv/has-dev
	python -c "from station_daemon.locate.locator import warm_up; warm_up(print)"

unit: compiled system-packages
	pytest -q -n 3 --dist worksteal

quick: compiled
	pytest -q -n 2 -m "not slow"

coverage: compiled
	coverage run -m pytest -q -m "not slow"
	coverage report

scenarios: .venv/has-dev
	mkdir -p build
	set -e; for scenario in examples/scenarios/*.toml; do sferic-sim run $$scenario --report build/$$(basename $$scenario .toml).html; done

referees: .venv/has-dev
	set -e; for seed in $(SEEDS); do \
		python $(REFEREE)/storms.py run --seed $$seed; \
		python $(REFEREE)/clocks.py run --seed $$seed; \
		python $(REFEREE)/earth.py run $(EARTH) --seed $$seed; \
		python $(REFEREE)/small.py three few --networks $(SMALL) --seed $$seed; \
	done

live-referees: .venv/has-dev system-packages
	set -e; if { command -v mosquitto && command -v gpsd; } >/dev/null || [ -n "$$CI" ]; \
	then for seed in $(SEEDS); do \
		python $(REFEREE)/field.py --seed $$seed; \
		python $(REFEREE)/watch.py $(WATCH) --seed $$seed; \
	done; else echo "skipped: field.py and watch.py, which need mosquitto and gpsd"; fi

# The real networks' data has no licence, so it is kept beside the checkout.
real-data: .venv/has-dev
ifeq ($(wildcard $(SHARED)/data),)
	@echo "skipped: real lightning, as there is no $(SHARED)/data"
else
	python $(SHARED)/referee/real.py
endif

# On the oldest Python, since the lowest versions have no wheels for later ones. Their numba gets a cache of its own.
lowest: build/lowest/tools/bin/uv
	$< venv --quiet --clear --python 3.11 build/lowest/venv
	$< pip install --python build/lowest/venv --resolution lowest-direct --editable ".[sim]"
	NUMBA_CACHE_DIR=$(CURDIR)/build/lowest/cache build/lowest/venv/bin/python -m tests.lowest

build/lowest/tools/bin/uv:
	$(PYTHON) -m venv build/lowest/tools
	build/lowest/tools/bin/pip install --quiet uv

qemu: .venv/has-dev
	python -m tests.systemd.qemu --accel $(ACCEL)

BENCHMARKS := clock_error time_walk station_cost card_writes backlog locate cluster files simulator archive searches map live \
	restart nowcast soak week outages detection

bench: SEEDS = 1 2 3
bench: EARTH =
bench: SMALL = 16
bench: WATCH =
bench: .venv/has-dev system-packages scenarios referees live-referees
	set -e; for name in $(BENCHMARKS); do echo "== $$name"; python benchmarks/$$name.py; done
	python benchmarks/small_networks.py probability
	python benchmarks/small_networks.py rules --networks 3
	python benchmarks/live.py --seconds 120 --stations 6
	python benchmarks/live.py --seconds 60 --outage 120 --latency 2 --core-share 2
	python benchmarks/live.py --seconds 90 --scale 2 --latency 2 --core-share 1

system-packages:
	@sh .ci/system-packages

node_modules/.package-lock.json: package.json package-lock.json
	@sh .ci/system-packages node:nodejs npm:npm
	npm ci --ignore-scripts --no-audit --no-fund

.venv/bin/python:
	$(PYTHON) -m venv .venv

.venv/has-%: pyproject.toml | .venv/bin/python
	@echo "Installing sferic[$*] into .venv"
	$(BIN)/pip install --quiet --editable ".[$*]"
	@touch $@

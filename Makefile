PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
REFEREE := ../shared/referee
export PATH := $(BIN):$(PATH):/usr/sbin

.PHONY: demo test lint unit scenarios referees bench system-packages
.NOTPARALLEL:

demo: .venv/has-sim
	sferic-sim demo $(if $(SECONDS_TO_RUN),--seconds $(SECONDS_TO_RUN))

test: lint unit scenarios referees

lint: .venv/has-dev
	ruff check
	ruff format --check
	mypy
	lint-imports

unit: .venv/has-dev system-packages
	python -c "from station_daemon.locate.locator import warm_up; warm_up(print)"
	pytest -q -n 2

scenarios: .venv/has-dev
	set -e; for scenario in examples/scenarios/*.toml; do sferic-sim run $$scenario --report build/$$(basename $$scenario .toml).html; done

referees: .venv/has-dev system-packages
ifeq ($(wildcard $(REFEREE)),)
	@echo "skipped: the referees, as there is no $(REFEREE)"
else
	python $(REFEREE)/storms.py run
	python $(REFEREE)/clocks.py run
	if command -v mosquitto gpsd >/dev/null || [ -n "$$CI" ]; then python $(REFEREE)/field.py; else echo "skipped: field.py"; fi
endif

system-packages:
	@sh .ci/system-packages

.venv/bin/python:
	$(PYTHON) -m venv .venv

.venv/has-%: pyproject.toml | .venv/bin/python
	@echo "Installing sferic[$*] into .venv"
	$(BIN)/pip install --quiet --editable ".[$*]"
	@touch $@

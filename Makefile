PYTHON ?= python3
BIN := .venv/bin

# For the tests of the screens, of beacons and of deploy/.
DEBIAN_PACKAGES := libegl1 libgl1 libxkbcommon0 libdbus-1-3 libfontconfig1 libglib2.0-0 libgssapi-krb5-2 \
	fonts-dejavu-core iproute2 procserv systemd

# The tests start hundreds of processes, which would each compile the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test pytest lint kernels package install upgrade system-packages

demo: .venv/$(if $(filter --gui,$(ARGS)),gui,core).installed
	$(BIN)/nlbpm demo $(ARGS)

test:
	$(MAKE) --jobs --no-print-directory pytest $(if $(ARGS),,package)

# More workers than cores, since many tests wait for frames.
pytest: system-packages lint kernels
	$(BIN)/pytest --numprocesses 3 --dist loadfile $(ARGS)

# Once, and not in each worker at the same time.
kernels: install
	NLBPM_CACHE_DIR=.maps_cache $(BIN)/nlbpm compile config/cesr.yaml
	NLBPM_CACHE_DIR=.maps_cache $(BIN)/nlbpm compile config/libera.yaml

package: kernels
	.ci/check-package $(SOURCE)

system-packages:
	@.ci/install-debian-packages $(DEBIAN_PACKAGES)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install: .venv/dev.installed

upgrade:
	$(PYTHON) -m venv --clear .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	$(BIN)/python -m pip freeze --exclude-editable >constraints.txt

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/core.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/gui.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[gui]"
	touch $@ .venv/core.installed

.venv/dev.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --editable ".[dev]"
	touch $@ .venv/core.installed .venv/gui.installed

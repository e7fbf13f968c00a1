# Every target installs what it needs first, and asks for sudo where it needs root.
#
#   make demo          run the whole product on a small real network
#   make test          lint, check types and run every test
#   make test-kernel   run the tests of real packets on the kernel datapath, under QEMU
#   make test-image    build the container image, and run Compose's services from it
#   make install       install only; the command is then .venv/bin/tollway
#   make ryu           add Ryu 4.34, for ryu-manager and --framework ryu

VENV ?= .venv
PYTHON ?= >=3.11,<3.14
# One more than a small machine has cores, since the tests of real switches mostly wait.
WORKERS ?= 3
ENGINE ?= $(shell docker info >/dev/null 2>&1 && echo docker || echo buildah)

BIN := $(VENV)/bin
UV := $(VENV)-uv/bin/uv
BYTECODE := --compile-bytecode
INSTALL := $(UV) pip install --quiet --constraints constraints.txt $(BYTECODE) --python $(BIN)/python
# Done as the user, so that the cache folders in the checkout do not become root's.
COMPILE := $(BIN)/python -m compileall -q
AS_ROOT := sh scripts/as-root.sh
AT_ONCE := $(MAKE) --no-print-directory --jobs 3

# The tests start many short processes, and each would compile the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-kernel test-image install ryu solvers lint pin system test-system

demo: install
	@$(AS_ROOT) $(BIN)/tollway demo

# Root can leave the libraries to be compiled as they are imported, which is far fewer.
test: $(UV)
	@$(AT_ONCE) system ryu $(VENV)/.test-installed $(if $(filter 0,$(shell id -u)),BYTECODE=)
	@$(AT_ONCE) test-system solvers lint
	$(AS_ROOT) env CI=true $(BIN)/pytest -n $(WORKERS) --dist worksteal -p no:cacheprovider $(TESTS)

test-kernel: system ryu $(VENV)/.test-installed
	@sh scripts/system-packages.sh kernel
	sh scripts/kernel-tests.sh $(VENV) $(TESTS)

test-image: $(VENV)/.test-installed
	@$(if $(filter buildah,$(ENGINE)),sh scripts/system-packages.sh buildah)
	$(if $(filter buildah,$(ENGINE)),$(AS_ROOT)) env ENGINE=$(ENGINE) \
		$(BIN)/pytest --capture no -p no:cacheprovider tests/packaging/in_image.py

install: system $(VENV)/.installed

ryu: $(VENV)/.ryu-installed

# Otherwise the first command that needs a solver compiles it.
solvers: $(VENV)/.installed
	$(BIN)/python -c "from tollway.admission.solvers.warmup import load_solvers; load_solvers()"

lint: $(VENV)/.test-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The versions that make installs, for every Python that Tollway runs on. UPGRADE=--upgrade renews them.
pin: $(UV)
	$(UV) pip compile --quiet pyproject.toml --extra test --extra ryu --universal \
		--python-version 3.11 --build-constraints scripts/ryu-build-constraints.txt \
		--no-header --no-annotate --output-file constraints.txt $(UPGRADE)

system:
	@sh scripts/system-packages.sh testbed

test-system: system $(VENV)/.test-installed
	@sh scripts/system-packages.sh tests $(BIN)/playwright

# uv installs quickly, and fetches a Python where the system's is too old.
$(UV):
	@sh scripts/system-packages.sh python
	python3 -m venv $(VENV)-uv
	$(VENV)-uv/bin/pip install --quiet uv

$(BIN)/python: | $(UV)
	$(UV) venv --quiet --seed --python '$(PYTHON)' $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/python $(UV)
	$(INSTALL) --editable .
	@$(COMPILE) tollway
	@touch $@

$(VENV)/.test-installed: $(VENV)/.installed
	$(INSTALL) --editable '.[test]'
	@$(COMPILE) tests benchmarks examples
	@touch $@

$(VENV)/.ryu-installed: $(VENV)/.installed
	$(INSTALL) --build-constraints scripts/ryu-build-constraints.txt --editable '.[ryu]'
	@# As Ryu ships it, this command stops with an ImportError.
	@sed -i.orig 's/ryu\.cmd\.manager/tollway.ryu_manager/' $(BIN)/ryu-manager
	@rm $(BIN)/ryu-manager.orig
	@touch $@

PYTHON ?= python3
BIN := .venv/bin
# What `make wheels` gathers for: the device's Python, and the extras.
PYTHON_VERSION = 3.10
EXTRAS = jetson
WHEELS = wheels
WORKERS = --numprocesses 2 --dist worksteal
export ORT_DISABLE_TELEMETRY ?= 1

# NVIDIA's Python bindings, each in a folder of its own. The tests hold their stand-ins to these.
BINDINGS := tensorrt-bindings==8.6.1 tensorrt-cu12-bindings==10.3.0 \
	tensorrt-cu13-bindings==10.13.3.9 tensorrt-cu13-bindings==11.4.0.106 \
	cuda-bindings==12.9.11 cuda-bindings==13.5.1

.PHONY: setup demo test test-slow test-platforms test-gpu lint docs wheels

setup: .venv/installed

.venv/installed: setup.cfg pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --editable ".[train,transformers,cpu,geo,flight,openvino,cluster,video,mavlink,peers,dev]"
	touch $@

# Not every platform has every wheel. A test that lacks its own skips, but fails in CI.
.venv/bindings/installed: Makefile | setup
	for wheel in $(BINDINGS); do \
		$(BIN)/python -m pip install --quiet --only-binary=:all: --no-deps --upgrade \
			--target $(@D)/$${wheel#*==} $$wheel || true; \
	done
	mkdir -p $(@D) && touch $@

demo: setup
	$(BIN)/rsedge demo -o rsedge-demo --overwrite

test: .venv/bindings/installed
	$(BIN)/python -m pytest -m "not slow" $(WORKERS)

test-slow: setup
	$(BIN)/python -m pytest -m slow $(WORKERS)

# These build other systems from the network: JetPack's Python, emulated ARM, a Triton server.
test-platforms: setup
	RSEDGE_PLATFORMS=1 $(BIN)/python -m pytest tests/platforms $(WORKERS)

# One process, in which no other test hides the GPU. The `gpu` extra brings TensorRT.
test-gpu: setup
	$(BIN)/python -m pytest -m gpu

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: setup
	$(BIN)/python -m scripts.reference
	$(BIN)/python -m scripts.commands
	$(BIN)/python -m scripts.keywords

wheels: setup
	$(BIN)/python -m scripts.wheels --python $(PYTHON_VERSION) --extras $(EXTRAS) -o $(WHEELS)

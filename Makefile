PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip
# Two stages of one environment: the package alone, then Sionna and the developers' tools too.
PACKAGE := .venv/package
READY := .venv/ready
NETWORKS := 1bit 2bit 3bit continuous
QUICK := tests/core tests/problem tests/descent tests/scenarios

.PHONY: demo test quick lint docs bench checkpoints prior

demo: $(PACKAGE)
	$(BIN)/risbf compare --methods exact unfolded static no_ris --bits 1 2 --out results/demo
	$(BIN)/risbf compare --scenario fig4 --users 4 --n-rx 4 --snr-db 135 --count 50 \
		--methods alternating exact unfolded static --out results/demo-multiuser
	$(BIN)/risbf compare --scenario pilots --bits continuous --methods unfolded --prior pilots \
		--n-patterns 2 5 10 --with-known-channels --count 100 --out results/demo-pilots

test: $(READY)
	$(BIN)/pytest -n 2 --dist worksteal

# Under a minute, for use while editing.
quick: $(READY)
	$(BIN)/pytest -n 2 --dist worksteal --exitfirst $(QUICK)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(READY)
	$(BIN)/mkdocs build --strict

bench: $(READY)
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.scaling

checkpoints: $(READY)
	for name in $(NETWORKS) $(addprefix users-,$(NETWORKS)) $(addprefix fair-,$(NETWORKS)); do \
		$(BIN)/risbf train experiment=$$name export=checkpoints/$$name.ckpt || exit 1; done

prior: $(READY)
	$(BIN)/python -m benchmarks.pilots rebuild

# torch goes first and alone, so that no other package chooses its build.
$(PACKAGE): requirements-dev.txt pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(PIP) --version >/dev/null 2>&1 || $(BIN)/python -m ensurepip --default-pip || \
		{ echo ".venv has no pip and cannot get one: install python3-venv, or run 'uv venv --seed'" >&2; exit 1; }
	$(PIP) install --quiet $$(grep '^torch==' requirements-dev.txt)
	$(PIP) install --quiet --constraint requirements-dev.txt -e .
	touch $@

$(READY): $(PACKAGE)
	$(PIP) install --quiet -r requirements-dev.txt
	touch $@

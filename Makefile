PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready

.PHONY: demo test lint bench checkpoints

demo: $(READY)
	$(BIN)/risbf compare --methods exact unfolded static no_ris --bits 1 2 --out results/demo

test: $(READY)
	$(BIN)/pytest -n 2 --dist loadfile

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(READY)
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.scaling

checkpoints: $(READY)
	for name in 1bit 2bit 3bit continuous; do \
		$(BIN)/risbf train experiment=$$name export=checkpoints/$$name.ckpt || exit 1; done

# torch goes first and alone, so that no other package chooses its build.
$(READY): requirements-dev.txt pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet $$(grep '^torch==' requirements-dev.txt)
	$(BIN)/pip install --quiet -r requirements-dev.txt -e .
	touch $@

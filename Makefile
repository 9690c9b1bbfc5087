# Each target installs what it lacks. docs/testing.md has the details.

export TOOLS_DIR ?= $(CURDIR)/target/tools
CARGO := scripts/with-tools cargo

# The suites that run a second time, on the newest PostgreSQL.
CORE_SUITES := guarantee:: protocol::

.PHONY: demo test lint bench tools
.NOTPARALLEL:

demo:
	@scripts/install $(if $(filter --firebird,$(ARGS)),firebird,demo)
	$(CARGO) run --locked -- demo $(ARGS)

test: tools lint
	$(CARGO) test --locked
	PG_BINDIR="$(TOOLS_DIR)/postgresql-18/bin" $(CARGO) test --locked --test integration -- $(CORE_SUITES)

lint:
	@scripts/install lint
	$(CARGO) fmt --check
	$(CARGO) clippy --locked --all-targets -- -D warnings

bench:
	@scripts/install bench
	$(CARGO) run --locked --release -- bench compare --output target/bench $(ARGS)

tools:
	@scripts/install test

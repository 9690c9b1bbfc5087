# Each target installs what it lacks. docs/testing.md has the details.

export TOOLS_DIR ?= $(CURDIR)/target/tools
CARGO := scripts/with-tools cargo
BUILD_DIR := $(or $(CARGO_TARGET_DIR),target)
RUFF := RUFF_CACHE_DIR="$(BUILD_DIR)/ruff" "$(TOOLS_DIR)/python-lint/bin/ruff"
MYPY := PYTHONPATH="$(TOOLS_DIR)/python-lint" scripts/with-tools python3 -m mypy --cache-dir "$(BUILD_DIR)/mypy"

# The suites that run a second time, on the newest PostgreSQL.
CORE_SUITES := guarantee:: protocol::
# What these add is the same on every release: other modes, and counts of refusals. `test-versions` runs them all.
SAME_ON_ALL := ::ssi ::validate ::declarative harmless_interleavings
# That build has no ICU. The test runs on every other release.
NEEDS_ICU := one_argument_gives_its_collation_to_the_others
# The releases of PostgreSQL on which `test-versions` runs them.
OTHER_RELEASES ?= 13 14 16.2 16 17

# Many tests wait for a server or a timeout, so one more than there are cores keeps them all busy.
export RUST_TEST_THREADS ?= $(shell echo $$(($$(getconf _NPROCESSORS_ONLN) + 1)))

.PHONY: demo test test-versions lint compile bench bench-applications applications tools

demo:
	@scripts/install $(if $(filter --firebird,$(ARGS)),firebird,demo)
	$(CARGO) run --locked -- demo $(ARGS)

# The servers and drivers download while the code compiles.
test:
	@scripts/install lint
	@$(MAKE) --no-print-directory --jobs=2 tools compile
	$(CARGO) test --locked
	PG_BINDIR="$(TOOLS_DIR)/postgresql-18/bin" $(CARGO) test --locked --test integration -- $(CORE_SUITES) $(addprefix --skip ,$(NEEDS_ICU) $(SAME_ON_ALL))

test-versions: tools
	@scripts/install versions
	for release in $(OTHER_RELEASES); do \
		echo "PostgreSQL $$release"; \
		PG_BINDIR="$(TOOLS_DIR)/postgresql-$$release/bin" $(CARGO) test --locked --test integration -- $(CORE_SUITES) || exit; \
	done

lint:
	@scripts/install lint
	scripts/with-tools shellcheck scripts/servers.sh
	$(RUFF) check applications
	$(RUFF) format --check applications
	$(MYPY) --strict --config-file applications/mypy.ini applications
	$(CARGO) fmt --check
	$(CARGO) clippy --locked --all-targets -- -D warnings
	RUSTDOCFLAGS="-D warnings" $(CARGO) doc --locked --lib --no-deps --document-private-items

compile: lint
	$(CARGO) test --locked --no-run

# The two steps take different options, so ARGS goes to the first and leaves the second out.
bench:
	@scripts/install bench
	$(CARGO) run --locked --release -- bench compare --output target/bench $(ARGS)
	$(if $(ARGS),,@$(MAKE) --no-print-directory bench-applications)

bench-applications:
	@scripts/install bench
	$(CARGO) build --locked --release
	PYTHONPATH="$(TOOLS_DIR)/python-bench" scripts/with-tools python3 -m applications.bench --unskew "$(BUILD_DIR)/release/unskew" --output target/bench $(ARGS)

applications:
	@scripts/install applications
	$(CARGO) build --locked --release
	PYTHONPATH="$(TOOLS_DIR)/python-applications" scripts/with-tools python3 -m applications --unskew "$(BUILD_DIR)/release/unskew" $(ARGS)

tools:
	@scripts/install test

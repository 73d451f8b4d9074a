# Each target uses the active Firedrake if there is one, and otherwise builds its own.
# STACK=quick or STACK=source chooses which.
IN_STACK = bash .ci/in-stack
MESHES ?= $(or $(BALANCED_ADAPT_MESHES),../shared/meshes)

.PHONY: demo test lint sanitize mutate reproduce benchmark benchmark-adaptive benchmark-layers benchmark-memory benchmark-ranks benchmark-reading benchmark-sphere

demo:
	@$(IN_STACK) plot python -m demos.three_strategies

test:
	@$(IN_STACK) dev bash .ci/test

lint:
	@$(IN_STACK) dev bash .ci/lint

sanitize:
	@$(IN_STACK) dev sh -c 'LD_PRELOAD="$$(gcc -print-file-name=libasan.so) $$(gcc -print-file-name=libstdc++.so)" \
		ASAN_OPTIONS=detect_leaks=0 \
		BALANCED_ADAPT_CFLAGS="-O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all" \
		python -m pytest -q -s tests/supermesh tests/sphere/test_sphere_transfers.py tests/arrays tests/solvers tests/model tests/strategies/test_properties.py tests/operators/test_layers.py'

mutate:
	@$(IN_STACK) dev env PYTHONPATH=tests python tests/input/mutation.py $(ARGS)

reproduce:
	@$(IN_STACK) plot python -m demos.paper

benchmark:
	@$(IN_STACK) plot python -m demos.benchmarks $(addprefix --mesh ,$(wildcard $(MESHES)/north_sea.msh)) $(ARGS)

benchmark-adaptive:
	@$(IN_STACK) plot python -m demos.benchmarks.work_precision $(addprefix --meshes ,$(wildcard $(MESHES))) $(ARGS)

benchmark-layers:
	@$(IN_STACK) plot python -m demos.benchmarks.layers $(ARGS)

benchmark-memory:
	@$(IN_STACK) plot python -m demos.benchmarks.long_run

benchmark-ranks:
	@$(IN_STACK) plot python -m demos.benchmarks.ranks $(ARGS)

benchmark-reading:
	@$(IN_STACK) plot python -m demos.benchmarks.reading

benchmark-sphere:
	@$(IN_STACK) plot python -m demos.benchmarks.sphere $(ARGS)

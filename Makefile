# Each target uses the active Firedrake if there is one, and otherwise builds its own.
# STACK=quick or STACK=source chooses which.
IN_STACK = bash .ci/in-stack

.PHONY: demo test test-all lint sanitize mutate reproduce benchmark

demo:
	@$(IN_STACK) plot python -m demos.three_strategies

test:
	@$(IN_STACK) dev bash .ci/test "not slow"

test-all: test
	@$(IN_STACK) dev bash .ci/test slow

lint:
	@$(IN_STACK) dev bash .ci/lint

sanitize:
	@$(IN_STACK) dev sh -c 'LD_PRELOAD="$$(gcc -print-file-name=libasan.so) $$(gcc -print-file-name=libstdc++.so)" \
		ASAN_OPTIONS=detect_leaks=0:detect_stack_use_after_return=0 \
		BALANCED_ADAPT_CFLAGS="-O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all" \
		python -m pytest -q -s tests/transfers/supermesh tests/transfers/test_sphere_transfers.py tests/base/test_frontal.py tests/base/test_solvers.py \
		tests/shallow_water tests/transfers/strategies/test_properties.py tests/transfers/operators/test_layers.py'

mutate:
	@$(IN_STACK) dev env PYTHONPATH=tests python tests/files/mutation.py $(ARGS)

reproduce:
	@$(IN_STACK) paper python -m demos.paper

benchmark:
	@$(IN_STACK) plot python -m benchmarks $(ARGS)

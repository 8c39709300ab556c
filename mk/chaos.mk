.PHONY: chaos fuzz

chaos: DURATION ?= 10m
chaos: SEED ?= 1
chaos: ## run a pipeline under faults and check it: DURATION=10m SEED=1 [SABOTAGE=relay|claim]
	@go build -o bin/chaos ./integration/chaos
	@bin/chaos -duration '$(DURATION)' -seed '$(SEED)' -sabotage '$(SABOTAGE)' $(ARGS)

# Left alone, Go spends up to a minute shrinking each input that finds new coverage.
# Go 1.26 also reports the end of FUZZTIME as a failure now and then (go.dev/issue/75804).
fuzz: FUZZTIME ?= 2m
fuzz: DIRS ?= .
fuzz: ## run each fuzz target in turn: FUZZTIME=2m [DIRS='./dedupe ./inbox']
	@set -e; grep -r --include='*_test.go' -Eo '^func Fuzz\w+' $(DIRS) | sort | while IFS=': ' read -r file _ target; do \
		echo "$$target in $$(dirname $$file)"; \
		out=$$(go test -run '^$$' -fuzz "^$$target\$$" -fuzztime '$(FUZZTIME)' -fuzzminimizetime 200x "$$(dirname $$file)" 2>&1 </dev/null) || \
			[ "$$(echo "$$out" | sed -n '/^--- FAIL/,/^FAIL/p' | sed '1d;$$d')" = '    context deadline exceeded' ] || { echo "$$out"; exit 1; }; \
		echo "$$out" | grep execs | tail -1; \
	done

PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
TOOLS := .venv-tools
export PATH := $(BIN):$(PATH)

.PHONY: demo test test-spark test-slow test-spark35 lint benchmark clean

demo: $(VENV)/.java
	JAVA_HOME="$$("$(BIN)/sketchmill" java-home)" && export JAVA_HOME && \
	SPARK_LOCAL_IP=127.0.0.1 "$(BIN)/spark-submit" --master 'local[2]' \
		--driver-java-options -Dlog4j2.configurationFile=file:conf/log4j2.properties \
		jobs/summarize.py data/access.log -k 5 --output report.html

# The tests that share the Spark session, and then those of some folders, run beside all the others.
# The two halves take about equally long.
FIRST_HALF := tests/sketches tests/sketchmill/algorithms
test: $(VENV)/.test $(TOOLS)/duckdb/.installed
	( "$(BIN)/pytest" -q -m 'spark and not slow'; spark=$$?; \
	  "$(BIN)/pytest" -q -m 'not spark and not slow' $(FIRST_HALF); exit $$((spark | $$?)) \
	) > $(VENV)/spark-tests.log 2>&1 & first=$$!; \
	"$(BIN)/pytest" -q -m 'not spark and not slow' $(addprefix --ignore ,$(FIRST_HALF)); others=$$?; \
	wait $$first; first=$$?; cat $(VENV)/spark-tests.log; exit $$((others | first))

test-spark: $(VENV)/.test
	"$(BIN)/pytest" -m spark

# Each of the three parts leaves a core idle much of the time, so they run side by side.
test-slow: $(VENV)/.test $(VENV)/.connect $(addsuffix /.installed,$(addprefix $(TOOLS)/,azurite lowest arm))
	"$(BIN)/pytest" -q -m slow tests/jobs/cluster > $(VENV)/cluster-tests.log 2>&1 & cluster=$$!; \
	"$(BIN)/pytest" -q -m slow tests/sketchmill/storage > $(VENV)/storage-tests.log 2>&1 & storage=$$!; \
	"$(BIN)/pytest" -q -m slow --ignore tests/jobs/cluster --ignore tests/sketchmill/storage; others=$$?; \
	wait $$cluster; cluster=$$?; wait $$storage; storage=$$?; \
	cat $(VENV)/cluster-tests.log $(VENV)/storage-tests.log; exit $$((others | cluster | storage))

test-spark35:
	$(MAKE) test-spark VENV=$(VENV)-spark35 PINS="'pyspark==3.5.*'"

lint: $(VENV)/.lint
	"$(BIN)/ruff" check
	"$(BIN)/ruff" format --check
	"$(BIN)/mypy"

benchmark: $(VENV)/.benchmark
	"$(BIN)/python" -m benchmarks.processes

clean:
	rm -rf $(VENV) $(VENV)-spark35 $(TOOLS) benchmarks/generated .mypy_cache .pytest_cache .ruff_cache

# DuckDB's Delta extension brings the one version of DuckDB that it works with, so it stands apart.
$(TOOLS)/duckdb/.installed: | $(VENV)/.test
	"$(BIN)/pip" install --quiet --upgrade --target $(@D) duckdb-extension-delta==1.5.5
	touch $@

$(TOOLS)/azurite/.installed:
	npm install --silent --no-audit --no-fund --ignore-scripts --prefix $(@D) azurite@3.35.0
	touch $@

# This list changes only with the dependencies, so other edits of pyproject.toml install nothing.
$(TOOLS)/requirements.txt: pyproject.toml
	mkdir -p $(@D)
	$(PYTHON) -c 'import tomllib; print(*tomllib.load(open("$<", "rb"))["project"]["dependencies"], sep="\n")' > $@.new
	cmp -s $@.new $@ || cp $@.new $@
	rm $@.new

$(TOOLS)/lowest/.installed: $(TOOLS)/requirements.txt
	test -x $(@D)/bin/python || $(PYTHON) -m venv $(@D)
	sed 's/>=/==/' $< > $(@D)/requirements.txt
	$(@D)/bin/python -m pip install --quiet --no-compile --requirement $(@D)/requirements.txt
	touch $@

# PySpark is left out, since it has no wheel and the emulated test starts no Spark.
$(TOOLS)/arm/.installed: $(TOOLS)/requirements.txt | $(VENV)/.test
	test -x $(@D)/bin/python || micromamba create --quiet --yes --prefix $(abspath $(@D)) \
		--platform linux-aarch64 --override-channels --channel conda-forge \
		python=3.11 sysroot_linux-aarch64=2.28 libstdcxx
	grep -v ^pyspark $< > $(@D)/requirements.txt
	rm -rf $(@D)/packages
	"$(BIN)/pip" install --quiet --target $(@D)/packages --requirement $(@D)/requirements.txt \
		--python-version 3.11 --only-binary :all: \
		$(foreach glibc,2014 _2_24 _2_26 _2_27 _2_28,--platform manylinux$(glibc)_aarch64)
	touch $@

# One stamp for each extra of pyproject.toml.
$(VENV)/.%: pyproject.toml
	test -x "$(BIN)/pip" || $(PYTHON) -m venv $(VENV)
	"$(BIN)/pip" install --quiet --editable '.[$*]' $(PINS)
	touch $@

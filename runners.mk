# The tests on real runners and servers. They need Linux, and a JDK 17 with Maven (Flink, Kafka, Debezium) or Go (Prism, and the stand-ins for Google's services).

FLINK := 1.20
# The job server and the Python SDK must be of one Beam release, so Flink gets its own environment.
FLINK_BEAM := 2.77.0
KAFKA := 3.9.1
PRISM_BEAM := 2.78.0
DEBEZIUM := 3.7.1.Final
# For MySQL and MongoDB.
OTHER_DEBEZIUM := 3.6.1.Final
# Debian keeps PostgreSQL's server off the PATH.
POSTGRES_BIN ?= $(dir $(lastword $(sort $(wildcard /usr/lib/postgresql/*/bin/initdb))))

FLINK_HOME := $(TOOLS)/flink-$(FLINK)-beam-$(FLINK_BEAM)
KAFKA_HOME := $(TOOLS)/kafka-$(KAFKA)-flink-$(FLINK)-beam-$(FLINK_BEAM)
PRISM := $(TOOLS)/prism-$(PRISM_BEAM)/prism
CLOUD := $(TOOLS)/cloud
DEBEZIUM_HOME := $(TOOLS)/debezium-$(DEBEZIUM)
CONNECTORS := $(TOOLS)/connectors-$(OTHER_DEBEZIUM)
DATABASES := $(TOOLS)/databases

.PHONY: flink cloud test-flink test-kafka test-cluster test-servers bench-cluster bench-keys test-debezium test-connectors test-prism test-staging test-cloud

$(KAFKA_HOME)/broker/.complete: scripts/kafka/broker.xml
$(KAFKA_HOME)/flink/.complete: scripts/kafka/connector.xml
$(DEBEZIUM_HOME)/.complete: scripts/debezium/pom.xml
$(CONNECTORS)/.complete: scripts/debezium/others.xml
$(CONNECTORS)/.complete: DEBEZIUM := $(OTHER_DEBEZIUM)

$(KAFKA_HOME)/broker/.complete $(KAFKA_HOME)/flink/.complete $(DEBEZIUM_HOME)/.complete $(CONNECTORS)/.complete:
	rm -rf $(@D)
	mvn --batch-mode --quiet --file $^ -Dflink=$(FLINK) -Dbeam=$(FLINK_BEAM) -Dkafka=$(KAFKA) -Ddebezium=$(DEBEZIUM) \
		dependency:copy-dependencies -DoutputDirectory=$(abspath $(@D))
	touch $@

$(FLINK_HOME)/venv/.installed: setup.py | $(UV)
	$(PYTHON) -m venv $(@D)
	$(INSTALL) --python $(@D)/bin/python --editable . apache-beam==$(FLINK_BEAM) duckdb hypothesis pytest
	touch $@

$(PRISM):
	GOBIN=$(abspath $(@D)) go install github.com/apache/beam/sdks/v2/go/cmd/prism@v$(PRISM_BEAM)

$(CLOUD)/google: scripts/cloud/main.go scripts/cloud/go.mod
	mkdir -p $(@D)/source && cp $^ $(@D)/source
	cd $(@D)/source && go build -mod=mod -o ../google .

$(CLOUD)/venv/.installed: setup.py | $(UV)
	$(PYTHON) -m venv $(@D)
	$(INSTALL) --python $(@D)/bin/python --editable . "apache-beam[aws,gcp]" "moto[s3]" flask flask-cors duckdb hypothesis pytest pytest-xdist
	touch $@

ON_FLINK := tests/portable/test_runners.py
ON_KAFKA := tests/portable/test_kafka.py
ON_CLUSTER := tests/portable/test_spread.py tests/portable/test_runbook.py tests/portable/test_cluster.py tests/portable/test_many_keys.py
test-flink: TESTS = $(ON_FLINK)
test-kafka: TESTS = $(ON_KAFKA)
test-cluster: TESTS = $(ON_CLUSTER)
# The first two, with one start of each server.
test-servers: TESTS = $(ON_FLINK) $(ON_KAFKA)
bench-cluster: TESTS = -s tests/portable/test_spread.py
bench-cluster: export BENCHMARK_ROWS ?= 16000000
bench-keys: TESTS = -s tests/portable/test_many_keys.py
bench-keys: export BENCHMARK_KEYS ?= 10000 100000

flink: $(KAFKA_HOME)/broker/.complete $(KAFKA_HOME)/flink/.complete $(FLINK_HOME)/venv/.installed

test-flink test-kafka test-cluster test-servers bench-cluster bench-keys: flink
	KAFKA_JARS=$(abspath $(KAFKA_HOME)/broker) FLINK_JARS=$(abspath $(KAFKA_HOME)/flink) scripts/on-loopback \
		$(FLINK_HOME)/venv/bin/pytest -m portable -k "not prism" --durations=10 $(TESTS)

test-debezium: setup $(DEBEZIUM_HOME)/.complete
	DEBEZIUM_JARS=$(abspath $(DEBEZIUM_HOME)) PATH="$$PATH:$(POSTGRES_BIN)" scripts/on-loopback \
		$(BIN)/pytest -m portable tests/portable/test_debezium.py

$(DATABASES)/bin/mongod:
	micromamba create --yes --quiet --prefix $(abspath $(DATABASES)) --channel conda-forge mongodb mysql-server mysql-client

# It needs micromamba too, for the two servers.
test-connectors: setup $(CONNECTORS)/.complete $(DATABASES)/bin/mongod
	DEBEZIUM_JARS=$(abspath $(CONNECTORS)) PATH="$$PATH:$(abspath $(DATABASES))/bin" scripts/on-loopback \
		$(BIN)/pytest -m portable tests/portable/test_mysql.py tests/portable/test_mongodb.py

test-prism: setup $(PRISM)
	PRISM=$(abspath $(PRISM)) scripts/on-loopback $(BIN)/pytest -m portable -k prism tests/portable/test_runners.py

cloud: $(CLOUD)/google $(CLOUD)/venv/.installed

test-cloud: cloud
	GOOGLE_STAND_INS=$(abspath $(CLOUD)/google) scripts/on-loopback $(CLOUD)/venv/bin/pytest -n 2 -m portable tests/cloud

# Installs the staged package with its dependencies in a new environment, as a worker does.
test-staging: setup
	$(BIN)/pytest -m portable tests/portable/test_staging.py

# The tests on real runners and servers. They need Linux, and a JDK 17 with Maven (Flink, Kafka, Debezium) or Go (Prism).

TOOLS := .tools
FLINK := 1.20
# The job server and the Python SDK must be of one Beam release, so Flink gets its own environment.
FLINK_BEAM := 2.77.0
KAFKA := 3.9.1
PRISM_BEAM := 2.78.0
DEBEZIUM := 3.7.1.Final
# Debian keeps PostgreSQL's server off the PATH.
POSTGRES_BIN ?= $(dir $(lastword $(sort $(wildcard /usr/lib/postgresql/*/bin/initdb))))

FLINK_HOME := $(TOOLS)/flink-$(FLINK)-beam-$(FLINK_BEAM)
KAFKA_HOME := $(TOOLS)/kafka-$(KAFKA)-flink-$(FLINK)-beam-$(FLINK_BEAM)
PRISM := $(TOOLS)/prism-$(PRISM_BEAM)/prism
DEBEZIUM_HOME := $(TOOLS)/debezium-$(DEBEZIUM)

.PHONY: test-flink test-kafka test-cluster test-debezium test-prism test-staging

$(FLINK_HOME)/lib/.complete: scripts/flink/pom.xml
$(KAFKA_HOME)/broker/.complete: scripts/kafka/broker.xml
$(KAFKA_HOME)/flink/.complete: scripts/kafka/connector.xml
$(DEBEZIUM_HOME)/.complete: scripts/debezium/pom.xml

$(FLINK_HOME)/lib/.complete $(KAFKA_HOME)/broker/.complete $(KAFKA_HOME)/flink/.complete $(DEBEZIUM_HOME)/.complete:
	rm -rf $(@D)
	mvn --batch-mode --quiet --file $^ -Dflink=$(FLINK) -Dbeam=$(FLINK_BEAM) -Dkafka=$(KAFKA) -Ddebezium=$(DEBEZIUM) \
		dependency:copy-dependencies -DoutputDirectory=$(abspath $(@D))
	touch $@

$(FLINK_HOME)/venv/.installed: setup.py
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --editable . apache-beam==$(FLINK_BEAM) hypothesis pytest
	touch $@

$(PRISM):
	GOBIN=$(abspath $(@D)) go install github.com/apache/beam/sdks/v2/go/cmd/prism@v$(PRISM_BEAM)

test-flink: $(FLINK_HOME)/lib/.complete $(FLINK_HOME)/venv/.installed
	FLINK_JARS=$(abspath $(FLINK_HOME)/lib) scripts/on-loopback \
		$(FLINK_HOME)/venv/bin/pytest -m portable -k flink tests/portable/test_runners.py

test-kafka test-cluster: test-%: $(KAFKA_HOME)/broker/.complete $(KAFKA_HOME)/flink/.complete $(FLINK_HOME)/venv/.installed
	KAFKA_JARS=$(abspath $(KAFKA_HOME)/broker) FLINK_JARS=$(abspath $(KAFKA_HOME)/flink) scripts/on-loopback \
		$(FLINK_HOME)/venv/bin/pytest -m portable tests/portable/test_$*.py

test-debezium: setup $(DEBEZIUM_HOME)/.complete
	DEBEZIUM_JARS=$(abspath $(DEBEZIUM_HOME)) PATH="$$PATH:$(POSTGRES_BIN)" scripts/on-loopback \
		$(BIN)/pytest -m portable tests/portable/test_debezium.py

test-prism: setup $(PRISM)
	PRISM=$(abspath $(PRISM)) scripts/on-loopback $(BIN)/pytest -m portable -k prism tests/portable/test_runners.py

# Installs the staged package with its dependencies in a new environment, as a worker does.
test-staging: setup
	$(BIN)/pytest -m portable tests/portable/test_staging.py

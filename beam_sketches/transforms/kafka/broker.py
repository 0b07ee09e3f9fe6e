"""A topic as Python's own Kafka clients see it."""

import logging
import time
from enum import Enum, auto
from typing import NamedTuple

from kafka import KafkaAdminClient, KafkaConsumer, TopicPartition
from kafka.admin import ConfigResource, ConfigResourceType, OffsetSpec
from kafka.errors import KafkaTimeoutError, for_code

from beam_sketches.transforms.kafka.security import client_keywords
from beam_sketches.transforms.kafka.settings import Properties

_REQUEST_TIMEOUT_MS = 15_000
#: A reading ends after so many seconds, with what it has.
_LONGEST_READING = 15
_POLL_TIMEOUT_MS = 500
#: A fetch that waits for more records keeps its connection busy.
_FETCH_WAIT_MS = 10
#: A reading ends once its values have so many bytes.
_MOST_BYTES = 16 << 20

#: A record's offset, its time in milliseconds and its value. A tombstone has no value.
Record = tuple[int, int, bytes | None]


class Rest(Enum):
    """What a partition has beyond some records."""

    NOTHING = auto()
    MORE_RECORDS = auto()
    OPEN_TRANSACTION = auto()


class Reading(NamedTuple):
    """Some committed records of a partition."""

    records: list[Record]
    #: The offset to go on from. Transactions leave offsets that have no record.
    next_offset: int
    rest: Rest


class Broker:
    """Reads a topic's partitions and asks about them. It joins no group and writes nothing."""

    def __init__(self, servers: str, topic: str, properties: Properties | None = None) -> None:
        self._topic = topic
        keywords = client_keywords(properties or Properties())
        if "sasl_mechanism" in keywords:
            _keep_passwords_out_of_the_log()
        keywords["bootstrap_servers"] = servers
        keywords["request_timeout_ms"] = _REQUEST_TIMEOUT_MS
        keywords["bootstrap_timeout_ms"] = _REQUEST_TIMEOUT_MS
        try:
            self._admin = KafkaAdminClient(**keywords)
        except KafkaTimeoutError:
            raise ConnectionError(
                f"Kafka at {servers} cannot be reached by {keywords['security_protocol']}, "
                "or refuses the login or the certificate"
            ) from None
        self._consumer = KafkaConsumer(
            **keywords,
            isolation_level="read_committed",
            auto_offset_reset="earliest",
            enable_auto_commit=False,
            allow_auto_create_topics=False,
            fetch_max_wait_ms=_FETCH_WAIT_MS,
        )

    def partition_count(self) -> int:
        """How many partitions the topic has now."""
        (description,) = self._admin.describe_topics([self._topic])
        if description["error_code"]:
            raise for_code(description["error_code"])(f"the topic {self._topic!r}")
        return len(description["partitions"])

    def has_log_append_time(self) -> bool:
        """Whether the broker stamps the topic's records, and not their producers."""
        name = "message.timestamp.type"
        topic = ConfigResource(ConfigResourceType.TOPIC, self._topic, [name])
        configs = self._admin.describe_configs([topic], config_filter="all")
        setting = configs.get("topic", {}).get(self._topic, {}).get(name)
        if setting is None:
            raise LookupError(f"Kafka does not show the settings of the topic {self._topic!r}")
        return bool(setting["value"] == "LogAppendTime")

    def end(self, partition: int) -> int:
        """The offset after the partition's last record, whether that is committed or not."""
        wanted = {TopicPartition(self._topic, partition): OffsetSpec.LATEST}
        (found,) = self._admin.list_partition_offsets(wanted).values()
        return int(found.offset)

    def read(self, partition: int, offset: int, most: int) -> Reading:
        """At most so many of the committed records from an offset on."""
        end = self.end(partition)
        if offset == end:
            return Reading([], offset, Rest.NOTHING)
        if offset > end:  # The topic was made anew. Kafka's own consumer then starts again too.
            offset = 0
        topic_partition = TopicPartition(self._topic, partition)
        committed_end = self._consumer.end_offsets([topic_partition])[topic_partition]
        records, offset = self._poll(topic_partition, offset, committed_end, most)
        if offset >= end:
            return Reading(records, offset, Rest.NOTHING)
        if offset >= committed_end:
            return Reading(records, offset, Rest.OPEN_TRANSACTION)
        return Reading(records, offset, Rest.MORE_RECORDS)

    def _poll(self, partition: TopicPartition, offset: int, end: int, most: int) -> tuple[list[Record], int]:
        """Records from `offset` until `end` is reached or there are enough, and the offset after them."""
        consumer = self._consumer
        consumer.assign([partition])
        consumer.seek(partition, offset)
        records: list[Record] = []
        size = 0
        deadline = time.monotonic() + _LONGEST_READING
        while offset < end and len(records) < most and size < _MOST_BYTES and time.monotonic() < deadline:
            polled = consumer.poll(_POLL_TIMEOUT_MS, max_records=most - len(records))
            for record in polled.get(partition, ()):
                records.append((record.offset, record.timestamp, record.value))
                size += len(record.value or b"")
                offset = record.offset + 1
            # The position is unknown while the consumer looks for the start of a log whose head is deleted.
            offset = max(offset, consumer.position(partition, _POLL_TIMEOUT_MS) or 0)
        return records, offset

    def close(self) -> None:
        """Close the connections."""
        self._consumer.close()
        self._admin.close()


def _keep_passwords_out_of_the_log() -> None:
    """At the level DEBUG, kafka-python logs its settings and all that it sends."""
    logger = logging.getLogger("kafka")
    if logger.isEnabledFor(logging.DEBUG):
        logger.setLevel(logging.INFO)

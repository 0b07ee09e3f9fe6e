"""Beam's Java source and sink for Kafka, with a job's properties. Beam would display those, secrets too."""

import logging
from contextlib import closing
from typing import Any

from apache_beam.io.kafka import ReadFromKafka, WriteToKafka
from kafka.errors import KafkaError

from beam_sketches.transforms.common.beam_internals import drop_display_data
from beam_sketches.transforms.kafka.broker import Broker
from beam_sketches.transforms.kafka.settings import Properties

#: What a producer sends at the most, unless `max.request.size` says otherwise.
_USUAL_REQUEST_BYTES = 1 << 20
#: A record and its batch have headers, which take less than this.
_HEADER_BYTES = 256
_LOGGER = logging.getLogger("beam_sketches")


class Source(ReadFromKafka):
    """The committed records of a topic, from its start. The keywords are those of `ReadFromKafka`."""

    def __init__(self, servers: str, topic: str, properties: Properties, **keywords: Any) -> None:
        config = {
            **properties,
            "bootstrap.servers": servers,
            "auto.offset.reset": "earliest",
            "isolation.level": "read_committed",
        }
        super().__init__(config, [topic], **keywords)
        self._secret_names = set(properties)

    def expand(self, begin: Any) -> Any:
        records = super().expand(begin)
        drop_display_data(self, self._secret_names)
        return records


class Sink(WriteToKafka):
    """Writes (key, value) pairs to a topic. The keywords are those of `WriteToKafka`."""

    def __init__(self, servers: str, topic: str, properties: Properties, **keywords: Any) -> None:
        super().__init__({**properties, "bootstrap.servers": servers}, topic, **keywords)
        self._secret_names = set(properties)

    def expand(self, records: Any) -> Any:
        done = super().expand(records)
        drop_display_data(self, self._secret_names)
        return done


def largest_value(properties: Properties) -> int:
    """The bytes that a record with no key may have. A larger one makes the sink fail for good."""
    request_bytes = properties.get("max.request.size", str(_USUAL_REQUEST_BYTES))
    if not request_bytes.isdecimal():
        raise ValueError("Kafka's max.request.size must be a number of bytes")
    return int(request_bytes) - _HEADER_BYTES


def timestamp_policy(servers: str, topic: str, properties: Properties) -> str:
    """The source's policy for the topic's kind of time. A source fails at a record of the other kind."""
    try:
        with closing(Broker(servers, topic, properties)) as broker:
            has_log_append_time = broker.has_log_append_time()
    except (KafkaError, LookupError, OSError, ValueError) as error:
        message = "the topic %r is taken to have CreateTime, since its broker could not be asked: %s"
        _LOGGER.warning(message, topic, error)
        has_log_append_time = False
    if has_log_append_time:
        return str(ReadFromKafka.log_append_time)
    return str(ReadFromKafka.create_time_policy)

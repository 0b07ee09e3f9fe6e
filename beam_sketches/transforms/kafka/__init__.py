"""Kafka for a job that is left running.

- `settings` reads a client's properties, and `security` puts those for SASL and SSL in kafka-python's terms.
- `connector` makes Beam's Java source and sink from them, and `broker` the Python clients.
- `topic` reads a topic with both: only committed records, from all partitions, with a watermark of its own.
"""

from beam_sketches.transforms.kafka.broker import Broker
from beam_sketches.transforms.kafka.settings import Properties, read_properties
from beam_sketches.transforms.kafka.topic import ReadTopic

__all__ = ["Broker", "Properties", "ReadTopic", "read_properties"]

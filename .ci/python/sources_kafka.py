"""Checks ingests of topics that Confluent's serializers wrote to Apache Kafka.

Usage: sources_kafka.py BINARY RATINGS
"""

import json
from collections.abc import Callable, Iterator
from typing import NamedTuple

import confluent_kafka
from confluent_kafka.admin import AdminClient, NewTopic
from confluent_kafka.serialization import (
    IntegerSerializer,
    MessageField,
    SerializationContext,
    StringSerializer,
)
from kafka_cluster import running
from same_keys import IMPRESSIONS, Check, Event, run_cases
from stand_in_registry import stand_in_registry
from stock_serializers import Serializer, Serializers

PARTITIONS = 3


class Topic(NamedTuple):
    name: str
    options: list[str]
    # The serializer of values, for a version of the schema.
    values: Callable[[int], Serializer]
    keys: Serializer | None = None


def topics(stock: Serializers, registry_url: str) -> Iterator[Topic]:
    registry = f"--schema-registry={registry_url}"
    user, by_kind, by_type = "--scope-column=user", "--where=kind=view", "--where=@type=View"

    yield Topic("avro-kinds", [registry, user, by_kind], stock.avro)
    yield Topic("avro-types", [registry, user, by_type], lambda v: stock.avro(v, typed=True))
    yield Topic("protobuf-kinds", [registry, user, by_kind], stock.protobuf)
    yield Topic(
        "protobuf-types", [registry, user, by_type], lambda v: stock.protobuf(v, typed=True)
    )
    yield Topic("json-kinds", [registry, user, "--where=kind!=impression"], stock.json_schema)

    descriptor = [f"--proto-descriptor={stock.descriptor_set(1)}", "--proto-message=feed.Event"]
    text, integer = StringSerializer(), IntegerSerializer()
    yield Topic(
        "protobuf-unframed-text-key",
        [*descriptor, by_kind, "--scope-from-key=text"],
        stock.unframed_protobuf,
        lambda event, context: text(str(event.user), context),
    )
    schema_key = [registry, by_kind, "--scope-from-key=schema", "--scope-column=viewer"]
    yield Topic("avro-schema-key", schema_key, stock.avro, stock.avro_key(in_header=False))

    yield Topic(
        "avro-headers-schema-key",
        schema_key,
        lambda v: stock.avro(v, in_header=True),
        stock.avro_key(in_header=True),
    )
    yield Topic(
        "protobuf-headers-integer-key",
        [registry, by_type, "--scope-from-key=integer"],
        lambda v: stock.protobuf(v, typed=True, in_header=True),
        lambda event, context: integer(event.user, context),
    )
    yield Topic(
        "json-headers-json-key",
        [registry, by_kind, "--scope-from-key=json", "--scope-column=viewer.id"],
        lambda v: stock.json_schema(v, in_header=True),
        lambda event, _: json.dumps({"viewer": {"id": event.user}}).encode(),
    )


def produce(brokers: str, topic: Topic, events: list[Event]) -> None:
    """The schema changes half-way."""
    settings = {"bootstrap.servers": brokers, "log_level": 3}
    admin = AdminClient(settings)
    admin.create_topics([NewTopic(topic.name, PARTITIONS)])[topic.name].result(timeout=60)
    producer = confluent_kafka.Producer(
        {**settings, "enable.idempotence": True, "queue.buffering.max.messages": len(events)}
    )
    half = len(events) // 2
    for version, part in ((1, events[:half]), (2, events[half:])):
        values = topic.values(version)
        for event in part:
            headers: list[tuple[str, str | bytes | None]] = []
            key = None
            if topic.keys:
                key = topic.keys(event, SerializationContext(topic.name, MessageField.KEY, headers))
                # With the user gone from the value, only the key can give the right scope.
                event = event._replace(user=0)
            value = values(event, SerializationContext(topic.name, MessageField.VALUE, headers))
            producer.produce(topic.name, value, key, headers=headers)
    assert producer.flush(120) == 0


def cases(check: Check) -> None:
    print("confluent-kafka", confluent_kafka.version())
    with running(brokers=1) as kafka, stand_in_registry() as registry:
        for topic in topics(Serializers(registry, check.folder), registry.url):
            with check.case(f"ingest: {topic.name}"):
                produce(kafka.brokers, topic, check.events)
                source = [f"--kafka-brokers={kafka.brokers}", f"--topic={topic.name}"]
                fields = ["--item-column=movie.id", "--time-column=at", *topic.options]
                strict = ["--until-end", "--max-unreadable=0"]
                check.load("ingest", topic.name, *source, *fields, *strict, passed_over=IMPRESSIONS)


if __name__ == "__main__":
    run_cases(cases)

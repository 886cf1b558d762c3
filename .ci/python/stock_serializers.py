"""Events as Confluent's serializers write them, in two versions of each schema.

The second version adds fields and reorders the others. The movie is in a schema of its own, which
both versions refer to, and which refers to a third. An event's type is in the field `kind`, or, if
`typed`, only in the name of its record or message.
"""

import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from confluent_kafka.schema_registry import (
    Schema,
    SchemaReference,
    SchemaRegistryClient,
    header_schema_id_serializer,
    topic_record_subject_name_strategy,
)
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from container import run
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from same_keys import Event
from sources_avro import AT, KIND, USER, record
from stand_in_registry import Registry

# It takes an event and the library's SerializationContext.
Serializer = Callable[[Event, Any], bytes]

STUDIO_PROTO = """
syntax = "proto3";
package catalog;
message Studio { string name = 1; }
"""
MOVIE_PROTO = """
syntax = "proto3";
package catalog;
import "catalog/studio.proto";
message Movie {
  Studio studio = 1;
  string id = 2;
}
"""
EVENTS_PROTO = """
syntax = "proto3";
package feed;

import "catalog/movie.proto";
import "google/protobuf/timestamp.proto";

option java_multiple_files = true;
"""
# A view has the kind's default value, so it has no such field on the wire.
KIND_PROTO = "enum Kind { view = 0; impression = 1; }\n"
FIELDS_PROTO = {
    1: "int64 user = 1; catalog.Movie movie = 2; google.protobuf.Timestamp at = 3;",
    2: """
  map<string, double> tags = 9;
  .google.protobuf.Timestamp at = 3;
  oneof subject { catalog.Movie movie = 2; string trailer = 7; }
  reserved 5, 10 to 12;
  optional int64 user = 1 [json_name = "userId"];
  repeated sint32 positions = 8;
""",
}


def events_proto(version: int) -> str:
    """Messages are framed by their places in the file, and the second version changes those."""
    fields = FIELDS_PROTO[version]
    messages = [
        f"message View {{ {fields} }}\n",
        f"message Event {{ {fields} Kind kind = 4; }}\n",
        f"message Page {{ message Impression {{ {fields} }} }}\n",
    ]
    return EVENTS_PROTO + KIND_PROTO + "".join(messages if version == 1 else reversed(messages))


class Serializers:
    def __init__(self, registry: Registry, folder: Path) -> None:
        self._registry, self._folder = registry, folder
        self._client = SchemaRegistryClient({"url": registry.url})
        self._pools = {version: self._compile(version) for version in (1, 2)}

    def avro(self, version: int, *, typed: bool = False, in_header: bool = False) -> Serializer:
        """The second typed version is a union of references, so that the topic has one subject."""
        name = {"name": "name", "type": "string"}
        studio = self._refer("catalog.Studio", "AVRO", record("catalog.Studio", name))
        parts = [{"name": "studio", "type": "catalog.Studio"}, {"name": "id", "type": "string"}]
        movie = self._refer("catalog.Movie", "AVRO", record("catalog.Movie", *parts), studio)
        fields = [USER, {"name": "movie", "type": "catalog.Movie"}, AT, *([] if typed else [KIND])]
        if version == 2:
            tags = {"name": "tags", "type": {"type": "map", "values": "double"}, "default": {}}
            fields = [tags, *reversed(fields)]

        def serializer(definition: object, *references: Any) -> Any:
            schema = Schema(json.dumps(definition), "AVRO", list(references))
            by_record = typed and version == 1
            return AvroSerializer(self._client, schema, conf=settings(by_record, in_header))

        if not typed:
            single = serializer(record("Event", *fields), movie)
            return lambda event, context: bytes(single(nested(event), context))
        records = {kind: record(kind.title(), *fields) for kind in ("impression", "view")}
        if version == 1:
            each = {kind: serializer(definition, movie) for kind, definition in records.items()}
            return lambda event, context: bytes(each[event.kind](nested(event), context))
        names = {kind: f"feed.{kind.title()}" for kind in records}
        references = [self._refer(names[kind], "AVRO", records[kind], movie) for kind in records]
        union = serializer(list(names.values()), *references)
        return lambda event, context: bytes(union((names[event.kind], nested(event)), context))

    def avro_key(self, *, in_header: bool) -> Serializer:
        schema = json.dumps(record("Key", {"name": "viewer", "type": "long"}))
        key = AvroSerializer(self._client, schema, conf=settings(False, in_header))
        return lambda event, context: bytes(key({"viewer": event.user}, context))

    def json_schema(self, version: int, *, in_header: bool = False) -> Serializer:
        text = {"type": "string"}
        movie = self._refer("movie.json", "JSON", {"type": "object", "properties": {"id": text}})
        fields = {"user": {"type": "integer"}, "movie": {"$ref": "movie.json"}, "kind": text}
        fields["at"] = text
        if version == 2:
            fields = {"tags": {"type": "object"}, **dict(reversed(fields.items()))}
        definition = {"title": "Event", "type": "object", "properties": fields}
        schema = Schema(json.dumps(definition), "JSON", [movie])
        # Validation is slow, and changes no byte.
        conf = {**settings(False, in_header), "validate": False}
        serializer = JSONSerializer(schema, self._client, conf=conf)

        def serialize(event: Event, context: Any) -> bytes:
            values = {**nested(event), "at": event.at.isoformat()}
            return bytes(serializer({name: values[name] for name in fields}, context))

        return serialize

    def protobuf(self, version: int, *, typed: bool = False, in_header: bool = False) -> Serializer:
        names = {"view": "feed.View", "impression": "feed.Page.Impression"}
        types = {
            kind: self._type(version, names[kind] if typed else "feed.Event") for kind in names
        }
        conf = settings(typed, in_header)
        each = {kind: ProtobufSerializer(types[kind], self._client, conf) for kind in types}
        return lambda event, context: bytes(
            each[event.kind](message(types[event.kind], event), context)
        )

    def unframed_protobuf(self, version: int) -> Serializer:
        event_type = self._type(version, "feed.Event")
        return lambda event, _: bytes(message(event_type, event).SerializeToString())

    def descriptor_set(self, version: int) -> Path:
        return self._folder / f"protos-{version}/events.binpb"

    def _refer(self, name: str, schema_type: str, definition: object, *references: Any) -> Any:
        """Registers a schema as a subject of its own."""
        schema = Schema(json.dumps(definition), schema_type, list(references))
        self._client.register_schema(name, schema)
        return SchemaReference(name, name, self._client.lookup_schema(name, schema).version)

    def _type(self, version: int, name: str) -> Any:
        return message_factory.GetMessageClass(self._pools[version].FindMessageTypeByName(name))

    def _compile(self, version: int) -> Any:
        """Each version has a pool of its own, since both have the same names."""
        texts = {
            "catalog/studio.proto": STUDIO_PROTO,
            "catalog/movie.proto": MOVIE_PROTO,
            "events.proto": events_proto(version),
        }
        compiled = self.descriptor_set(version)
        (compiled.parent / "catalog").mkdir(parents=True)
        for name, text in texts.items():
            (compiled.parent / name).write_text(text)
        protoc = [sys.executable, "-m", "grpc_tools.protoc", f"--proto_path={compiled.parent}"]
        run(*protoc, "--include_imports", f"--descriptor_set_out={compiled}", "events.proto")

        pool = descriptor_pool.DescriptorPool()
        for file in descriptor_pb2.FileDescriptorSet.FromString(compiled.read_bytes()).file:
            pool.Add(file)
        for name, text in texts.items():
            self._registry.add_proto_text(pool.FindFileByName(name).serialized_pb, text)
        return pool


def settings(subject_by_record: bool, in_header: bool) -> dict[str, object]:
    conf: dict[str, object] = {}
    if subject_by_record:
        conf["subject.name.strategy"] = topic_record_subject_name_strategy
    if in_header:
        conf["schema.id.serializer"] = header_schema_id_serializer
    return conf


def nested(event: Event) -> dict[str, object]:
    """The fields of every version."""
    movie = {"id": event.movie, "studio": {"name": "Ghibli"}}
    return {**event._asdict(), "movie": movie, "tags": {"rank": 0.5}, "positions": [-1, 300]}


def message(message_type: Any, event: Event) -> Any:
    known = message_type.DESCRIPTOR.fields_by_name
    return message_type(**{name: value for name, value in nested(event).items() if name in known})

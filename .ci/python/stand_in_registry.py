"""A stand-in for Confluent's schema registry, on a free loopback port.

It has the REST calls that the stock serializers and bloomgate make. It checks no compatibility.
"""

import base64
import json
import threading
import uuid
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from typing import Any
from urllib.parse import unquote, urlsplit

Json = dict[str, Any]


class Registry(HTTPServer):
    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self._schemas: dict[int, Json] = {}
        self._subjects: defaultdict[str, list[int]] = defaultdict(list)
        self._proto_texts: dict[str, str] = {}

    def add_proto_text(self, descriptor: bytes, text: str) -> None:
        """Python's serializer registers a descriptor, but a registry answers with .proto text."""
        self._proto_texts[base64.b64encode(descriptor).decode()] = text

    def answer(self, method: str, path: list[str], body: Json) -> Json:
        """Raises LookupError for what is not there."""
        match method, path:
            case "GET", ["schemas", "ids", number]:
                return self._schemas[int(number)]
            case "GET", ["schemas", "guids", guid]:
                return self._schemas[{guid_of(number): number for number in self._schemas}[guid]]
            case "GET", ["subjects", subject, "versions", version]:
                index = -1 if version in ("latest", "-1") else int(version) - 1
                return self._version(subject, self._subjects[subject][index])
            case "POST", ["subjects", subject]:
                return self._version(subject, self._id(body))
            case "POST", ["subjects", subject, "versions"]:
                if (schema_id := self._id(body)) not in self._subjects[subject]:
                    self._subjects[subject].append(schema_id)
                return {"id": schema_id, "guid": guid_of(schema_id)}
        raise LookupError(path)

    def _id(self, body: Json) -> int:
        schema = {"schema": body["schema"]}
        # Confluent's registry leaves out the type of an Avro schema, and an empty list.
        if body.get("schemaType", "AVRO") != "AVRO":
            schema["schemaType"] = body["schemaType"]
        if body.get("references"):
            schema["references"] = body["references"]
        if body.get("schemaType") == "PROTOBUF":
            schema["schema"] = self._proto_texts[body["schema"]]
        known = (number for number, other in self._schemas.items() if other == schema)
        # Ids do not fit in one byte, so that a wrong byte order shows.
        number = next(known, 100_001 + len(self._schemas))
        self._schemas[number] = schema
        return number

    def _version(self, subject: str, number: int) -> Json:
        versions = {known: index + 1 for index, known in enumerate(self._subjects[subject])}
        place = {"subject": subject, "version": versions[number]}
        return {**place, "id": number, "guid": guid_of(number), **self._schemas[number]}


def guid_of(number: int) -> str:
    return str(uuid.uuid5(uuid.NAMESPACE_OID, str(number)))


class Handler(BaseHTTPRequestHandler):
    server: Registry
    timeout = 30

    def do_GET(self) -> None:
        self._reply({})

    def do_POST(self) -> None:
        self._reply(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))

    def log_message(self, format: str, *args: Any) -> None:
        pass

    def _reply(self, body: Json) -> None:
        # A subject's name may have a slash, which must come escaped.
        path = [unquote(part) for part in urlsplit(self.path).path.split("/")[1:]]
        try:
            status, answer = 200, self.server.answer(self.command, path, body)
        except LookupError:
            status, answer = 404, {"error_code": 40403, "message": "Schema not found"}
        data = json.dumps(answer).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/vnd.schemaregistry.v1+json")
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        self.wfile.write(data)


@contextmanager
def stand_in_registry() -> Iterator[Registry]:
    with Registry() as registry:
        threading.Thread(target=registry.serve_forever, daemon=True).start()
        try:
            yield registry
        finally:
            registry.shutdown()

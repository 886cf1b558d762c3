r"""Records a user's views in the filter `seen`, and screens candidates against it.

This is for those who must use plain grpcio. The package in clients/python is simpler and faster.

    pip install grpcio grpcio-tools
    python -m grpc_tools.protoc -I ../../proto --python_out=. --pyi_out=. --grpc_python_out=. \
        bloomgate/v1/filter.proto
    python feed.py view ann article-1
    python feed.py screen ann article-1 article-2

It reads BLOOMGATE_SERVER, BLOOMGATE_TOKEN and, for TLS, BLOOMGATE_CA_CERT. All are optional.
Several servers of one cluster are given as ipv4:10.0.0.1:50051,10.0.0.2:50051.
"""

import os
import sys
from pathlib import Path

import grpc
from bloomgate.v1 import filter_pb2, filter_pb2_grpc

# The first call also has to connect. A feed that keeps its channel can allow far less.
DEADLINE_SECONDS = 2.0


class Seen:
    """Make one for the process, and share it between threads."""

    def __init__(self, server: str, token: str | None, ca_cert: str | None) -> None:
        # After a restart of the server, gRPC would otherwise wait up to two minutes to reconnect.
        options: list[tuple[str, int | str]] = [("grpc.max_reconnect_backoff_ms", 1000)]
        if "," in server:
            # gRPC would send the whole list as the host's name, which HTTP/2 does not allow.
            # With TLS, this must be a name in the servers' certificate.
            options.append(("grpc.default_authority", "bloomgate"))
        if ca_cert:
            credentials = grpc.ssl_channel_credentials(Path(ca_cert).read_bytes())
            channel = grpc.secure_channel(server, credentials, options)
        else:
            channel = grpc.insecure_channel(server, options)
        self._stub = filter_pb2_grpc.FilterServiceStub(channel)
        self._metadata = [("authorization", f"Bearer {token}")] if token else []

    def view(self, user: str, articles: list[str]) -> None:
        """Repeat this until it returns: a view that is lost answers "absent"."""
        request = filter_pb2.InsertRequest(filter="seen", scope=user, items=articles)
        self._stub.Insert(request, timeout=DEADLINE_SECONDS, metadata=self._metadata)

    def screen(self, user: str, articles: list[str]) -> list[bool]:
        """For each article, whether the user may have seen it. Any error counts as "maybe"."""
        request = filter_pb2.ContainsRequest(filter="seen", scope=user, items=articles)
        try:
            reply = self._stub.Contains(request, timeout=DEADLINE_SECONDS, metadata=self._metadata)
        except grpc.RpcError as error:
            print(f"not screened: {error.code().name}: {error.details()}", file=sys.stderr)
            return [True] * len(articles)
        return list(reply.maybe_present)


def main() -> None:
    server = os.getenv("BLOOMGATE_SERVER") or "127.0.0.1:50051"
    seen = Seen(server, os.getenv("BLOOMGATE_TOKEN"), os.getenv("BLOOMGATE_CA_CERT"))
    match sys.argv[1:]:
        case ["view", user, *articles]:
            try:
                seen.view(user, articles)
            except grpc.RpcError as error:
                sys.exit(f"not recorded: {error.code().name}: {error.details()}")
        case ["screen", user, *articles]:
            for article, maybe in zip(articles, seen.screen(user, articles), strict=True):
                print(article, "maybe" if maybe else "absent", sep="\t")
        case _:
            sys.exit("usage: feed.py view|screen USER ARTICLE...")


if __name__ == "__main__":
    main()

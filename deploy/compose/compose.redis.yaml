# Adds the Redis port, with the TLS and tokens of gRPC:
#   docker compose -f compose.yaml -f compose.redis.yaml up --build --wait
services:
  bloomgate:
    environment:
      BLOOMGATE_RESP_LISTEN: 0.0.0.0:6379
      # The keys seen:USER are scopes of the filter in config/bloomgate.toml.
      BLOOMGATE_RESP_SCOPES: "seen:=seen"
    ports:
      - 127.0.0.1:${RESP_PORT:-6379}:6379

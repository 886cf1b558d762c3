# Needs to be Debian or the like, with Rust, a C compiler and CA roots.
ARG BUILD_IMAGE=rust:1-slim-bookworm
# Needs only libgcc and a glibc as new as the build image's, so a distroless "cc" image will do.
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
ARG PROFILE=release
WORKDIR /build

# For librdkafka and its TLS. It has OIDC only if it finds libcurl here, though it links its own copy.
RUN packages="g++ libcurl4-openssl-dev libssl-dev make pkg-config"; \
    dpkg --status $packages >/dev/null 2>&1 \
    || { apt-get update && apt-get install --yes --no-install-recommends $packages; }

# The runtime image gets the OpenSSL that the binary was linked with, and so needs none of its own.
# Brokers' certificates are checked against cert.pem.
RUN libraries=$(pkg-config --variable=libdir libssl) \
    && install -D --mode=644 --target-directory="/out/openssl$libraries" \
        "$libraries"/libssl.so.* "$libraries"/libcrypto.so.* \
    && mkdir -p /out/openssl/usr/lib/ssl \
    && ln -s /etc/ssl/certs/ca-certificates.crt /out/openssl/usr/lib/ssl/cert.pem

# The dependencies alone, around an empty crate, so that this layer outlives changes to the source.
# Cargo goes by file times, and would take the empty crate for the real one unless it is cleaned.
COPY Cargo.toml Cargo.lock ./
RUN sed -i -E '/^\[\[(bench|example|test)\]\]/,/^$/d' Cargo.toml \
    && mkdir proto src \
    && printf '//! Empty.\n' > src/lib.rs \
    && printf '//! Empty.\nfn main() {}\n' | tee proto/build.rs > src/main.rs \
    && cargo build --locked --profile "$PROFILE" --features kafka-tls \
    && cargo clean --locked --profile "$PROFILE" --package bloomgate

COPY proto proto
COPY src src
RUN cargo build --locked --profile "$PROFILE" --features kafka-tls \
    && install -D --strip target/*/bloomgate /out/bloomgate \
    && mkdir -p /out/state/bloomgate

FROM ${RUNTIME_IMAGE}
LABEL org.opencontainers.image.title="bloomgate" \
      org.opencontainers.image.licenses="MIT OR Apache-2.0" \
      org.opencontainers.image.description="A server of named Bloom filters, over gRPC"

COPY --from=build /out/openssl/usr/ /usr/
# For object stores and Kafka.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/ca-certificates.crt
# A new named volume takes its owner from the folder that it covers.
COPY --from=build --chown=65532:65532 /out/state/ /var/lib/
COPY --from=build /out/bloomgate /usr/local/bin/bloomgate

# The data is one level down, clear of a volume's lost+found and of its root's owner and mode.
ENV BLOOMGATE_LISTEN=0.0.0.0:50051 \
    BLOOMGATE_ADMIN_LISTEN=0.0.0.0:9464 \
    BLOOMGATE_DATA_DIR=/var/lib/bloomgate/data
USER 65532:65532
VOLUME /var/lib/bloomgate
EXPOSE 50051 9464
HEALTHCHECK --interval=10s --timeout=5s --start-period=10m CMD ["/usr/local/bin/bloomgate", "health"]
ENTRYPOINT ["/usr/local/bin/bloomgate"]
CMD ["serve"]

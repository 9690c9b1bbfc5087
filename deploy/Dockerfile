# From the root of the checkout: docker build --file deploy/Dockerfile --tag unskew .
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY Cargo.toml Cargo.lock ./
COPY src src
COPY rules rules
COPY integration-tests/main.rs integration-tests/
RUN cargo build --release --locked

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates curl \
    && rm -rf /var/lib/apt/lists/*
COPY --from=build /source/target/release/unskew /usr/local/bin/
USER 65534:65534
# Loopback would be out of reach inside a container. Publish these ports with care.
ENV UNSKEW_LISTEN=0.0.0.0:6432 UNSKEW_METRICS=0.0.0.0:9187
EXPOSE 6432 9187
HEALTHCHECK --interval=5s CMD ["curl", "--fail", "--silent", "http://127.0.0.1:9187/healthz"]
ENTRYPOINT ["unskew"]
CMD ["run"]

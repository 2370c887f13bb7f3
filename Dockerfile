FROM rust:1.95-bookworm AS build
RUN apt-get update && apt-get install -y --no-install-recommends jq libclang-dev
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    cargo build --workspace --locked --release --bins && image/rootfs.sh /rootfs

FROM scratch
COPY --from=build /rootfs /
ENV PATH=/usr/local/bin:/bin
USER 65534:65534

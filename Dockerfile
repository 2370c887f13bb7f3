FROM rust:1.95-bookworm AS build
RUN apt-get update && apt-get install -y --no-install-recommends jq libclang-dev
WORKDIR /src
COPY . .
# dev builds in a third of the time, and is fast enough to try Postern out.
ARG PROFILE=release
RUN cargo build --workspace --locked --profile "$PROFILE" --bins && image/rootfs.sh /rootfs && rm -r target

FROM scratch
COPY --from=build /rootfs /
ENV PATH=/usr/local/bin:/bin
USER 65534:65534

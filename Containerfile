# Build with `podman build -t terrace .`, or `docker build -f Containerfile -t terrace .`.
# docs/guides/containers.md says how to run it.
FROM rust:1.95-bookworm AS build
COPY . /src
RUN cargo install --locked --path /src --root /built
RUN /src/packaging/rootfs /built/bin/terrace /rootfs

FROM scratch
COPY --from=build /rootfs /
COPY --from=build --chown=65532:65532 /rootfs/data /data
USER 65532:65532
ENV TERRACE_LISTEN=0.0.0.0:5632 TERRACE_DATA_DIR=/data
VOLUME /data
EXPOSE 5632 5633
ENTRYPOINT ["/usr/bin/terrace"]

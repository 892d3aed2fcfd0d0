# From the repository's root:
#   docker build -f deploy/Dockerfile -t replug .
#   docker run -e REPLUG_TOKEN -p 127.0.0.1:7584:7584 -v "$PWD/plugins:/plugins:ro" replug

# The toolchain stays in the image, as the daemon compiles with it.
FROM rust:1-slim-bookworm AS toolchain

FROM toolchain AS build
WORKDIR /source
COPY . .
RUN deploy/setup && cargo build --release --locked

FROM toolchain
RUN useradd --system --create-home --home-dir /var/lib/replug replug && mkdir /plugins
COPY --from=build /source/target/release/replug /usr/local/bin/replug
USER replug
ENV CARGO_HOME=/var/lib/replug/.cargo REPLUG_LISTEN=0.0.0.0:7584
VOLUME /var/lib/replug
EXPOSE 7584
ENTRYPOINT ["replug"]
CMD ["run", "/plugins"]

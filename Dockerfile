FROM debian:12-slim

WORKDIR /opt/tollway
COPY . .
RUN apt-get update \
    && apt-get install --yes --no-install-recommends make \
    && UV_NO_CACHE=1 make install ryu \
    && rm -rf /var/lib/apt/lists/*
ENV PATH=/opt/tollway/.venv/bin:$PATH

# A dry run, as a build has no privileges. It leaves the solvers compiled for a quick start.
RUN tollway demo

ENTRYPOINT ["tollway"]
CMD ["--help"]

FROM debian:12-slim

WORKDIR /opt/tollway
COPY . .
RUN apt-get update \
    && apt-get install --yes --no-install-recommends make \
    && UV_NO_CACHE=1 make install ryu solvers \
    && rm -rf /var/lib/apt/lists/*
ENV PATH=/opt/tollway/.venv/bin:$PATH

ENTRYPOINT ["tollway"]
CMD ["--help"]

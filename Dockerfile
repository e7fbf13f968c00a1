ARG BASE=debian:12-slim

FROM $BASE AS build
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates make python3-venv
WORKDIR /opt/tollway
# The libraries come first, around an empty package, so that a change of the source keeps them.
COPY Makefile constraints.txt pyproject.toml LICENSE ./
COPY scripts/ryu-build-constraints.txt scripts/system-packages.sh scripts/
# The secret is optional: the certificates to trust behind a proxy that inspects TLS.
RUN --mount=type=secret,id=certificates \
    if [ -s /run/secrets/certificates ]; then \
        export SSL_CERT_FILE=/run/secrets/certificates PIP_CERT=/run/secrets/certificates; \
    fi \
    && mkdir tollway && touch README.md tollway/__init__.py \
    && export UV_NO_CACHE=1 PIP_NO_CACHE_DIR=1 \
    && make ryu BYTECODE= \
    && .venv-uv/bin/uv pip install --constraints constraints.txt --editable '.[postgres]' \
    && .venv-uv/bin/uv pip uninstall pip wheel \
    && rm -rf .venv-uv .venv/lib/*/site-packages/pulp/solverdir/cbc/osx \
        .venv/lib/*/site-packages/pulp/solverdir/cbc/win \
    && find .venv/lib -name tests -not -path '*/numpy/_core/*' -prune -exec rm -r {} +
COPY tollway tollway
# Python keeps the bytecode of what is imported here, which is what a controller needs to start.
RUN .venv/bin/python -m compileall -q tollway \
    && .venv/bin/python -c "from tollway.admission.solvers.warmup import load_solvers; load_solvers()" \
    && .venv/bin/python -c "import tollway.controller.server, tollway.controller.openflow.dataplane" \
    && .venv/bin/tollway --version

FROM $BASE
# Debian packages that your own functions need, as in --build-arg PACKAGES=haproxy
ARG PACKAGES=
COPY scripts/as-root.sh scripts/system-packages.sh /tmp/scripts/
RUN sh /tmp/scripts/system-packages.sh testbed \
    && apt-get install --yes --no-install-recommends ca-certificates python3 $PACKAGES \
    && dpkg --purge --force-remove-essential --force-remove-protected apt \
    && rm -rf /tmp/scripts /var/cache/apt /var/lib/apt
WORKDIR /opt/tollway
COPY --from=build /opt/tollway/.venv .venv
COPY --from=build /opt/tollway/tollway tollway
COPY LICENSE ./
COPY examples examples
ENV PATH=/opt/tollway/.venv/bin:$PATH

ENTRYPOINT ["tollway"]
CMD ["--help"]

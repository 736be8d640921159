# Any image whose python3 is 3.11 or later and has the venv module.
ARG BASE_IMAGE=python:3.13-slim

FROM ${BASE_IMAGE} AS build
RUN python3 -m venv /opt/rangefeed
ENV PATH=/opt/rangefeed/bin:$PATH
COPY requirements.lock /src/
RUN pip install --no-cache-dir --no-deps --requirement /src/requirements.lock
COPY pyproject.toml README.md /src/
COPY rangefeed /src/rangefeed
# Bytecode and machine code are compiled now, since a read-only root could not keep them later.
RUN pip install --no-cache-dir --no-deps /src \
    && pip check \
    && pip uninstall --yes pip \
    && python3 -c "from rangefeed import compiled as c; c.target_cpu_family(); c.warm_up()"

FROM ${BASE_IMAGE}
# For srt://. Debian keeps only its newest version, so that cannot be pinned.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends libsrt1.5-gnutls \
    && rm -rf /var/lib/apt/lists/*
COPY --from=build /opt/rangefeed /opt/rangefeed
COPY examples/subscriber.py /opt/rangefeed/examples/
# A new named volume takes the owner of the folder that it covers.
RUN useradd --uid 10001 --user-group --no-create-home --shell /usr/sbin/nologin rangefeed \
    && install -d -o rangefeed -g rangefeed /var/lib/rangefeed
# The cache is for a processor that cannot run the code compiled above.
ENV PATH=/opt/rangefeed/bin:$PATH \
    NUMBA_CACHE_DIR=/var/lib/rangefeed/cache \
    RANGEFEED_HTTP=0.0.0.0:8102
# Numeric, so that Kubernetes can tell that it is not root.
USER 10001:10001
WORKDIR /var/lib/rangefeed
EXPOSE 8102/tcp 15000/udp
# Not /readyz: while the broker is away the daemon is spooling, and a restart would lose frames.
HEALTHCHECK --interval=10s --timeout=5s --start-period=20s \
    CMD ["python3", "-c", "import http.client, os, sys; c = http.client.HTTPConnection(os.environ['RANGEFEED_HTTP'], timeout=4); c.request('GET', '/healthz'); sys.exit(c.getresponse().status != 200)"]
ENTRYPOINT ["rangefeed"]
CMD ["run"]

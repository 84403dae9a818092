# From the repository's root: docker build -f deploy/Dockerfile -t hawkes-streamer .
ARG PYTHON_VERSION=3.11

FROM python:${PYTHON_VERSION}-slim-bookworm AS build
# Any of avro, protobuf, parquet and dask, separated by commas.
ARG EXTRAS=""
WORKDIR /source
COPY pyproject.toml README.md ./
COPY connectors connectors
COPY models models
COPY state state
COPY streamer streamer
RUN python -m venv /opt/streamer \
    && /opt/streamer/bin/pip install --no-cache-dir ".${EXTRAS:+[$EXTRAS]}"

FROM python:${PYTHON_VERSION}-slim-bookworm
# A new volume takes its owner from the folder that it covers.
RUN useradd --uid 10001 --user-group --no-log-init --home-dir /var/lib/streamer streamer \
    && install -d -o 10001 -g 10001 /var/cache/streamer /var/lib/streamer
COPY --from=build /opt/streamer /opt/streamer
# Kernels are compiled for the processor that they run on, so the image cannot hold them.
ENV PATH=/opt/streamer/bin:$PATH \
    NUMBA_CACHE_DIR=/var/cache/streamer \
    STREAMER_DATA_DIR=/var/lib/streamer \
    STREAMER_HTTP__LISTEN=0.0.0.0:9464 \
    STREAMER_LOG__FORMAT=json
USER 10001:10001
WORKDIR /etc/streamer
VOLUME /var/cache/streamer
EXPOSE 9464
# The start period covers compiling. Unlike urllib, http.client ignores proxy variables.
HEALTHCHECK --interval=15s --timeout=10s --start-period=5m --retries=4 \
    CMD ["python", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1', 9464); c.request('GET', '/readyz'); raise SystemExit(c.getresponse().status != 200)"]
# No shell, so that SIGTERM reaches the worker, which commits and then ends its refit process.
ENTRYPOINT ["streamer"]
CMD ["run", "streamer.toml"]

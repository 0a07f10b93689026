# docs/container.md says how to build and run this.
# The base can be any Debian-like image that has Python 3.11 or later with its venv module.
ARG BASE=python:3.13-slim

FROM ${BASE} AS build
COPY . /source
RUN python3 -m venv /opt/opcua-bridge && /opt/opcua-bridge/bin/pip install --no-cache-dir /source

FROM ${BASE}
COPY --from=build /opt/opcua-bridge /opt/opcua-bridge
ENV PATH=/opt/opcua-bridge/bin:${PATH}

# The folder with plant.yaml is mounted at /plant, so the default state_dir is /plant/state.
# A new volume takes its owner and its mode from the folder that is made here.
RUN useradd --uid 10001 --user-group --no-create-home bridge \
    && install -d /plant \
    && install -d --owner bridge --group bridge --mode 700 /plant/state
USER 10001
WORKDIR /plant
VOLUME /plant/state
EXPOSE 4840 8480

# The check sends OPC UA's Hello and expects Acknowledge, which needs no certificate or login.
# It does not read plant.yaml, because a mistake there does not harm a bridge that already runs.
ENV HEALTH_HOST=127.0.0.1 HEALTH_PORT=4840
HEALTHCHECK --interval=30s --timeout=10s --start-period=60s CMD ["python3", "-c", "\
import os, socket, struct; \
server = socket.create_connection((os.environ['HEALTH_HOST'], os.environ['HEALTH_PORT']), 5); \
server.sendall(struct.pack('<4s7I', b'HELF', 32, 0, 8192, 8192, 0, 0, 0)); \
assert server.recv(28).startswith(b'ACKF'), 'The answer is not an OPC UA Acknowledge.'"]

ENTRYPOINT ["opcua-bridge"]
CMD ["run", "plant.yaml"]

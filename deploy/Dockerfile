# One image for the center, the agents and the command line. Build it from the top of the checkout:
#   docker build -f deploy/Dockerfile -t paracal .
ARG BASE_IMAGE=python:3.11-slim

FROM ${BASE_IMAGE} AS build
# For a build without a network, set these to 1 and to a mounted folder of wheels.
ARG PIP_NO_INDEX
ARG PIP_FIND_LINKS
# Only this stage gets a compiler. Without one the image works too, but solves take longer.
RUN command -v cc || [ -n "$PIP_NO_INDEX" ] \
    || { apt-get update -qq && apt-get install -y -qq --no-install-recommends gcc libc6-dev; } \
    || echo "No C compiler could be installed."
COPY . /src
RUN python3 -m venv /opt/paracal \
    && /opt/paracal/bin/pip install --no-cache-dir --constraint /src/constraints.txt \
        '/src[visibilities]' \
    && /opt/paracal/bin/pip uninstall --yes pip

FROM ${BASE_IMAGE}
COPY --from=build /opt/paracal /opt/paracal
RUN useradd --uid 10001 --home-dir /tmp --no-create-home paracal \
    && install -d -o paracal -g paracal /data /state
ENV PATH=/opt/paracal/bin:/usr/local/bin:/usr/bin:/bin \
    PYTHONUNBUFFERED=1
USER 10001:10001
WORKDIR /tmp
ENTRYPOINT ["paracal"]
CMD ["--help"]

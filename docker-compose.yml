# A center and three agents on one machine. See docs/deployment.md.
#
#   docker-compose up                               with sample data; then open results/report.html
#   PARACAL_DATA=/data/station docker-compose up    with your own data
#   docker-compose up --scale agent=5
#
# `docker compose` and `podman-compose` take the same words. The project's name is in .env, because
# docker-compose 1.29 refuses one here.

x-paracal: &paracal
  image: ${PARACAL_IMAGE:-localhost/paracal:latest}
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: [no-new-privileges]
  networks: [inside]
  logging:
    driver: json-file
    options: {max-size: 10m, max-file: "3"}

# In this long form Docker refuses a folder that does not exist, where the short form makes one.
x-data: &data
  type: bind
  source: ${PARACAL_DATA:-./results/sample}
  target: /data
  read_only: true

x-results: &results ./results:/host/results:z

# These run their script as the owner of ./results, so that the files belong to the user. They
# start as root only to become that owner.
x-writes-results: &writes-results
  user: "0"
  cap_add: [SETUID, SETGID]
  working_dir: /host
  environment:
    HOME: /tmp
    OWN_DATA: ${PARACAL_DATA:-}
    PARACAL_CENTER: center:7400
  entrypoint:
    - sh
    - -c
    - exec setpriv $$(stat -c '--reuid=%u --regid=%g' results) --clear-groups sh -ec "$$0"

x-health: &health
  interval: 10s
  timeout: 15s
  start_period: 30s

services:
  sample:
    <<: [*writes-results, *paracal]
    build:
      context: .
      dockerfile: deploy/Dockerfile
    command:
      - |
        mkdir -p results/sample
        paracal simulate --n-slots 4 --output results/sample/sample.h5
        chmod a+rX results/sample results/sample/sample.h5
    volumes: [*results]

  agent:
    <<: *paracal
    pull_policy: never
    # No TLS: only the containers of this file are on their network.
    command: [agent, --listen, "0.0.0.0:7401", --data, /data, --insecure]
    # Large time slots are copied to /var/tmp, which is on disk and each replica's own.
    volumes: [*data, /var/tmp]
    deploy:
      mode: replicated
      replicas: 3
    restart: unless-stopped
    healthcheck:
      <<: *health
      test: [CMD, paracal, health, "127.0.0.1:7401"]
    depends_on:
      sample: {condition: service_completed_successfully}

  center:
    <<: *paracal
    pull_policy: never
    # The name "agent" resolves to every replica.
    command: [center, --listen, "0.0.0.0:7400", --state, /state, --agent, "agent:7401", --insecure]
    volumes: ["state:/state"]
    networks: [inside, outside]
    ports: ["127.0.0.1:${PARACAL_PORT:-7400}:7400"]
    restart: unless-stopped
    healthcheck:
      <<: *health
      test: [CMD, paracal, health, "127.0.0.1:7400"]

  first-job:
    <<: [*writes-results, *paracal]
    pull_policy: never
    command:
      - |
        if [ -z "$$OWN_DATA" ]; then
          paracal calibrate sample.h5 --output results/solution.h5
          paracal report results/solution.h5 --output results/report.html
        elif files=$$(ls -A /data 2>/dev/null) && [ -z "$$files" ]; then
          echo "error: $$OWN_DATA is empty. Check PARACAL_DATA." >&2
          exit 2
        else
          paracal agents
        fi
        # It stays, because `up --wait` takes a service that exits for one that has failed.
        trap 'exit 0' TERM INT
        touch /tmp/done
        sleep infinity & wait
    volumes: [*results, *data]
    healthcheck:
      <<: *health
      test: [CMD, test, -e, /tmp/done]
      start_period: 10m
    depends_on:
      agent: {condition: service_healthy}
      center: {condition: service_healthy}

networks:
  inside:
    internal: true
  outside: {}

volumes:
  state: {}

# A center and three agents on one machine. See docs/deployment.md.
#
#   docker compose up                               with sample data, and a first calibration
#   PARACAL_DATA=/data/station docker compose up    with your own data
#   docker compose up --scale agent=5
name: paracal

x-paracal: &paracal
  image: ${PARACAL_IMAGE:-localhost/paracal:latest}
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: [no-new-privileges]
  networks: [inside]

x-health: &health
  interval: 10s
  timeout: 15s
  start_period: 30s

services:
  sample:
    <<: *paracal
    build:
      context: .
      dockerfile: deploy/Dockerfile
    command: [simulate, --n-slots, "4", --output, /data/sample.h5]
    volumes: ["sample:/data"]

  agent:
    <<: *paracal
    pull_policy: never
    # No TLS: only the containers of this file are on their network.
    command: [agent, --listen, "0.0.0.0:7401", --data, /data, --insecure]
    volumes: ["${PARACAL_DATA:-sample}:/data:ro"]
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
    <<: *paracal
    pull_policy: never
    environment:
      PARACAL_CENTER: center:7400
      OWN_DATA: ${PARACAL_DATA:-}
    entrypoint: [sh, -c]
    command:
      - >-
        if [ -n "$$OWN_DATA" ]; then paracal agents;
        else paracal calibrate sample.h5 --output /tmp/solution.h5; fi
    depends_on:
      agent: {condition: service_healthy}
      center: {condition: service_healthy}

networks:
  inside:
    internal: true
  outside: {}

volumes:
  sample: {}
  state: {}

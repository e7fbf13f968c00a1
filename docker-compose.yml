# TOLLWAY_TOKEN=secret docker compose up      the controller and the testbed
# docker compose run --rm benchmark           the paper's figures, into ./results
#
# SCENARIO=./my.yaml chooses another network.
name: tollway

x-scenario: &scenario ${SCENARIO:-./examples/network.yaml}:/scenario/network.yaml:ro

services:
  controller:
    build: .
    init: true
    cap_drop: [ALL]
    cap_add: [DAC_OVERRIDE]  # to read a scenario that only its owner may
    command:
      - serve
      - /scenario/network.yaml
      - --host=0.0.0.0
      - --openflow=0.0.0.0:6653
      - --state=/state/tollway.db
    environment:
      TOLLWAY_TOKEN: ${TOLLWAY_TOKEN:-}
    ports:
      - 127.0.0.1:8080:8080
    volumes:
      - *scenario
      - state:/state
    healthcheck:
      test: [CMD, curl, --fail, --silent, "http://127.0.0.1:8080/healthz"]
      interval: 5s
      timeout: 3s
      start_period: 90s
    restart: on-failure:3

  testbed:
    build: .
    init: true
    privileged: true  # Mininet makes namespaces and mounts
    command: [testbed, up, /scenario/network.yaml, "--controller=http://controller:8080"]
    environment:
      TOLLWAY_TOKEN: ${TOLLWAY_TOKEN:-}
    volumes:
      - *scenario
    depends_on:
      controller: {condition: service_healthy}

  benchmark:
    build: .
    init: true
    profiles: [benchmark]
    command: [reproduce, --quick, -o, /results]
    volumes:
      - ./results:/results

volumes:
  state:

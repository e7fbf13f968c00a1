# TOLLWAY_TOKEN=secret docker compose up      the controller and the testbed
# docker compose run --rm benchmark           the paper's figures, into ./results
# TOLLWAY_TOKEN=secret PGPASSWORD=other docker compose up standby-testbed
#                                             PostgreSQL, two controllers and a testbed
#
# SCENARIO=./my.yaml chooses another network.
name: tollway

x-scenario: &scenario ${SCENARIO:-./examples/network.yaml}:/scenario/network.yaml:ro

services:
  controller: &controller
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
    healthcheck: &health
      test: [CMD, curl, --fail, --silent, "http://127.0.0.1:8080/healthz"]
      interval: 5s
      timeout: 3s
      start_period: 90s
    restart: on-failure:3

  testbed: &testbed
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

  database:
    image: postgres:15
    profiles: [standby]
    environment:
      POSTGRES_USER: tollway
      POSTGRES_PASSWORD: ${PGPASSWORD:-}
    volumes:
      - database:/var/lib/postgresql/data
    healthcheck:
      test: [CMD, pg_isready, --host=127.0.0.1, --username=tollway]
      interval: 2s
      start_period: 60s
    restart: on-failure:3

  controller-a: &one-of-two
    <<: *controller
    profiles: [standby]
    command:
      - serve
      - /scenario/network.yaml
      - --host=controller-a
      - --openflow=controller-a:6653
      - --state=postgresql://tollway@database/tollway
    environment:
      TOLLWAY_TOKEN: ${TOLLWAY_TOKEN:-}
      PGPASSWORD: ${PGPASSWORD:-}
    ports:
      - 127.0.0.1:8081:8080
    volumes:
      - *scenario
    healthcheck:
      <<: *health
      test: [CMD, curl, --fail, --silent, "http://controller-a:8080/healthz"]
    depends_on:
      database: {condition: service_healthy}

  controller-b:
    <<: *one-of-two
    command:
      - serve
      - /scenario/network.yaml
      - --host=controller-b
      - --openflow=controller-b:6653
      - --state=postgresql://tollway@database/tollway
    ports:
      - 127.0.0.1:8082:8080
    healthcheck:
      <<: *health
      test: [CMD, curl, --fail, --silent, "http://controller-b:8080/healthz"]

  standby-testbed:
    <<: *testbed
    profiles: [standby]
    command:
      - testbed
      - up
      - /scenario/network.yaml
      - --controller=controller-a:6653,controller-b:6653
    depends_on:
      controller-a: {condition: service_healthy}
      controller-b: {condition: service_healthy}

  benchmark:
    build: .
    init: true
    profiles: [benchmark]
    command: [reproduce, --quick, -o, /results]
    volumes:
      - ./results:/results

volumes:
  database:
  state:

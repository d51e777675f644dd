# A coordinator and two workers on one machine. From the folder of a study:
#
#   docker compose -f compose.yaml up --detach coordinator worker
#   docker compose -f compose.yaml run --rm -v "$PWD:/study:ro" client submit /study/study.toml --wait
x-hardened: &hardened
  image: ${CALIBRANT_IMAGE:-calibrant}
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  # Workers see a volume that holds their own access file and nothing else.
  credentials:
    <<: *hardened
    entrypoint: [/bin/sh, -c]
    command: ["calibrant credentials --dir /state --advertise coordinator:7431 && cp /state/worker.json /access/"]
    volumes: ["state:/state", "access:/access"]

  coordinator:
    <<: *hardened
    command: [coordinator, --dir, /state, --listen, "0.0.0.0:7431", --advertise, "coordinator:7431"]
    volumes: ["state:/state"]
    restart: unless-stopped
    depends_on: {credentials: {condition: service_completed_successfully}}

  worker:
    <<: *hardened
    image: ${WORKER_IMAGE:-calibrant}
    command: [worker, --access, /access/worker.json, --work-dir, /work]
    volumes: ["access:/access:ro", /work]
    tmpfs: [/tmp]
    # Reaps what simulators leave behind.
    init: true
    restart: unless-stopped
    # A stopped worker finishes its runs first, so make this longer than a run.
    stop_grace_period: 1h
    deploy: {replicas: 2}
    depends_on: {credentials: {condition: service_completed_successfully}}

  client:
    <<: *hardened
    environment: {CALIBRANT_ACCESS: /state/client.json}
    volumes: ["state:/state:ro"]
    profiles: [client]

volumes:
  state:
  access:

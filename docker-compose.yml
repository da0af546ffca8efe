# A pool on one host. Copy deploy/compose.env.example to .env, fill in its secrets, and run:
#   docker compose up --build --detach                  CPU workers
#   docker compose --profile gpu up --build --detach    also a worker on the first GPU
name: polytomo

x-pool: &pool
  POLYTOMO_BROKER_URL: redis://:${REDIS_PASSWORD:?set it in .env}@redis:6379/0
  POLYTOMO_DATABASE_URL: postgresql://polytomo:${POSTGRES_PASSWORD:?set it in .env}@postgres:5432/polytomo
  POLYTOMO_STORE_URL: /store
  POLYTOMO_WEIGHTS_DIR: /store/weights

x-confined: &confined
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging: {driver: local}

x-polytomo: &polytomo
  <<: *confined
  image: polytomo:cpu
  pull_policy: never  # One service builds each image, and the others use it.
  init: true
  stop_grace_period: 45s
  volumes: ["store:/store", "cache:/cache"]
  depends_on:
    postgres: {condition: service_healthy}
    redis: {condition: service_healthy}

x-worker: &worker
  <<: *polytomo
  command: [polytomo, worker, --data, /data, --memory-mb, "${WORKER_MEMORY_MB:-8000}", --device, cpu]
  environment:
    <<: *pool
    POLYTOMO_THREADS: ${WORKER_THREADS:-4}

# Each container sees one GPU, so it is cuda:0 in all of them.
x-gpu-worker: &gpu-worker
  <<: *worker
  profiles: [gpu]
  image: polytomo:gpu
  command: [polytomo, worker, --data, /data, --memory-mb, "${WORKER_MEMORY_MB:-8000}", --device, "cuda:0"]

services:
  api:
    <<: *polytomo
    build: {context: ., dockerfile: deploy/Dockerfile}
    command: [polytomo, serve, --data, /data, --host, 0.0.0.0, --port, "8000", --workers, "0"]
    environment:
      <<: *pool
      POLYTOMO_TOKENS: ${POLYTOMO_TOKENS:?set it in .env}
      POLYTOMO_ADMINS: ${POLYTOMO_ADMINS:-}
      POLYTOMO_DESTINATIONS: ${POLYTOMO_DESTINATIONS:-}
      POLYTOMO_PRIORITY_CAPS: ${POLYTOMO_PRIORITY_CAPS:-}
      POLYTOMO_RETENTION_DAYS: ${POLYTOMO_RETENTION_DAYS:-}
    ports: ["${LISTEN_ON:-127.0.0.1:8000}:8000"]
    healthcheck:
      test: [CMD, python, -c, "import urllib.request; urllib.request.urlopen('http://127.0.0.1:8000/readyz')"]
      interval: 15s
      timeout: 10s
      start_period: 60s

  worker:
    <<: *worker
    deploy:
      replicas: ${WORKERS:-2}

  worker-gpu0:
    <<: *gpu-worker
    build: {context: ., dockerfile: deploy/Dockerfile, args: {DEVICE: gpu}}
    deploy:
      resources: {reservations: {devices: [{driver: nvidia, device_ids: ["0"], capabilities: [gpu]}]}}

  # For a second GPU, add `--profile gpu1` beside `--profile gpu`; copy this for more.
  worker-gpu1:
    <<: *gpu-worker
    profiles: [gpu1]
    deploy:
      resources: {reservations: {devices: [{driver: nvidia, device_ids: ["1"], capabilities: [gpu]}]}}

  # Redis only wakes workers, so it keeps nothing.
  redis:
    <<: *confined
    image: redis:7.2-alpine
    user: redis
    command: [redis-server, --save, "", --requirepass, "${REDIS_PASSWORD:?set it in .env}"]
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?set it in .env}
    healthcheck: {test: [CMD, redis-cli, -e, ping], interval: 5s}

  postgres:
    <<: *confined
    image: postgres:16-bookworm
    user: postgres
    environment:
      POSTGRES_USER: polytomo
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
    volumes: ["ledger:/var/lib/postgresql/data"]
    healthcheck: {test: [CMD, pg_isready, --host, 127.0.0.1, --username, polytomo], interval: 5s, retries: 12}

volumes:
  cache:
  ledger:
  store:

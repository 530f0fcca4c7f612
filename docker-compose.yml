name: recon

x-recon: &recon
  build: .
  init: true
  restart: unless-stopped
  stop_grace_period: 40s
  environment:
    RECON_REDIS_URL: redis://redis:6379/0
    RECON_STORAGE_URL: /data/blobs
    RECON_DRAIN_SECONDS: "30"
    # A container sees all of the host's memory, so each worker is told how many share it.
    RECON_WORKERS_PER_HOST: ${RECON_WORKERS:-2}
    RECON_API_KEYS: ${RECON_API_KEYS:-}
    # Safe while the port below is published on 127.0.0.1 alone. Set keys before you change that.
    RECON_ALLOW_UNAUTHENTICATED: "true"
  volumes:
    - data:/data
  depends_on:
    redis:
      condition: service_healthy

services:
  redis:
    image: redis:7-alpine
    command: ["redis-server", "--appendonly", "yes", "--appendfsync", "always"]
    restart: unless-stopped
    volumes:
      - redis:/data
    healthcheck:
      test: ["CMD", "redis-cli", "ping"]
      interval: 5s

  api:
    <<: *recon
    command: ["recon", "api", "--host", "0.0.0.0"]
    ports:
      - "127.0.0.1:8000:8000"
    healthcheck:
      test: ["CMD", "recon", "health", "api"]
      interval: 15s
      start_period: 2m

  worker:
    <<: *recon
    command: ["recon", "worker"]
    deploy:
      replicas: ${RECON_WORKERS:-2}
    healthcheck:
      test: ["CMD", "recon", "health", "worker"]
      interval: 15s
      start_period: 2m

volumes:
  data:
  redis:

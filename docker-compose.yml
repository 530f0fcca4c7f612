name: recon

x-recon: &recon
  build: .
  init: true
  restart: unless-stopped
  environment:
    RECON_REDIS_URL: redis://redis:6379/0
    RECON_STORAGE_URL: /data/blobs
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
    command: ["recon", "api", "--host", "0.0.0.0", "--port", "8000"]
    ports:
      # The API has no authentication, so only this machine may reach it.
      - "127.0.0.1:8000:8000"
    healthcheck:
      test: ["CMD", "python", "-c", "import httpx; httpx.get('http://127.0.0.1:8000/readyz').raise_for_status()"]
      interval: 10s
      start_period: 2m

  worker:
    <<: *recon
    command: ["recon", "worker"]

volumes:
  data:
  redis:

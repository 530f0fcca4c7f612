FROM python:3.11-slim AS build
RUN python -m venv /opt/recon
WORKDIR /src
COPY . .
RUN /opt/recon/bin/pip install --no-cache-dir --constraint constraints.txt '.[all]'

FROM python:3.11-slim
RUN useradd --system --uid 10001 recon && install -d -o recon /data /opt/kernels
COPY --from=build /opt/recon /opt/recon
ENV PATH=/opt/recon/bin:$PATH NUMBA_CACHE_DIR=/opt/kernels RECON_DATA_DIR=/data RECON_HOST=0.0.0.0
# Kubernetes can tell only from a number that this is not root.
USER 10001
WORKDIR /data
# For the processor that builds the image. Another kind compiles its own on the first start.
RUN recon compile
VOLUME /data
EXPOSE 8000
HEALTHCHECK --interval=15s --start-period=2m CMD ["recon", "health"]
CMD ["recon", "serve"]

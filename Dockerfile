FROM python:3.11-slim AS build
RUN python -m venv /opt/recon
WORKDIR /src
COPY . .
RUN /opt/recon/bin/pip install --no-cache-dir --constraint constraints.txt .

FROM python:3.11-slim
RUN useradd --system --uid 10001 recon && install -d -o recon /data
COPY --from=build /opt/recon /opt/recon
# Kernels are compiled for the processor that runs them, and kept on the volume.
ENV PATH=/opt/recon/bin:$PATH RECON_DATA_DIR=/data RECON_HOST=0.0.0.0
USER recon
WORKDIR /data
VOLUME /data
EXPOSE 8000
CMD ["recon", "serve"]

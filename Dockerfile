# torch's Linux wheels bring their own CUDA libraries, so one image serves GPU nodes and CPUs:
#   docker build -t hasgpu .
#   docker run --rm --gpus all --user "$(id -u)" -v "$PWD:/study" hasgpu +sweep=density
FROM python:3.11-slim-bookworm

# torch.compile needs g++ on a CPU, and Triton needs gcc on a GPU.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends g++ \
    && rm -rf /var/lib/apt/lists/*

WORKDIR /opt/hasgpu
COPY pyproject.toml constraints.txt README.md ./
COPY conf conf
COPY hasgpu hasgpu
RUN pip install --no-cache-dir --constraint constraints.txt .

# The compiler's cache lies in the mounted folder, so that the next container reuses it.
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility \
    HOME=/tmp \
    USER=hasgpu \
    TORCHINDUCTOR_CACHE_DIR=/study/outputs/.compiled
WORKDIR /study
ENTRYPOINT ["python", "-m", "hasgpu.run"]

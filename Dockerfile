# CPU:  docker build -t dppjax .
#       docker run --rm -v "$PWD:/data" dppjax dppjax --help
# GPU:  docker build -t dppjax --build-arg DEVICE=cuda .
#       CUDA 13 needs driver 580 and compute capability 7.5. Otherwise, as for any V100, use DEVICE=cuda12.
#       docker run --rm --gpus all dppjax make -C /opt/dppjax verify
#
# JAX's wheels carry CUDA, so both builds share a base image and the host supplies only the driver.
FROM python:3.13-slim

# The compiler is for the benchmarks' single-chain baseline.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends make gcc libc6-dev \
    && rm -rf /var/lib/apt/lists/*

ARG DEVICE=cpu
ENV DEVICE=${DEVICE} \
    VENV=/opt/venv \
    PATH=/opt/venv/bin:${PATH} \
    PIP_NO_CACHE_DIR=1 \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility

COPY . /opt/dppjax
RUN make -C /opt/dppjax setup
# Programs suit only the kind of processor that compiled them, and a build sees no GPU.
RUN test "$DEVICE" != cpu || dppjax cache --fill

WORKDIR /data
CMD ["dppjax", "--help"]

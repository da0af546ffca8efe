# From the repository's root:
#   docker build -f deploy/Dockerfile -t polytomo .
#   docker build -f deploy/Dockerfile -t polytomo-gpu --build-arg DEVICE=gpu .
# Another base must be a Debian with Python 3.11 or later as `python`, its venv and, for a GPU, its headers.
ARG BASE=python:3.11-slim-bookworm
FROM $BASE AS base
# Without libgomp, numba falls back to a threading layer that aborts when two threads use it.
RUN apt-get update && apt-get install -y --no-install-recommends libgomp1 && rm -rf /var/lib/apt/lists/*
ENV PATH=/opt/polytomo/bin:$PATH

FROM base AS build
ARG DEVICE=cpu
# Where torch comes from: by default PyTorch's CPU index, or PyPI for a GPU. PyPI's torch needs NVIDIA's driver 580 and
# has no code for the V100. For either, add --build-arg TORCH_INDEX=https://download.pytorch.org/whl/cu126
ARG TORCH_INDEX=
ENV PIP_NO_CACHE_DIR=1
WORKDIR /source
COPY constraints.txt .
RUN python -m venv /opt/polytomo && if [ "$DEVICE" = cpu ]; \
    then pip install -c constraints.txt --no-deps --index-url "${TORCH_INDEX:-https://download.pytorch.org/whl/cpu}" torch; \
    else pip install -c constraints.txt --index-url "${TORCH_INDEX:-https://pypi.org/simple}" torch; fi
COPY . .
RUN if [ "$DEVICE" = cpu ]; then pip install -c constraints.txt .; else pip install -c constraints.txt ".[gpu]"; fi

FROM base
ARG DEVICE=cpu
# Triton builds its launcher on first use, with a C compiler and Python's headers, which the base image has.
RUN if [ "$DEVICE" != cpu ]; then apt-get update \
    && apt-get install -y --no-install-recommends gcc libc6-dev && rm -rf /var/lib/apt/lists/*; fi
RUN useradd --uid 10001 --user-group --create-home polytomo \
    && install -d -o polytomo -g polytomo /data /store /cache
COPY --from=build /opt/polytomo /opt/polytomo
# Compiled kernels and tuned block sizes are kept in /cache, since the rest may be read-only.
ENV NUMBA_CACHE_DIR=/cache TRITON_CACHE_DIR=/cache/triton PYTHONUNBUFFERED=1
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER 10001:10001
WORKDIR /data
EXPOSE 8000
CMD ["polytomo", "serve", "--data", "/data", "--host", "0.0.0.0"]

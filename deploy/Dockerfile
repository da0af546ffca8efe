# From the repository's root:
#   docker build -f deploy/Dockerfile -t polytomo .
#   docker build -f deploy/Dockerfile -t polytomo-gpu --build-arg DEVICE=gpu .
FROM python:3.11-slim-bookworm AS base
# Without libgomp, numba falls back to a threading layer that aborts when two threads use it.
RUN apt-get update && apt-get install -y --no-install-recommends libgomp1 && rm -rf /var/lib/apt/lists/*
ENV PATH=/opt/polytomo/bin:$PATH

FROM base AS build
ARG DEVICE=cpu
ENV PIP_NO_CACHE_DIR=1
WORKDIR /source
COPY constraints.txt .
RUN python -m venv /opt/polytomo && if [ "$DEVICE" = cpu ]; \
    then pip install -c constraints.txt --no-deps --index-url https://download.pytorch.org/whl/cpu torch; \
    else pip install -c constraints.txt torch; fi
COPY . .
RUN if [ "$DEVICE" = cpu ]; then pip install -c constraints.txt .; else pip install -c constraints.txt ".[gpu]"; fi

FROM base
RUN useradd --uid 10001 --user-group --create-home polytomo \
    && install -d -o polytomo -g polytomo /data /store /cache
COPY --from=build /opt/polytomo /opt/polytomo
ENV NUMBA_CACHE_DIR=/cache PYTHONUNBUFFERED=1
USER 10001:10001
WORKDIR /data
EXPOSE 8000
CMD ["polytomo", "serve", "--data", "/data", "--host", "0.0.0.0"]

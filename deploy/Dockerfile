# From the project's root: docker build -f deploy/Dockerfile -t caei:0.3.0 .
FROM python:3.11-slim AS build
WORKDIR /src
COPY requirements/runtime.txt runtime.txt
RUN python3 -m venv /opt/caei
RUN /opt/caei/bin/pip install --no-cache-dir --require-hashes -r runtime.txt
COPY pyproject.toml README.md LICENSE ./
COPY scheduler scheduler
RUN /opt/caei/bin/pip install --no-cache-dir --no-deps .

FROM python:3.11-slim
COPY --from=build /opt/caei /opt/caei
# Each thread would otherwise keep a heap of its own.
ENV MALLOC_ARENA_MAX=2
USER 65532:65532
ENTRYPOINT ["/opt/caei/bin/caei"]
CMD ["run", "--metrics-address=:9402"]

# From the root of the source: docker build -f deploy/Dockerfile -t floodeye .
FROM python:3.11-slim-bookworm AS build
ENV PIP_NO_CACHE_DIR=1 PIP_ONLY_BINARY=:all: PIP_CONSTRAINT=/source/deploy/constraints.txt
COPY pyproject.toml README.md /source/
COPY deploy/constraints.txt /source/deploy/
COPY daemon /source/daemon
# --build-arg EXTRAS=postgres,heic
ARG EXTRAS=
RUN python -m venv /opt/floodeye \
 && /opt/floodeye/bin/pip install hatchling \
 && /opt/floodeye/bin/pip install --no-build-isolation "/source${EXTRAS:+[$EXTRAS]}"

FROM python:3.11-slim-bookworm
RUN useradd --uid 10001 --user-group --groups video --home-dir /var/lib/floodeye floodeye \
 && install -d -o floodeye -g floodeye -m 750 /var/lib/floodeye
COPY --from=build /opt/floodeye /opt/floodeye
ENV PATH=/opt/floodeye/bin:$PATH XDG_CACHE_HOME=/tmp PYTHONFAULTHANDLER=1
USER floodeye
VOLUME /var/lib/floodeye
ENTRYPOINT ["floodeye"]
CMD ["run", "--config", "/etc/floodeye/station.toml"]

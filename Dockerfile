# The steps are scripts so that .ci/check-install can run them without a container engine.
FROM python:3.11-slim-bookworm AS build
ARG EXTRAS=nats,serial
COPY . /src
RUN python -m venv /opt/photonlock && /src/deploy/image/install /opt/photonlock "$EXTRAS"

FROM python:3.11-slim-bookworm
RUN useradd --uid 10001 --no-create-home --shell /usr/sbin/nologin photonlock \
    && install -d -o photonlock -g photonlock /var/cache/photonlock /data
COPY --from=build /opt/photonlock /opt/photonlock
ENV PATH=/opt/photonlock/bin:$PATH \
    XDG_CACHE_HOME=/var/cache/photonlock \
    PHOTONLOCK_SERVICE__HOST=0.0.0.0
USER 10001:10001
WORKDIR /data
EXPOSE 8000 7000/udp
HEALTHCHECK --interval=10s --timeout=5s --start-period=120s CMD ["photonlock-ready"]
ENTRYPOINT ["photonlock-start"]
CMD ["serve"]

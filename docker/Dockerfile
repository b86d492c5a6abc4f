ARG PYTHON_IMAGE=python:3.11.13-slim-bookworm

FROM ${PYTHON_IMAGE} AS build
WORKDIR /src
# The dependencies get a layer of their own, which a change to the code leaves alone.
COPY pyproject.toml constraints.txt ./
RUN python -m venv /opt/overlane \
    && python -c "import tomllib; print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['dependencies'], sep='\n')" >requirements.txt \
    && /opt/overlane/bin/pip install --no-cache-dir -c constraints.txt -r requirements.txt
COPY . .
RUN /opt/overlane/bin/pip install --no-cache-dir --no-deps .

FROM ${PYTHON_IMAGE}
LABEL org.opencontainers.image.title="Overlane" \
      org.opencontainers.image.description="A service overlay that keeps latency promises"
RUN groupadd --gid 10001 overlane \
    && useradd --uid 10001 --gid 10001 --no-log-init --home-dir /var/lib/overlane overlane \
    && install -d -o 10001 -g 10001 -m 0700 /var/lib/overlane
COPY --from=build /opt/overlane /opt/overlane
COPY docker/init.py docker/health.py /opt/overlane/
RUN chmod a+r /opt/overlane/*.py
ENV PATH=/opt/overlane/bin:$PATH \
    OVERLANE_DATA_DIR=/var/lib/overlane \
    PYTHONUNBUFFERED=1
USER 10001:10001
WORKDIR /var/lib/overlane
VOLUME /var/lib/overlane
EXPOSE 7600/tcp 7600/udp 7601/tcp
HEALTHCHECK --interval=10s --timeout=10s --start-period=60s \
    CMD ["python", "-IS", "/opt/overlane/health.py"]
STOPSIGNAL SIGTERM
ENTRYPOINT ["python", "-IS", "/opt/overlane/init.py", "overlane"]
CMD ["agent"]

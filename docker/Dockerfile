# Build from the repository's root, for the workers' processor and not your own:
#   docker build --platform linux/amd64 --file docker/Dockerfile --target worker .
# A worker's versions of Python and Beam must be those of the process that launches the job.
ARG PYTHON_VERSION=3.11
ARG BEAM_VERSION=2.78.0
ARG LAUNCHER_TAG=20260122-rc00

FROM gcr.io/dataflow-templates-base/python311-template-launcher-base:${LAUNCHER_TAG} AS launcher

# A worker for Dataflow, Flink or Spark. It keeps the entry point of Beam's image.
FROM apache/beam_python${PYTHON_VERSION}_sdk:${BEAM_VERSION} AS worker
ARG BEAM_VERSION
ENV PIP_NO_CACHE_DIR=1
WORKDIR /opt/beam-partition
COPY LICENSE README.md pyproject.toml setup.py source/
COPY beam_partition source/beam_partition/
RUN pip install "apache-beam[gcp,aws]==${BEAM_VERSION}" "./source[delta]" && pip check && rm -r source

# The same worker, which can also launch `beam-partition select` as a Dataflow Flex Template.
FROM worker AS template
COPY --from=launcher /opt/google/dataflow/python_template_launcher /opt/google/dataflow/
COPY docker/flex_template.py ./
ENV FLEX_TEMPLATE_PYTHON_PY_FILE=/opt/beam-partition/flex_template.py

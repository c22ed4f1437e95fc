# A Flink cluster on one machine. docs/deploy.md has the commands.
name: beam-partition

x-flink: &flink
  platform: linux/amd64
  image: flink:2.0.1-java17
  environment:
    FLINK_PROPERTIES: |
      jobmanager.rpc.address: jobmanager
      taskmanager.numberOfTaskSlots: 2
      taskmanager.memory.process.size: 4g
      taskmanager.memory.task.off-heap.size: 512m

x-python: &python
  platform: linux/amd64
  build:
    context: ..
    dockerfile: docker/Dockerfile
    target: worker
  volumes:
    - ${DATA:?set DATA to the folder for input and output}:/data

services:
  jobmanager:
    <<: *flink
    command: jobmanager
    ports:
      # The dashboard runs any jar that it is given, so it stays on this machine.
      - 127.0.0.1:8081:8081

  taskmanager:
    <<: *flink
    command: taskmanager
    depends_on: [jobmanager]
    volumes:
      - artifacts:/tmp/beam-artifact-staging

  # Python workers reach their task manager at localhost.
  workers:
    <<: *python
    command: --worker_pool
    network_mode: service:taskmanager

  jobserver:
    image: apache/beam_flink_job_server:2.78.0-flink2.0
    platform: linux/amd64
    command: --flink-master=jobmanager:8081 --job-host=jobserver
    depends_on: [jobmanager]
    volumes:
      - artifacts:/tmp/beam-artifact-staging

  select:
    <<: *python
    profiles: [client]
    depends_on: [jobserver, workers]
    working_dir: /data
    entrypoint:
      - sh
      - -c
      - >-
        exec beam-partition select "$$@" --
        --runner=PortableRunner --job_endpoint=jobserver:8099
        --environment_type=EXTERNAL --environment_config=localhost:50000
        --parallelism=2 --sdk_worker_parallelism=2
      - select

volumes:
  artifacts:

# A scheduler runs any code that is sent to it, so its ports are published on loopback only.
x-common: &common
  build: .
  image: daskcal
  init: true
  volumes:
    - data:/data

services:
  scheduler:
    <<: *common
    command: [dask, scheduler, --host, scheduler, --port, "8786", --dashboard-address, "scheduler:8787"]
    ports:
      - "127.0.0.1:8786:8786"
      - "127.0.0.1:8787:8787"

  worker:
    <<: *common
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "1", --memory-limit, 2GB, --no-dashboard,
              --dashboard-address, "127.0.0.1:0"]
    depends_on: [scheduler]
    restart: on-failure

  client:
    <<: *common
    command: [daskcal, demo, demo, --overwrite, --scheduler, "tcp://scheduler:8786"]
    depends_on: [scheduler, worker]

volumes:
  data:

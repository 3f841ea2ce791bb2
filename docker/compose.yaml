# From the repository's root: docker compose -f docker/compose.yaml up --build
# For GPUs, add: -f docker/compose.gpu.yaml
name: mtl-search

x-image: &image
  build:
    context: ..
    dockerfile: docker/Dockerfile
    args:
      TORCH_INDEX_URL: ${TORCH_INDEX_URL:-}

services:
  search:
    <<: *image
    command: [run, "${STUDY:-digits}", --out, "/runs/${SEARCH:-search}"]
    working_dir: /study
    volumes:
      - runs:/runs
      - ${STUDY_FOLDER:-..}:/study:ro
    # Time to finish an epoch and checkpoint it.
    stop_grace_period: 10m
    # DataLoader workers pass batches through shared memory, of which Docker gives 64 MB.
    shm_size: 8gb

  dashboard:
    <<: *image
    command: [dashboard, "/runs/${SEARCH:-search}", --host, 0.0.0.0, --port, "8080"]
    volumes:
      - runs:/runs
    # It has no login, so it is published to this machine alone.
    ports:
      - "127.0.0.1:${DASHBOARD_PORT:-8080}:8080"
    depends_on: [search]
    # It exits if the search has not made its folder yet.
    restart: on-failure

volumes:
  runs:

# Gives the search all GPUs. The host needs NVIDIA's driver and Container Toolkit.
services:
  search:
    deploy:
      resources:
        reservations:
          devices:
            - driver: nvidia
              count: all
              capabilities: [gpu]

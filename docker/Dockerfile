# From the repository's root: docker build -f docker/Dockerfile -t mtl-search .
ARG PYTHON_VERSION=3.11

FROM python:${PYTHON_VERSION}-slim AS build

# PyTorch's usual Linux wheels bring CUDA with them, and also run on a CPU.
# For a smaller image without CUDA, or for another CUDA, name one of PyTorch's own indexes.
ARG TORCH_INDEX_URL=""
ARG TORCH_VERSION=2.14.1
ARG TORCHVISION_VERSION=0.29.1
ENV PATH=/opt/venv/bin:$PATH
RUN python -m venv /opt/venv \
    && if [ -n "$TORCH_INDEX_URL" ]; then export PIP_INDEX_URL="$TORCH_INDEX_URL"; fi \
    && pip install --no-cache-dir "torch==${TORCH_VERSION}" "torchvision==${TORCHVISION_VERSION}"

WORKDIR /source
COPY pyproject.toml README.md LICENSE ./
COPY mtl_search mtl_search
COPY studies studies
# The versions that it needs stand in pyproject.toml.
# hadolint ignore=DL3013
RUN pip install --no-cache-dir ".[cluster,postgres]"

FROM python:${PYTHON_VERSION}-slim

# Debian keeps only the newest version of a package, so a pin would break the build.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends tini \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 1000 --create-home search \
    && install --directory --owner search --group search /runs
COPY --from=build /opt/venv /opt/venv

# PyTorch asks for the user's name, which a uid given with `--user` does not have.
ENV PATH=/opt/venv/bin:$PATH \
    USER=search \
    MTL_SEARCH_CACHE=/runs/.cache
USER 1000:1000
WORKDIR /runs

# tini passes SIGTERM on to the driver alone, which checkpoints and exits 143.
ENTRYPOINT ["tini", "--", "mtl-search"]
CMD ["--help"]

# From the root of a clone: docker build --file docker/Dockerfile --tag pdeopt .
# docs/install.md shows how to run it. The DOLFINx wheel is for x86-64 only.
FROM debian:trixie-slim

# The compiler stays in the image, because forms are compiled to C at run time.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
        gcc libc6-dev python3-dev python3-venv \
        libegl1 libfontconfig1 libgl1 libglu1-mesa libgomp1 \
        libxcursor1 libxft2 libxinerama1 libxrender1 \
    && rm -rf /var/lib/apt/lists/*

WORKDIR /usr/src/pdeopt
COPY constraints.txt pyproject.toml LICENSE README.md ./
COPY meshes meshes
COPY models models
COPY pdeopt pdeopt

# COPY keeps the clone's modes, and pip keeps those of data files: any user must be able to read.
RUN chmod -R a+rX . \
    && python3 -m venv /opt/pdeopt \
    && /opt/pdeopt/bin/pip install --no-cache-dir --only-binary=:all: \
        --constraint constraints.txt ".[fenicsx,gmsh,ipopt]" \
    && rm -rf build pdeopt.egg-info

# The form compiler, Matplotlib and Mesa keep their caches under HOME. It is empty and open to all,
# so that they also work with `--user`, for a uid that has no account here.
RUN useradd --uid 1000 --no-create-home pdeopt \
    && install --directory --mode 1777 /home/pdeopt /data

# One thread for each rank, and a table that shows in `docker logs` as it grows.
ENV HOME=/home/pdeopt \
    PATH=/opt/pdeopt/bin:$PATH \
    OMP_NUM_THREADS=1 \
    OPENBLAS_NUM_THREADS=1 \
    PYTHONUNBUFFERED=1

# Process 1 never gets a signal that it has no handler for, so a SIGTERM during start-up would be
# lost. Python handles SIGINT from the first, and a run saves on either.
STOPSIGNAL SIGINT

USER 1000:1000
WORKDIR /data
ENTRYPOINT ["pdeopt"]
CMD ["--help"]

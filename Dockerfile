# The base may be any Debian or Ubuntu image. One without DOLFINx gets conda-forge's if it has
# conda, as condaforge/miniforge3 does, and otherwise a third party's wheel. See docs/install.md.
ARG BASE=docker.io/dolfinx/dolfinx:v0.11.0
FROM ${BASE}

COPY . /opt/dolfinx-equilibrated
RUN PIP_NO_CACHE_DIR=1 bash /opt/dolfinx-equilibrated/scripts/setup.sh \
    && apt-get clean \
    && rm -rf /var/lib/apt/lists/*

# The caches go where any user can write, so that `docker run --user` works.
ENV PATH=/opt/dolfinx-equilibrated/.venv/bin:$PATH \
    XDG_CACHE_HOME=/tmp/cache \
    MPLCONFIGDIR=/tmp/cache/matplotlib \
    OMP_NUM_THREADS=1 \
    OPENBLAS_NUM_THREADS=1 \
    UCX_TLS=self,sm,tcp

# Mount your files on /data, where results go too. A volume on /tmp/cache takes over its mode.
RUN mkdir -p /data /tmp/cache && chmod 1777 /data /tmp/cache
WORKDIR /data
CMD ["python", "/opt/dolfinx-equilibrated/demos/kellogg.py"]

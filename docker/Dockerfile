# fem_strips on Debian's own DOLFINx. Build from the top of the source tree:
#   docker build -f docker/Dockerfile -t fem-strips .
FROM debian:13

# Debian's VTK draws through X only, so pyvista's screenshots need xvfb-run.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates gcc g++ libgl1-mesa-dri libosmesa6 openmpi-bin xauth xvfb \
        python3-dev python3-setuptools python3-venv \
        python3-dolfinx-real python3-dolfinx \
        python3-h5py python3-matplotlib python3-nibabel python3-numba python3-pil python3-pyvista \
        python3-rich python3-scipy python3-shapely python3-skimage python3-sklearn \
        python3-tifffile python3-gmsh python3-hypothesis python3-meshio python3-pytest python3-pytest-xdist \
    && rm -rf /var/lib/apt/lists/*

# Debian has no imagecodecs, and this one needs a tifffile of its own time. The rest is the extra `scans`.
ENV PATH=/opt/venv/bin:$PATH
RUN python3 -m venv --system-site-packages /opt/venv \
    && pip install --no-cache-dir --no-deps imagecodecs==2026.11.11 tifffile==2026.12.12 \
    && pip install --no-cache-dir mrcfile==1.5.4 pydicom==3.0.2 pynrrd==1.1.3 zarr==3.4.2

# Anyone may write to the home folder, so that the caches work under any `--user`.
RUN useradd --uid 1000 --no-create-home --home-dir /home/fem fem \
    && install -d -m 1777 /home/fem /out
ENV HOME=/home/fem OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

COPY . /opt/fem_strips
RUN cd /opt/fem_strips \
    && pip install --no-cache-dir --no-deps --no-build-isolation . \
    && rm -rf build ./*.egg-info \
    && chmod -R a+rX .

USER fem
WORKDIR /out
CMD ["fem-strips", "demo", "-o", "/out"]

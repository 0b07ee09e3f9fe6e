# A Beam worker image with beam-sketches installed and its loops compiled.
# PYTHON and BEAM must be the versions that launch the pipeline.
ARG PYTHON=3.11
ARG BEAM=2.78.0
FROM apache/beam_python${PYTHON}_sdk:${BEAM}

# Numba keeps its cache for one model of CPU, and the workers' may not be the builder's.
ENV NUMBA_CPU_NAME=generic NUMBA_CACHE_DIR=/opt/beam-sketches/loops

COPY . /opt/beam-sketches/source
RUN pip install --no-cache-dir /opt/beam-sketches/source \
    && python /opt/beam-sketches/source/scripts/compile_loops.py

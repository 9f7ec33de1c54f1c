FROM python:3.12-slim

COPY pyproject.toml README.md LICENSE /source/
COPY daskcal /source/daskcal
RUN pip install --no-cache-dir "/source[h5parm,s3,cluster]" \
    && useradd --create-home --uid 1000 daskcal \
    && install --directory --owner daskcal /data

# The installed package is read-only for this user. The kernels suit the processor that builds the image.
ENV NUMBA_CACHE_DIR=/home/daskcal/kernels
USER daskcal
RUN daskcal compile
WORKDIR /data
CMD ["daskcal", "--help"]

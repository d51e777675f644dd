# A worker image with what a simulator needs: here Python, for examples/influenza.
#
#   docker build -f deploy/docker/simulator.Dockerfile -t my-worker deploy/docker
#
# Scripts and small files travel with the study. Put in the image what is large or must be installed,
# and name it in `command` by an absolute path or through PATH.
ARG CALIBRANT_IMAGE=calibrant
FROM ${CALIBRANT_IMAGE}
USER root
RUN apt-get update && apt-get install --yes --no-install-recommends python3 && rm -r /var/lib/apt/lists
# COPY my-solver /opt/my-solver
USER 10001:10001

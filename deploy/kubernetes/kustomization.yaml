# First make the secrets, which are never committed:
#
#   calibrant credentials --dir secrets --advertise calibrant:7431
#   kubectl apply --kustomize .
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - coordinator.yaml
  - workers.yaml
  - network.yaml
secretGenerator:
  - name: calibrant-coordinator
    files: [secrets/secrets.json]
  - name: calibrant-worker
    files: [secrets/worker.json]
# Point these at your registry. The worker's image is the one that holds your simulator.
images:
  - {name: calibrant, newName: calibrant, newTag: "0.1.0"}
  - {name: calibrant-worker, newName: calibrant, newTag: "0.1.0"}

# kubectl apply -k deploy/kubernetes
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: rangefeed
resources:
  - namespace.yaml
  - daemons.yaml
  - feeds.yaml
  - broker.yaml
  - consumers.yaml
  - ../mosquitto
configMapGenerator:
  - name: shards
    # The ConfigMap keeps a fixed name, so that a change reaches the running pods.
    options: {disableNameSuffixHash: true}
    files:
      - shards/rangefeed-0.toml
      - shards/rangefeed-1.toml
images:
  - name: rangefeed
    newName: registry.example.com/rangefeed  # where you pushed the image
    newTag: 0.1.0

# Lets ../kubernetes use the same mosquitto.conf that Compose mounts.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
configMapGenerator:
  - name: mosquitto
    files: [mosquitto.conf]

# Runs the example subscriber; replace it with your own. The broker gives each frame to one replica.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: consumer
spec:
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: consumer}
  template:
    metadata:
      labels: {app.kubernetes.io/name: consumer}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 2  # the example has no work to finish at shutdown
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: consumer
          image: rangefeed
          command: [python3, /opt/rangefeed/examples/subscriber.py]
          args: [mosquitto, "1883", $share/consumers/rangefeed/+/range]
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}

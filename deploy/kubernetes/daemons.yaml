# Each pod reads the file in shards/ that is named after the pod, and keeps its own spool.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: rangefeed
spec:
  replicas: 2
  serviceName: rangefeed
  podManagementPolicy: Parallel
  # Datagrams sent during a restart are lost, so the operator chooses when each pod gets a new image.
  updateStrategy: {type: OnDelete}
  selector:
    matchLabels: {app.kubernetes.io/name: rangefeed}
  template:
    metadata:
      labels: {app.kubernetes.io/name: rangefeed}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "8102"
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: rangefeed
          image: rangefeed
          args: [run, --watch-config]
          env:
            - name: RANGEFEED_INSTANCE
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - {name: RANGEFEED_CONFIG, value: /etc/rangefeed/$(RANGEFEED_INSTANCE).toml}
            - {name: RANGEFEED_BROKER, value: "mqtt://mosquitto:1883"}
            - {name: RANGEFEED_SPOOL__DIRECTORY, value: /var/lib/rangefeed/spool}
            - {name: RANGEFEED_SPOOL__MAX_BYTES, value: 8GiB}
            - {name: RANGEFEED_LOG__FORMAT, value: json}
          ports:
            - {name: http, containerPort: 8102}
          # /readyz fails while the broker is unreachable. Probing it would cut off the feed just
          # when the daemon must keep receiving and spooling.
          readinessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            initialDelaySeconds: 30
            timeoutSeconds: 5
          resources:  # no CPU limit: a throttled daemon overflows its socket buffers
            requests: {cpu: "1", memory: 512Mi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: shards, mountPath: /etc/rangefeed, readOnly: true}
            - {name: spool, mountPath: /var/lib/rangefeed}
      volumes:
        - name: shards
          configMap: {name: shards}
  volumeClaimTemplates:
    - metadata:
        name: spool
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: rangefeed
spec:
  clusterIP: None
  selector: {app.kubernetes.io/name: rangefeed}
  ports:
    - {name: http, port: 8102}

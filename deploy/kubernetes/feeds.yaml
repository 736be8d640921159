# Each pod has its own address. A stream cannot be load-balanced, because all its datagrams must
# reach the same daemon.
---
apiVersion: v1
kind: Service
metadata:
  name: feed-0
spec:
  type: LoadBalancer
  externalTrafficPolicy: Local  # keeps the sender's address, for allow_senders
  selector:
    statefulset.kubernetes.io/pod-name: rangefeed-0
  ports:
    - {name: uav1, protocol: UDP, port: 15001}
    - {name: uav2, protocol: UDP, port: 15002}
---
apiVersion: v1
kind: Service
metadata:
  name: feed-1
spec:
  type: LoadBalancer
  externalTrafficPolicy: Local  # keeps the sender's address, for allow_senders
  selector:
    statefulset.kubernetes.io/pod-name: rangefeed-1
  ports:
    - {name: uav3, protocol: UDP, port: 15003}
    - {name: uav4, protocol: UDP, port: 15004}

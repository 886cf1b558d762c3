# Made by: deploy/kubernetes/render > deploy/kubernetes/bloomgate.yaml
---
# Source: bloomgate/templates/poddisruptionbudget.yaml
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: bloomgate
  namespace: "bloomgate"
  labels:
    app.kubernetes.io/instance: bloomgate
    app.kubernetes.io/name: bloomgate
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: bloomgate
      app.kubernetes.io/instance: "bloomgate"
      app.kubernetes.io/component: server
---
# Source: bloomgate/templates/serviceaccount.yaml
apiVersion: v1
kind: ServiceAccount
metadata:
  name: bloomgate
  namespace: "bloomgate"
  labels:
    app.kubernetes.io/instance: bloomgate
    app.kubernetes.io/name: bloomgate
automountServiceAccountToken: false
---
# Source: bloomgate/templates/configmap.yaml
apiVersion: v1
kind: ConfigMap
metadata:
  name: bloomgate
  namespace: "bloomgate"
  labels:
    app.kubernetes.io/instance: bloomgate
    app.kubernetes.io/name: bloomgate
data:
  bloomgate.toml: |
    [server]
    drain_timeout = "5s"
    log_format = "json"
    max_connections = 2048
    max_in_flight = "256MiB"
    max_memory = "1436MiB"
    [filters.seen]
    capacity = "100M"
    fpr = "1%"
    retention = "24h"
---
# Source: bloomgate/templates/services.yaml
apiVersion: v1
kind: Service
metadata:
  name: bloomgate
  namespace: "bloomgate"
  labels:
    app.kubernetes.io/instance: bloomgate
    app.kubernetes.io/name: bloomgate
spec:
  type: ClusterIP
  selector:
    app.kubernetes.io/name: bloomgate
    app.kubernetes.io/instance: "bloomgate"
    app.kubernetes.io/component: server
    # The first pod only: one added by `kubectl scale` has none of the keys, and must get no calls.
    statefulset.kubernetes.io/pod-name: bloomgate-0
  ports:
    - {name: grpc, port: 50051, targetPort: grpc, appProtocol: tls}
---
# Source: bloomgate/templates/services.yaml
apiVersion: v1
kind: Service
metadata:
  name: bloomgate-headless
  namespace: "bloomgate"
  labels:
    app.kubernetes.io/component: headless
    app.kubernetes.io/instance: bloomgate
    app.kubernetes.io/name: bloomgate
spec:
  clusterIP: None
  selector:
    app.kubernetes.io/name: bloomgate
    app.kubernetes.io/instance: "bloomgate"
    app.kubernetes.io/component: server
    # The first pod only: one added by `kubectl scale` has none of the keys, and must get no calls.
    statefulset.kubernetes.io/pod-name: bloomgate-0
  ports:
    - {name: grpc, port: 50051, targetPort: grpc, appProtocol: tls}
    - {name: admin, port: 9464, targetPort: admin, appProtocol: http}
---
# Source: bloomgate/templates/statefulset.yaml
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: bloomgate
  namespace: "bloomgate"
  labels:
    app.kubernetes.io/instance: bloomgate
    app.kubernetes.io/name: bloomgate
spec:
  replicas: 1
  serviceName: bloomgate-headless
  # Under OrderedReady, a rollback waits for ever for the broken pod to become ready.
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      app.kubernetes.io/name: bloomgate
      app.kubernetes.io/instance: "bloomgate"
      app.kubernetes.io/component: server
  template:
    metadata:
      labels:
        app.kubernetes.io/component: server
        app.kubernetes.io/instance: bloomgate
        app.kubernetes.io/name: bloomgate
      annotations:
        checksum/config: 39b1717458ab3796e9184fe57802be61674cd857b2442400dd613a26e6516d39
    spec:
      serviceAccountName: bloomgate
      terminationGracePeriodSeconds: 92
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        runAsGroup: 65532
        runAsNonRoot: true
        runAsUser: 65532
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: bloomgate
          args: [serve, --config, /etc/bloomgate/config/bloomgate.toml]
          image: "bloomgate:0.2.0"
          imagePullPolicy: IfNotPresent
          securityContext:
            allowPrivilegeEscalation: false
            capabilities:
              drop:
              - ALL
            readOnlyRootFilesystem: true
          terminationMessagePolicy: FallbackToLogsOnError
          env:
            - name: BLOOMGATE_LISTEN
              value: "0.0.0.0:50051"
            - name: BLOOMGATE_ADMIN_LISTEN
              value: "0.0.0.0:9464"
            - name: BLOOMGATE_DATA_DIR
              value: /var/lib/bloomgate/data
            - name: BLOOMGATE_TLS_CERT
              value: /etc/bloomgate/tls/tls.crt
            - name: BLOOMGATE_TLS_KEY
              value: /etc/bloomgate/tls/tls.key
            - name: BLOOMGATE_AUTH_FILE
              value: /etc/bloomgate/auth/tokens
          ports:
            - {name: grpc, containerPort: 50051}
            - {name: admin, containerPort: 9464}
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            failureThreshold: 6
            periodSeconds: 10
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            failureThreshold: 10
            periodSeconds: 2
            timeoutSeconds: 2
          startupProbe:
            httpGet: {path: /healthz, port: admin}
            failureThreshold: 150
            periodSeconds: 2
            timeoutSeconds: 2
          resources:
            limits:
              memory: 2Gi
            requests:
              cpu: 1
          volumeMounts:
            - {name: data, mountPath: /var/lib/bloomgate}
            - {name: config, mountPath: /etc/bloomgate/config, readOnly: true}
            - {name: tls, mountPath: /etc/bloomgate/tls, readOnly: true}
            - {name: auth, mountPath: /etc/bloomgate/auth, readOnly: true}
      volumes:
        - name: config
          configMap: {name: bloomgate}
        - name: tls
          secret:
            secretName: "bloomgate-tls"
            defaultMode: 288 # 0440
            items: [{key: tls.crt, path: tls.crt}, {key: tls.key, path: tls.key}]
        - name: auth
          secret:
            secretName: "bloomgate-tokens"
            defaultMode: 288 # 0440
            items: [{key: "tokens", path: tokens}]
  volumeClaimTemplates:
    - apiVersion: v1
      kind: PersistentVolumeClaim
      metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 10Gi

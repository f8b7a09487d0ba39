apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: paracal-state
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: 20Gi
---
apiVersion: v1
kind: Service
metadata:
  name: paracal-center
spec:
  selector:
    app.kubernetes.io/name: paracal
    app.kubernetes.io/component: center
  ports:
    - {name: grpc, port: 7400, targetPort: grpc}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: paracal-center
spec:
  # One center owns the state folder, so the old one must end before a new one starts.
  replicas: 1
  strategy:
    type: Recreate
  selector:
    matchLabels:
      app.kubernetes.io/name: paracal
      app.kubernetes.io/component: center
  template:
    metadata:
      labels:
        app.kubernetes.io/name: paracal
        app.kubernetes.io/component: center
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 15
      securityContext:
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: center
          image: paracal
          imagePullPolicy: IfNotPresent
          args: [center]
          env:
            - {name: PARACAL_LISTEN, value: "0.0.0.0:7400"}
            - {name: PARACAL_HEALTH_LISTEN, value: "0.0.0.0:7410"}
            - {name: PARACAL_METRICS_LISTEN, value: "0.0.0.0:7420"}
            - {name: PARACAL_STATE, value: /state}
            - {name: PARACAL_AGENT, value: "paracal-agents:7401"}
            - {name: PARACAL_TLS_CERT, value: /tls/center.crt}
            - {name: PARACAL_TLS_KEY, value: /tls/center.key}
            - {name: PARACAL_TLS_CLIENT_CA, value: /tls/ca.crt}
            - {name: PARACAL_TLS_CA, value: /tls/ca.crt}
            - {name: PARACAL_AGENT_TOKEN_FILE, value: /tls/token}
          ports:
            - {name: grpc, containerPort: 7400}
            - {name: health, containerPort: 7410}
            - {name: metrics, containerPort: 7420}
          # gRPC probes cannot speak TLS, so they have a port that serves nothing else. They ask
          # for `alive`, because a center with a full disk must stay in reach to delete jobs.
          startupProbe:
            grpc: {port: 7410, service: alive}
            periodSeconds: 2
            failureThreshold: 60
          readinessProbe:
            grpc: {port: 7410, service: alive}
            periodSeconds: 5
            timeoutSeconds: 5
          livenessProbe:
            grpc: {port: 7410, service: alive}
            periodSeconds: 10
            timeoutSeconds: 10
          resources:
            requests: {cpu: 500m, memory: 1Gi}
            limits: {cpu: "2", memory: 4Gi}
          securityContext:
            runAsNonRoot: true
            runAsUser: 10001
            runAsGroup: 10001
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: state, mountPath: /state}
            - {name: tls, mountPath: /tls, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: state
          persistentVolumeClaim:
            claimName: paracal-state
        - name: tls
          secret:
            secretName: paracal-center-tls
            optional: false
        - name: tmp
          emptyDir: {}

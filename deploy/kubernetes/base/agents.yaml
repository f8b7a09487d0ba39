apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: paracal-data
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests:
      storage: 100Gi
---
# Headless: its name resolves to every agent, which is how the center finds them.
apiVersion: v1
kind: Service
metadata:
  name: paracal-agents
spec:
  clusterIP: None
  selector:
    app.kubernetes.io/name: paracal
    app.kubernetes.io/component: agent
  ports:
    - {name: grpc, port: 7401, targetPort: grpc}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: paracal-agent
spec:
  replicas: 3
  selector:
    matchLabels:
      app.kubernetes.io/name: paracal
      app.kubernetes.io/component: agent
  template:
    metadata:
      labels:
        app.kubernetes.io/name: paracal
        app.kubernetes.io/component: agent
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 15
      securityContext:
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: agent
          image: paracal
          imagePullPolicy: IfNotPresent
          args: [agent]
          env:
            - {name: PARACAL_LISTEN, value: "0.0.0.0:7401"}
            - {name: PARACAL_HEALTH_LISTEN, value: "0.0.0.0:7410"}
            - {name: PARACAL_METRICS_LISTEN, value: "0.0.0.0:7420"}
            - {name: PARACAL_DATA, value: /data}
            - {name: PARACAL_TLS_CERT, value: /tls/agent.crt}
            - {name: PARACAL_TLS_KEY, value: /tls/agent.key}
            - {name: PARACAL_TLS_CLIENT_CA, value: /tls/ca.crt}
            # Operators' certificates have the same authority; only the center has this token.
            - {name: PARACAL_TOKEN_FILE, value: /tls/token}
            # Half the memory limit. The number of threads follows the CPU limit by itself.
            - {name: PARACAL_MEMORY_LIMIT, value: 2GiB}
          ports:
            - {name: grpc, containerPort: 7401}
            - {name: health, containerPort: 7410}
            - {name: metrics, containerPort: 7420}
          startupProbe:
            grpc: {port: 7410}
            periodSeconds: 2
            failureThreshold: 60
          readinessProbe:
            grpc: {port: 7410}
            periodSeconds: 5
            timeoutSeconds: 5
          livenessProbe:
            grpc: {port: 7410}
            periodSeconds: 10
            timeoutSeconds: 10
          resources:
            requests: {cpu: "1", memory: 2Gi}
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
            - {name: data, mountPath: /data, readOnly: true}
            - {name: tls, mountPath: /tls, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: data
          persistentVolumeClaim:
            claimName: paracal-data
            readOnly: true
        - name: tls
          secret:
            secretName: paracal-agent-tls
            optional: false
        # Large time slots are copied here, so it must be on disk and not `medium: Memory`.
        - name: tmp
          emptyDir: {}
